"""L-BFGS's iteration: a gradient on each rank, and one all-reduce."""

from functools import partial
from time import perf_counter

import numpy as np

from ...algorithms.lbfgs import LBFGS
from ...arrays import Array, norm
from ...network.links import Links
from ...network.network import Network
from ...parallel.group import Group
from ...problems.compiled import CompiledObjective
from ...problems.kernels.records import DIAGONAL
from ...problems.linear import LinearProblem
from ...problems.variables import Variables
from ..observation import Observation, Pulse
from ..state import State, nest
from .base import SPARE_BYTES, Node

PAIRS = 50


class AllReduceNode(Node):
    interval, observation_cost = 1, 0.0  # in rounds

    def __init__(self, group: Group, network: Network, problem: LinearProblem) -> None:
        super().__init__(group, Links(network))
        self.problem, size = problem, len(problem.start)
        self._own = np.zeros(size + 1)  # the gradient, then the value
        self._mean = np.zeros(size + 1) if network.averages else self._own
        self._exchange = network.exchange(self._own, self._mean)
        self._first_value = np.zeros(1)
        self.movement = np.zeros(size)

    def start(self, variables: Variables, x: Array) -> None:
        problem, self._variables = self.problem, variables
        self._objective = CompiledObjective(problem, variables)
        pairs = max(3, min(PAIRS, SPARE_BYTES // (16 * len(x))))
        limits = problem.l1_limits
        if variables.scale.size:
            limits *= np.resize(variables.scale, len(x))
        self.method = LBFGS(variables.from_point(x), limits, pairs)

    def change_variables(self, old: Variables, new: Variables) -> None:
        """Go on from the same place in other variables. Nothing is sent."""
        before = self.method
        self.start(new, self.point)
        if new.kind == DIAGONAL:  # a full change knows better than the earlier steps
            self.method.search.inherit(
                before.search, partial(new.point_from, old), partial(new.gradient_from, old)
            )
        self.method.begin(before.value[0], new.gradient_from(old, before.gradient))

    @property
    def point(self) -> Array:
        return self.problem.canonical(self._variables.to_point(self.method.point))

    def _evaluate(self) -> tuple[float, Array]:
        counts, waited, began = self.counts, self._exchange.seconds, perf_counter()
        self._own[-1] = self._objective(self.method.trial)
        self._own[:-1] = self._objective.gradient
        self._exchange.run()
        counts.rounds += 1
        counts.row_gradients += self.problem.rows
        counts.communicate_seconds += self._exchange.seconds - waited
        counts.solve_seconds += perf_counter() - began
        return self._mean[-1].item(), self._mean[:-1]

    def advance(self, until_iteration: int, until_round: int) -> None:
        counts = self.counts
        while counts.iterations < until_iteration and counts.rounds < until_round:
            found, began = self._evaluate(), perf_counter()
            self.method.learn(*found)
            counts.iterations += 1
            counts.solve_seconds += perf_counter() - began

    def observe(self) -> Observation:
        """The first is a round. The others are free, since all nodes know the mean gradient."""
        problem, method, counts = self.problem, self.method, self.counts
        if not counts.rounds:
            method.begin(*self._evaluate())
            self._first_value[:] = method.value
        x, gradient = self.point, self._variables.push_forward(method.gradient)
        objective = float(method.value[0] + problem.l1_limits @ np.abs(x))
        residual = problem.stationarity(x, gradient)
        return Observation(
            counts.iterations, counts.rounds, x, objective, gradient, gradient, residual, 0.0
        )

    def pulse(self) -> Pulse:
        """The step that it means to take is its guess at the way left. Collective."""
        method = self.method
        self.movement[:] = self._variables.to_point(method.trial - method.point)
        error = np.minimum(self.problem.relative_size(self.point, self.movement), 1.0)
        residual = norm(method.residual) / (self._first_value[0] ** 0.5 or 1.0)
        return Pulse(*self.group.agree(error, residual))

    def rebalance(self) -> None:
        """Undo any drift between processors that round differently. Collective."""
        checksum = self.method.trial.sum()
        if self.group.max(checksum) != -self.group.max(-checksum):
            for array in self.method.state().values():
                self.group.copy_from_root(array)

    def close(self) -> None:
        self._exchange.close()

    @property
    def message_bytes(self) -> int:
        return self._own.nbytes

    def arrays(self) -> State:
        return nest(method=self.method.state()) | {"first_value": self._first_value}
