"""Steps of a size α, as the papers have them. Checks observe the mean, so they are rare."""

import math

import numpy as np

from ...algorithms.base import RESTARTS
from ...arrays import Array, norm
from ...parallel.kernels.streams import stream_key
from ...problems.compiled import CompiledSteps, sampling_for
from ...problems.function import FunctionProblem, FunctionSteps
from ...problems.linear import LinearProblem
from ...problems.steps import LocalSteps
from ..records import Observation, Plan, Reading
from .gossip import GossipNode

LEAST_GOSSIP = 7  # between two checks, in units of a check's bytes


class ExplicitNode(GossipNode):
    problem: LinearProblem | FunctionProblem
    kept = (*GossipNode.kept, "_last", "_curvature")

    def start(self, plan: Plan) -> None:
        variables, step_size, seen = plan.variables, plan.rates.step_size, plan.restart
        problem, x = self.problem, self.problem.start
        u, correction = variables.from_point(seen.x if seen else x), np.zeros_like(x)
        if seen:
            if not self._steps_itself:  # they begin with the L1 prox: give back what it will take
                u += step_size * variables.pull_back(seen.residual - seen.gradient)
            with self.group.charging("setup"):
                self.group.copy_from_root(u)
            if RESTARTS in self._kind.allows:
                correction = step_size * variables.pull_back(seen.gradient - seen.own_gradient)
        seed = stream_key(self.links.seed, plan.phase)
        if isinstance(problem, FunctionProblem):
            noise = math.sqrt(self._options.noise_variance), stream_key(seed, self.group.rank, 1)
            steps: LocalSteps = FunctionSteps(problem, step_size, seed, noise)
        else:
            sampling = sampling_for(problem, self._options, self.group.rank, seed)
            steps = CompiledSteps(problem, variables, sampling, step_size)
        self._begin(plan, u, correction, steps, seed)
        self._last = seen or Observation(0, x, math.nan, x, x, x)
        self._curvature: float = getattr(self, "_curvature", 1 / step_size)

    def follow(self, plan: Plan) -> None:
        if plan.restart:
            self.start(plan)
        else:
            self.plan, self.peer.rates, self._last = plan, plan.rates, self.observe()

    def heading(self) -> tuple[Array, Array]:
        x = self.observe().x
        return x, x - self._last.x

    def measure(self, riders: list[float]) -> Reading:
        """The slowest direction is the last to settle, so the curvature met approaches μ."""
        seen, met, (_, move) = self.observe(), 0.0, self.heading()
        length = norm(self.plan.variables.from_point(move))
        if self.group.is_root and seen.iteration and length and seen.gradient.size:
            met = (seen.gradient - self._last.gradient) @ move / length / length
        sums = self.group.sum([met, *riders])
        self._curvature = float(sums[0]) if 0 < sums[0] < math.inf else self._curvature
        return self._reading(sums[1:], curvature=self._curvature, observations=(self._last, seen))

    def rounds_to_check(self, rounds_left: float) -> int:
        layout, phase = self.links.network.layout, self.counts.rounds - self.plan.changed_in
        least = max(4, math.ceil(LEAST_GOSSIP * (4 * (layout.nodes - 1) / max(layout.messages, 1))))
        # Checks grow apart, so that their share falls. With noise each is a chance to lower the
        # step, and beside compressed rounds they weigh more.
        growth = 0.2 if self._options.noisy else 0.75 if self.gossip.compress == "none" else 1.25
        return math.ceil(min(max(least, growth * phase), max(least / 2, 1.05 * rounds_left)))
