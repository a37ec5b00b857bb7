"""Choosing the L2 penalty by cross-validation, from strong to weak, each fit near the last."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.partition import places_within
from ..errors import RunError, require
from ..network.network import Network
from ..options import MethodOptions, StopOptions
from ..parallel.group import Group
from ..problems.linear import LinearProblem
from .assembly import build_solver
from .interrupts import Supervisor
from .result import Result

FOLDS = 5
POWERS = np.linspace(4, -4, 17)  # of ten, about 1/rows
MOVES = 3  # of each fold, that are remembered
ACCOUNTS = ("gossip", "monitor", "setup")
COUNTS = ("iterations", "rounds", "exchanges")


@dataclass
class Course:
    points: Array  # each fold's latest
    moves: Array  # (folds, MOVES, parameters): each fold's latest, the newest first
    losses: Array  # (penalties, folds): on this rank's held-out rows
    sent: Array  # by account
    fits: int = 0
    unconverged: int = 0
    iterations: int = 0
    rounds: int = 0
    exchanges: int = 0
    between_hosts: int = 0
    seconds: float = 0.0
    modelled_seconds: float = 0.0


class Search:
    """Building one, ``carry_out`` and ``conclude`` are collective."""

    tol = 1e-3  # of the folds' fits

    def __init__(self, group: Group, problem: LinearProblem) -> None:
        self._group, self._problem = group, problem
        copies, self.splits_rows = _copies(group, problem)
        rows = problem.total_weight if self.splits_rows else problem.shard.total_rows
        self.grid = 10 ** (POWERS - round(math.log10(rows)))
        self._shares = _shares(group, problem, copies)
        self._masses = group.sum(self._shares @ (problem.weight * problem.loss.weights))
        points, losses = np.tile(problem.start, (FOLDS, 1)), np.zeros((len(self.grid), FOLDS))
        moves = np.zeros((FOLDS, MOVES, len(problem.start)))
        self.course = Course(points, moves, losses, np.zeros(len(ACCOUNTS), np.int64))

    def carry_out(
        self,
        network: Network,
        method: MethodOptions,
        stop: StopOptions,
        supervisor: Supervisor | None = None,
        report: Callable[[int, int], None] | None = None,
    ) -> bool:
        """Whether it got to the end. If not, its ``course`` lets it go on."""
        course, stop = self.course, replace(stop, tol=max(stop.tol, self.tol), record_every=None)
        while course.fits < course.losses.size:
            (step, fold), began = divmod(course.fits, FOLDS), perf_counter()
            problem = self._without(fold, self.grid[step])
            solver = build_solver(
                self._group.fork(), network, problem, method, stop, self.guess(fold)
            )
            result = solver.solve(supervisor)
            if result.status == "interrupted":
                return False
            if result.status == "diverged":
                raise RunError(f"in cross-validation at --l2 {problem.l2:.3g}, {result.message}")
            if (closer := solver.rule.criterion.closer) is not None:
                result = replace(result, x=solver.problem.in_data_units(closer))
            course.losses[step, fold] = self._part(self._shares[fold]).value(result.x)
            self._note(fold, result, perf_counter() - began)
            if report:
                report(course.fits, course.losses.size)
        return True

    def _part(self, shares: Array) -> LinearProblem:
        part = self._problem.on_rows(shares > 0)
        part.loss.weights = part.loss.weights * shares[shares > 0]
        return part

    def _without(self, fold: int, l2: float) -> LinearProblem:
        part = self._part(1 - self._shares[fold])
        part.weight *= self._masses.sum() / (self._masses.sum() - self._masses[fold])
        part.l2 = float(l2)
        return part

    def guess(self, fold: int) -> Array | None:
        """Where the next fit may end. Collective.

        The last fit's move is written as a sum of its fold's earlier moves, and a rest. This fold
        is likely to make the same sum of its own, and the same rest.
        """
        course = self.course
        if not course.fits:
            return None
        (last, *before), own = course.moves[fold - 1], course.moves[fold, :-1]
        shares = np.linalg.lstsq(np.transpose(before), last, rcond=1e-4)[0]
        return course.points[fold] + last + self._group.agree(*shares) @ (own - before)

    def _note(self, fold: int, result: Result, seconds: float) -> None:
        course = self.course
        course.moves[fold] = np.vstack([result.x - course.points[fold], course.moves[fold, :-1]])
        course.points[fold] = result.x
        course.sent += [result.bytes[account] for account in ACCOUNTS]
        course.between_hosts += result.network["bytes_between_hosts"]
        course.fits += 1
        course.unconverged += result.status != "converged"
        for name in COUNTS:
            setattr(course, name, getattr(course, name) + getattr(result, name))
        course.seconds += seconds
        course.modelled_seconds += result.seconds.get("modelled", 0.0)

    def conclude(self) -> LinearProblem:
        """The problem with the penalty whose held-out loss is least."""
        totals = self._group.sum(self.course.losses)
        # Each fold's mean loss, were all folds to weigh the same.
        self._by_fold = totals * (self._masses.sum() / self._masses / self._group.size)
        self._losses = totals.sum(axis=1) / self._group.size
        chosen = copy.copy(self._problem)
        chosen.l2 = float(self.grid[self._losses.argmin()])
        return chosen

    def added_to(self, result: Result) -> Result:
        """The final fit, with the cost of the search."""
        course, sent = self.course, dict(result.bytes)
        for account, count in zip(ACCOUNTS, course.sent.tolist(), strict=True):
            sent[account] += count
        counts = {name: getattr(result, name) + getattr(course, name) for name in COUNTS}
        seconds = dict(result.seconds)
        if "modelled" in seconds:
            seconds["modelled"] += course.modelled_seconds
        network = dict(result.network)
        network["bytes_between_hosts"] += course.between_hosts
        return replace(result, bytes=sent, seconds=seconds, network=network, **counts)

    def describe(self) -> dict[str, Any]:
        course = self.course
        return {
            "l2": self.grid.tolist(),
            "loss": self._losses.tolist(),
            "loss_by_fold": self._by_fold.tolist(),
            **{name: getattr(course, name) for name in ("fits", "unconverged", *COUNTS, "seconds")},
            "bytes": dict(zip(ACCOUNTS, course.sent.tolist(), strict=True)),
        }


def _copies(group: Group, problem: LinearProblem) -> tuple[Array, bool]:
    """The rows that each stands for, and whether any is more than one. Whole weights count rows."""
    ones, weights = np.ones(problem.rows, np.int64), problem.shard.weights
    if weights is None or not problem.shard.total_rows < problem.total_weight < 2**53:
        return ones, False
    return (ones, False) if group.max((weights % 1).max(initial=0)) else (weights.astype(int), True)


def _shares(group: Group, problem: LinearProblem, copies: Array) -> Array:
    """Each fold's part of each row. Rows are dealt in turn: by class, and within one by rank.

    Copies after a row's second fall at random, or all folds would be alike and prefer no penalty.
    """
    targets, classes = problem.loss.targets, problem.shard.classes
    if classes is None:  # counts above zero are spread like a class
        keys, names = (targets > 0) & (problem.options.loss == "poisson"), ["", "a count above 0"]
    else:
        keys, names = targets, [f"the label {name!r}" for name in classes.tolist()]
    keys, dealt = keys.astype(np.intp), np.minimum(copies, 2)
    places, sizes = places_within(group, keys, len(names), dealt)
    require(sizes.sum() >= FOLDS, f"--l2 cv needs {FOLDS} rows or more. Give --l2 a number.")
    for name, size in zip(names, sizes.tolist(), strict=True):
        require(
            size != 1 or not name,
            f"only one row has {name}, too few to fit on and to test on. Give --l2 a number.",
        )
    places += (sizes.cumsum() - sizes)[keys]
    counts = np.random.default_rng(group.rank).multinomial(copies - dealt, [1 / FOLDS] * FOLDS).T
    return (counts + ((np.arange(FOLDS)[:, None] - places) % FOLDS < dealt)) / copies
