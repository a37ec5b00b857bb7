"""Which change of variables a run uses, and when a new one is worth its bytes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import require
from ...parallel.group import Group
from ...problems.linear import LinearProblem
from ...problems.losses import Softmax
from ...problems.preconditioning import change_of_variables
from ..records import Plan, Reading
from .base import Given, Heading, Tuner

# A full change sends width²/2 numbers, and costs 2 · width² operations in every step.
FIRST_FULL_WIDTH = 1000
FIRST_FULL_WIDTH_WITH_BATCHES = 250
LATER_FULL_WIDTH = 2500
MOST_FULL_WIDTH = 5000
L1_NARROWS = 4  # its prox factors a matrix whenever a coefficient enters or leaves
# Of a row's curvature in one refresh. A far row's moves by powers of ten with the point.
MOST_FALL, MOST_RISE = 100.0, 5.0
SCORE_SIZE = 0.3  # in units of the first residuals
STEERING_BYTES = 40  # per rank and round, roughly
STALE = 0.5  # the relative change in curvature that calls for a refresh


@dataclass
class Refreshes:
    kind: str
    curvature: Array  # that was taken for this node's rows
    count: int = 0
    round: int = 0  # of the last
    examined_in: int = 0  # round


class PreconditioningTuner(Tuner):
    """On its own it serves L-BFGS, which finds its own steps. Building one is collective."""

    kept = (*Tuner.kept, "refreshes")
    smoothness: float | None = None  # L in u, where it is needed
    mixes_with_l1 = False  # whether the steps can shrink coefficients that P has mixed
    evenness = 50.0  # L-BFGS copes with a few steep directions better than with many scales

    def __init__(self, given: Given, group: Group, problem: LinearProblem) -> None:
        super().__init__(given)
        self._group, self._problem, self._score_size = group, problem, 0.0
        self._narrowing = L1_NARROWS if problem.l1 else 1
        self._may_be_full = self.mixes_with_l1 or not problem.l1
        if problem.l1 and self.mixes_with_l1:
            first = float(group.max(problem.value(problem.start)))
            in_logarithms = problem.loss.bound == math.inf  # however large the counts are
            self._score_size = SCORE_SIZE * (1.0 if in_logarithms else math.sqrt(2 * first))
        self.refreshes = past = Refreshes(self._first_kind(), problem.loss.first_curvature())
        if (stored := given.stored) and given.warm is not None:
            counts = stored.refreshes, stored.rounds, stored.rounds
            self.refreshes = past = Refreshes(stored.kind, past.curvature, *counts)
            past.curvature = self._curvature(given.warm) if stored.refreshes else past.curvature
            self.variables = stored.variables
            return
        if given.warm is not None:
            past.curvature = np.maximum(self._curvature(given.warm), past.curvature / MOST_FALL**2)
        self._build()

    def _first_kind(self) -> str:
        problem, kind = self._problem, self.given.precondition
        require(
            kind != "full" or self._may_be_full,
            "--precondition full mixes coefficients, which this method's --l1 must shrink one by "
            "one. Use --precondition diagonal.",
        )
        require(
            kind != "full" or problem.width <= MOST_FULL_WIDTH,
            f"--precondition full is limited to {MOST_FULL_WIDTH:,} features, and this data has "
            f"{problem.features:,}. Use --precondition diagonal.",
        )
        widest = FIRST_FULL_WIDTH_WITH_BATCHES if self.given.batches else FIRST_FULL_WIDTH
        may_be_full = self._may_be_full and problem.width <= widest // self._narrowing
        return kind if kind != "auto" else "full" if may_be_full else "diagonal"

    def _build(self) -> None:
        past, is_exact = self.refreshes, bool(self.given.rates.step_size)
        how = is_exact, self._score_size, self.evenness, self.variables if past.count else None
        with self._group.charging("setup"):
            self.variables = change_of_variables(
                self._group, self._problem, past.kind, past.curvature, *how
            )

    def _refresh(self, curvature: Array, rounds: int) -> None:
        past = self.refreshes
        self.refreshes = Refreshes(past.kind, curvature, past.count + 1, rounds, rounds)
        self._build()

    def _curvature(self, point: Array) -> Array:
        scores, loss = self._problem.scores(point), self._problem.loss
        if self.refreshes.kind == "coupled":  # the Hessian is quadratic in these
            return Softmax.chances(scores) * np.sqrt(loss.weights)[:, None]
        return loss.curvature(scores)

    def staleness(self, rounds: int, round_bytes: int, heading: Heading) -> float:
        """Above 0 if the curvature has changed along the node's way. It is seldom examined."""
        problem, past = self._problem, self.refreshes
        # A diagonal is cheap to send, but follows the curvature only loosely, however fresh.
        span = rounds if past.kind == "diagonal" else rounds - past.round
        wait = max(3, span / 4, self._cost(past.kind, round_bytes) / 2)
        if past.kind == "none" or rounds - past.examined_in < wait:
            return 0.0
        past.examined_in, (point, movement) = rounds, heading()
        change, curvatures = problem.scores(movement), (past.curvature, self._curvature(point))
        then, now = (problem.weight * _along(each, change) for each in curvatures)
        penalty = (problem.penalty_bound * problem.coefficients(movement) ** 2).sum()
        return np.abs(now - then).sum() - STALE * (np.minimum(now, then).sum() + penalty)

    def _is_due(self, reading: Reading, rounds_left: float) -> bool:
        """Whether to refresh, perhaps with a fuller kind, which is then chosen.

        Either must cost less than it may save, in rounds and in the proof; and a fuller kind not
        much more than was spent so far.
        """
        past, fuller, per_round = self.refreshes, self._fuller(), reading.round_bytes
        if past.examined_in != reading.rounds:
            return False
        if fuller and min(2 * reading.rounds, rounds_left / 1.5) >= self._cost(fuller, per_round):
            past.kind = fuller
            return True
        return reading.staleness > 0 and rounds_left >= max(self._cost(past.kind, per_round) / 2, 5)

    def _fuller(self) -> str | None:
        problem, kind = self._problem, self.refreshes.kind
        widest = LATER_FULL_WIDTH // self._narrowing
        if kind == "full" and problem.width < len(problem.start) <= widest:
            return "coupled"
        is_free = self.given.precondition == "auto" and self._may_be_full
        return "full" if kind == "diagonal" and is_free and problem.width <= widest else None

    def _cost(self, kind: str, round_bytes: int) -> float:
        """In rounds: its bytes, or where those are few, the work of making it."""
        nodes, is_full = self._group.size, kind != "diagonal"
        width = len(self._problem.start) if kind == "coupled" else self._problem.width
        sent = (nodes - 1) * width * (3 * (width + 2) if is_full else 12)
        return max(sent / (round_bytes + STEERING_BYTES * nodes), is_full * width / 20)

    def revise(self, reading: Reading, heading: Heading, rounds_left: float) -> Plan:
        if self._is_due(reading, rounds_left):
            now, before = self._curvature(heading()[0]), self.refreshes.curvature
            most = MOST_RISE * before.T if now.shape == before.shape else np.inf
            self._refresh(np.clip(now.T, before.T / MOST_FALL, most).T, reading.rounds)
        return self.plan

    def describe(self) -> dict[str, Any]:
        kind, count = self.refreshes.kind.replace("coupled", "full"), self.refreshes.count
        return {"smoothness": self.smoothness, "precondition": kind, "refreshes": count}


def _along(curvature: Array, change: Array) -> Array:
    """Each row's curvature along a change in its scores."""
    if curvature.ndim == 1:
        return curvature * (change**2).sum(axis=1)
    change = change - np.take_along_axis(change, curvature.argmax(axis=1)[:, None], axis=1)
    first, second = ((curvature * change**power).sum(axis=1) for power in (1, 2))
    return curvature.sum(axis=1) * second - first**2
