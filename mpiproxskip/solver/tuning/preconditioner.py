"""Which change of variables a run uses, and when a new one is worth its bytes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import require
from ...options import MethodOptions
from ...problems.linear import LinearProblem
from ...problems.losses import Softmax
from ...problems.preconditioning import change_of_variables
from ...problems.variables import Variables
from ..nodes.base import Node
from ..observation import Observation
from ..state import State, nest, of_record, part, to_record

# A full change sends width²/2 numbers, and costs 2 · width² operations in every step.
FIRST_FULL_WIDTH = 1000
FIRST_FULL_WIDTH_WITH_BATCHES = 250
LATER_FULL_WIDTH = 2500
MOST_FULL_WIDTH = 5000
L1_NARROWS = 4  # its prox factors a matrix whenever a coefficient enters or leaves
MOST_FALL = 100.0  # of a row's curvature in one refresh
MOST_RISE = 5.0  # of the curvature along a row, for that row's sake
LBFGS_EVENNESS = 50.0  # it copes with a few steep directions better than with many scales
PROBES = 3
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


class Preconditioner:
    """Building one, ``is_due``, ``follow`` and ``bound`` are collective."""

    def __init__(
        self,
        node: Node,
        problem: LinearProblem,
        options: MethodOptions,
        warm: Observation | None = None,
        full_with_l1: bool = False,
    ) -> None:
        self._node, self._problem, self._options = node, problem, options
        self._widest = LATER_FULL_WIDTH // (L1_NARROWS if problem.l1 else 1)
        self._may_be_full = full_with_l1 or not problem.l1
        self._score_size = 0.0
        if problem.l1 and full_with_l1:
            first = float(node.group.max(problem.value(problem.start)))
            in_logarithms = problem.loss.bound == math.inf  # however large the counts are
            self._score_size = SCORE_SIZE * (1.0 if in_logarithms else math.sqrt(2 * first))
        self.past = Refreshes(self._first_kind(), problem.loss.first_curvature())
        if warm:
            least = self.past.curvature / MOST_FALL**2
            self.past.curvature = np.maximum(self._curvature(warm.x), least)
        self._build()

    @property
    def kind(self) -> str:
        return self.past.kind

    def _first_kind(self) -> str:
        problem, options = self._problem, self._options
        if options.precondition == "full":
            require(
                self._may_be_full,
                "--precondition full mixes coefficients, which this method's --l1 must shrink one "
                "by one. Use --precondition diagonal.",
            )
            require(
                problem.width <= MOST_FULL_WIDTH,
                f"--precondition full is limited to {MOST_FULL_WIDTH:,} features, and this data "
                f"has {problem.features:,}. Use --precondition diagonal.",
            )
        if options.precondition != "auto":
            return options.precondition
        if options.step_size is not None or options.noise_variance:
            return "none"  # both are stated in the problem's own variables
        widest = FIRST_FULL_WIDTH_WITH_BATCHES if options.batch_size else FIRST_FULL_WIDTH
        narrow = problem.width <= widest // (L1_NARROWS if problem.l1 else 1)
        return "full" if narrow and self._may_be_full else "diagonal"

    def _build(self) -> None:
        group, exact = self._node.group, self._options.step_size is not None
        evenness = LBFGS_EVENNESS if self._options.algorithm == "lbfgs" else 1.0
        with group.charging("setup"):
            self.variables = change_of_variables(
                group,
                self._problem,
                self.kind,
                self.past.curvature,
                exact,
                self._score_size,
                evenness,
            )

    def _curvature(self, point: Array) -> Array:
        scores, loss = self._problem.scores(point), self._problem.loss
        if self.kind == "coupled":  # the Hessian is quadratic in these
            return Softmax.chances(scores) * np.sqrt(loss.weights)[:, None]
        return loss.curvature(scores)

    def follow(self, point: Array) -> None:
        """Refresh from the curvature at this node's point, but trust no single row too far.

        A far row's curvature comes and goes by many powers of ten as the point moves a little.
        """
        problem, before = self._problem, self.past.curvature
        curvature = self._curvature(point)
        curvature = np.maximum(curvature.T, before.T / MOST_FALL).T
        probes = np.random.default_rng(0).normal(size=(PROBES, len(point)))
        changes = [problem.scores(self.variables.to_point(probe)) for probe in probes]
        then, now = (sum(_along(each, c) for c in changes) / PROBES for each in (before, curvature))
        whole = problem.outputs * self._node.group.size / problem.weight  # all that was assumed
        excess = np.maximum(now / np.maximum(then, whole) / MOST_RISE, 1)
        self._refresh((curvature.T / excess ** (1 / curvature.ndim)).T)

    def bound(self, point: Array, headroom: float) -> Array:
        """Refresh from, and return, a bound that lets the curvature at the point grow that much."""
        self._refresh(self._bounded(self._curvature(point), headroom))
        return self.past.curvature

    def _bounded(self, curvature: Array, headroom: float) -> Array:
        loss = self._problem.loss
        if curvature.ndim == 2:  # no product of two chances exceeds 1/4
            return np.minimum(
                np.sqrt(loss.weights)[:, None] / 2, 2 * headroom * (curvature + 1e-25)
            )
        return np.minimum(loss.bound * loss.weights, headroom * (curvature + 1e-25))

    def _refresh(self, curvature: Array) -> None:
        rounds = self._node.counts.rounds
        self.past = Refreshes(self.kind, curvature, self.past.count + 1, rounds, rounds)
        self._build()

    def is_due(
        self, point: Array, movement: Array, rounds_left: float, headroom: float = 0
    ) -> bool:
        """Whether to refresh, perhaps with a fuller kind, which is then chosen.

        Either must cost less than the rounds that it may save, and not much more than those spent.
        """
        past, rounds = self.past, self._node.counts.rounds
        # A diagonal is cheap to send, but follows the curvature only loosely, however fresh.
        span = rounds if self.kind == "diagonal" else rounds - past.round
        wait = max(3, span / 4, self._cost(self.kind) / 2)
        if self.kind == "none" or rounds - past.examined_in < wait:
            return False
        past.examined_in = rounds
        (left,) = self._node.group.agree(rounds_left)
        if (fuller := self._fuller()) and min(2 * rounds, left / 1.5) >= self._cost(fuller):
            past.kind = fuller
            return True
        return left >= max(1.5 * self._cost(self.kind), 5) and self._is_stale(
            point, movement, headroom
        )

    def _fuller(self) -> str | None:
        problem = self._problem
        if self.kind == "full" and problem.width < len(problem.start) <= self._widest:
            return "coupled"
        free = self._options.precondition == "auto" and self._may_be_full
        return (
            "full" if self.kind == "diagonal" and free and problem.width <= self._widest else None
        )

    def _cost(self, kind: str) -> float:
        """In rounds: its bytes, or where those are few, the work of making it."""
        problem, node = self._problem, self._node
        width = len(problem.start) if kind == "coupled" else problem.width
        if kind in ("full", "coupled"):
            sent, work = 3 * width * (width + 1) + 10 * problem.width, width / 20
        else:
            sent, work = 14 * width, 0
        return max(
            sent * (node.group.size - 1) / (node.round_bytes + STEERING_BYTES * node.group.size),
            work,
        )

    def _is_stale(self, point: Array, movement: Array, headroom: float) -> bool:
        """Whether the curvature has changed along the way that the nodes are going."""
        problem = self._problem
        if problem.loss.is_quadratic:
            return False
        change = problem.scores(movement)
        now = self._curvature(point)
        if headroom:
            now = self._bounded(now, headroom)
        then, now = (problem.weight * _along(each, change) for each in (self.past.curvature, now))
        penalty = (problem.penalty_bound * problem.coefficients(movement) ** 2).sum()
        own = [np.abs(now - then).sum(), np.minimum(now, then).sum() + penalty]
        changed, kept = self._node.group.sum(own)
        return bool(self._node.group.agree(math.inf > changed > STALE * kept)[0])

    def describe(self) -> dict[str, Any]:
        problem, options = self._problem, self._options
        return {
            "precondition": "full" if self.kind == "coupled" else self.kind,
            "refreshes": self.past.count,
            "batch_size": options.batch_size,
            "noise_variance": options.noise_variance,
            "variance_reduction": options.variance_reduction,
            **vars(problem.options),
            "l2": problem.l2,
        }

    def state(self) -> State:
        return nest(variables=of_record(self.variables), refreshes=of_record(self.past))

    def restore(self, state: State) -> None:
        self.past = to_record(Refreshes, part(state, "refreshes"))
        if self.kind != "none":
            self.variables = to_record(Variables, part(state, "variables"))


def _along(curvature: Array, change: Array) -> Array:
    """Each row's curvature along a change in its scores."""
    if curvature.ndim == 1:
        return curvature * (change**2).sum(axis=1)
    change = change - np.take_along_axis(change, curvature.argmax(axis=1)[:, None], axis=1)
    first, second = ((curvature * change**power).sum(axis=1) for power in (1, 2))
    return curvature.sum(axis=1) * second - first**2
