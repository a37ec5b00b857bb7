"""L-BFGS's iteration: a gradient on each rank, and one all-reduce that carries the check too."""

from time import perf_counter

import numpy as np

from ...algorithms.lbfgs import LBFGS
from ...arrays import Array, norm
from ...problems.compiled import CompiledObjective
from ...problems.linear import LinearProblem
from ..records import Observation, Plan, Reading
from .base import ROUNDING, SPARE_BYTES, Node

PAIRS = 50


class AllReduceNode(Node):
    problem: LinearProblem
    kept = ("counts", "method", "_first_value")

    def start(self, plan: Plan) -> None:
        self._begin(plan, plan.restart.x if plan.restart else self.problem.start)
        self._first_value = np.zeros(1)

    def _begin(self, plan: Plan, x: Array) -> None:
        self.plan, variables, limits = plan, plan.variables, self.problem.l1_limits
        self._objective = CompiledObjective(self.problem, variables)
        self.message_bytes, self._is_on_trial = x.nbytes + 8, False
        if variables.scale.size:
            limits *= np.resize(variables.scale, len(x))
        pairs = max(3, min(PAIRS, SPARE_BYTES // (16 * len(x))))
        self.method = LBFGS(variables.from_point(x), limits, pairs)

    def follow(self, plan: Plan) -> None:
        before, old, new = self.method, self.plan.variables, plan.variables
        if new is not old:
            self._begin(plan, self.point)
            self.method.begin(before.value[0], new.gradient_from(old, before.gradient))

    @property
    def point(self) -> Array:
        return self.problem.canonical(self.plan.variables.to_point(self.method.point))

    def heading(self) -> tuple[Array, Array]:
        step = self.plan.variables.to_point(self.method.trial - self.method.point)
        return self.point + step * self._is_on_trial, step

    def rounds_to_check(self, rounds_left: float) -> int:
        return 1

    def advance(self, until_iteration: int, until_round: int) -> None:
        """The check that follows each iteration makes its round."""
        self.counts.iterations += 1
        self.counts.rounds += 1
        self._is_on_trial = True

    def measure(self, riders: list[float]) -> Reading:
        """The way left is guessed from the step just tried, and the fall in the gradient."""
        group, method, counts, ledger = self.group, self.method, self.counts, self.group.ledger
        size = min(self.problem.relative_size(self.point, self.heading()[1]), 1.0)
        riders = [*np.multiply([size, norm(method.residual)], group.is_root), *riders]
        waited, began, length = ledger.waited, perf_counter(), len(method.point) + 1
        value = self._objective(method.trial)
        with group.charging("gossip"), ledger.sharing("monitor", len(riders), length):
            sums = group.sum(np.concatenate([self._objective.gradient, [value], riders]))
        means, (size, before, *_) = sums[:length] / group.size, sums[length:].tolist()
        if counts.iterations:
            method.learn(means[-1].item(), means[:-1])
        else:
            method.begin(means[-1].item(), means[:-1])
            self._first_value[0], counts.rounds, size = means[-1], 1, 1.0
        counts.row_gradients += self.problem.rows
        counts.communicate_seconds += ledger.waited - waited
        counts.solve_seconds += perf_counter() - began
        self._is_on_trial, after = False, norm(means[:-1])
        at_rest = min(after, before or after) <= ROUNDING * self._first_value[0] ** 0.5
        error = 0.0 if at_rest else size * (after / before if after < before else 1.0)
        return self._reading(sums[length + 2 :], error=error if np.isfinite(before) else np.nan)

    def observe(self) -> Observation:
        """It is free, since all nodes know the mean gradient."""
        problem, method, x = self.problem, self.method, self.point
        gradient = self.plan.variables.push_forward(method.gradient)
        objective = float(method.value[0] + problem.l1_limits @ np.abs(x))
        residual = problem.stationarity(x, gradient)
        figures = x, objective, gradient, gradient, residual
        return Observation(self.counts.iterations, *figures, slope=norm(gradient))
