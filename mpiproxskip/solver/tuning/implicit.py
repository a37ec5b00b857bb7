"""Choosing the stiffness r and p for implicit steps, from the nodes' pulse.

Every rank computes the same bits here, since it uses no function but the square root.
"""

import math
from typing import Any

import numpy as np

from ...algorithms.base import Rates
from ...arrays import Array
from ...options import MethodOptions
from ...problems.smoothness import smoothness
from ...problems.variables import Variables
from ..nodes.implicit import ImplicitNode
from ..observation import Observation, Pulse
from ..state import State, nest, of_record, part, to_record
from .base import GossipTuner
from .preconditioner import Preconditioner

FIRST_STEPS, FEWEST_STEPS, MOST_STEPS = 3.0, 2.0, 100.0  # per round, on average
UNSOLVED = 0.03  # more steps than leave this share of the residual save hardly any rounds
TOO_UNSOLVED = 0.3
BALANCED = 1.5  # r, where the steps and the disagreement are as large
# Rounding and unfinished steps keep the balance up to this, even where only the mean lags. Then
# the curvature met tells whether it does.
MERE_NOISE = 0.6
LEAST_STIFFNESS = 1e-10


class ImplicitTuner(GossipTuner):
    node: ImplicitNode

    def __init__(
        self, node: ImplicitNode, options: MethodOptions, warm: Observation | None
    ) -> None:
        super().__init__(node, options)
        problem = node.problem
        self._preconditioner = Preconditioner(node, problem, options, warm, full_with_l1=True)
        self._unit = 1.0  # of curvature, which a change of variables makes 1
        if self._preconditioner.kind == "none":
            own = smoothness(problem, self.variables, problem.loss.first_curvature())
            self._unit = float(self.group.max(own)) or 1.0
        first = self.group.max(problem.value(problem.start))
        self._scale = self._unit * (float(first) or 1.0)
        self._steps = FIRST_STEPS
        self._set_comm_prob(options.probability or 1 / self._steps)
        x = self.variables.from_point(problem.start)
        self._start(np.array([x, 0 * x, 0 * x]))

    @property
    def variables(self) -> Variables:
        return self._preconditioner.variables

    def _start(self, vectors: Array, stiffness: float | None = None) -> None:
        stiffness = stiffness or self._unit / self.options.step_scale
        self.node.start(self.variables, self.rates, stiffness, self._scale, vectors)

    def restart(self, seen: Observation) -> None:
        x = self.group.copy_from_root(self.variables.from_point(seen.x))
        pulls = seen.gradient - seen.own_gradient, seen.residual - seen.gradient
        vectors = np.array([x, *map(self.variables.pull_back, pulls)])
        self.group.copy_from_root(vectors[2])
        self._start(vectors)

    def revise(self, pulse: Pulse, rounds_left: float) -> None:
        node, preconditioner = self.node, self._preconditioner
        out_of_steps = self.options.probability is not None or self._steps == MOST_STEPS
        if self.options.probability is None:
            change = math.sqrt(math.sqrt(pulse.unsolved / UNSOLVED))
            self._steps = _within(self._steps * _within(change, 0.7, 1.5), FEWEST_STEPS, MOST_STEPS)
            self._set_comm_prob(1 / self._steps)
        node.set_stiffness(self._stiffness(pulse, out_of_steps))
        old = self.variables
        # At z, which minds this node's rows, and not at the mixture, which may run into them.
        if preconditioner.is_due(own := old.to_point(node.steps.z), node.movement, rounds_left):
            preconditioner.follow(own)
            node.change_variables(old, self.variables)

    def _stiffness(self, pulse: Pulse, out_of_steps: bool) -> float:
        """A low r hastens the mean, and a high one the corrections: help whichever lags.

        It follows the ratio of the two residuals, not its sum over time, which would oscillate.
        """
        unit, scale, old = self._unit, self.options.step_scale, self.node.steps.stiffness
        r = old * scale / unit
        most = 2 / math.sqrt(self.gap / (2 * self.rates.chi))
        wanted = min(BALANCED * math.sqrt(pulse.balance) / r, most)
        if pulse.balance < MERE_NOISE:
            root = math.sqrt(pulse.curvature / unit)
            wanted = min(wanted, most * root * math.sqrt(root))
        if pulse.unsolved > TOO_UNSOLVED:  # a lower r would make the local problems harder still
            wanted = max(wanted, min(4 * r, 1e3 * most) if out_of_steps else r)
        # A change empties the history, so it must be worth that.
        if 0.5 < wanted / r < 2:
            return old
        least = 0.5 if self.node.problem.modulus < 0 else LEAST_STIFFNESS  # keeps it convex
        return max(r * _within(math.sqrt(wanted / r), 0.25, 4), least) * unit / scale

    def describe(self) -> dict[str, Any]:
        stiffness = self.node.steps.stiffness
        own = {"step_size": self.rates.comm_prob / stiffness, "smoothness": None}
        if self._preconditioner.kind == "none":
            own["smoothness"] = self._unit
        return super().describe() | own | self._preconditioner.describe()

    def state(self) -> State:
        own = {"steps": np.asarray(self._steps), "stiffness": np.asarray(self.node.steps.stiffness)}
        return self._preconditioner.state() | nest(rates=of_record(self.rates)) | own

    def restore(self, state: State) -> None:
        self._preconditioner.restore(state)
        self.rates, self._steps = to_record(Rates, part(state, "rates")), float(state["steps"])
        self._start(np.zeros((3, len(self.node.problem.start))), float(state["stiffness"]))


def _within(number: float, least: float, most: float) -> float:
    return min(max(number, least), most)
