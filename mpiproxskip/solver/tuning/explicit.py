"""Choosing α and p for explicit steps on a linear model, and revising them at checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import theory
from ...algorithms.base import Rates
from ...arrays import Array
from ...options import MethodOptions
from ...parallel.kernels.streams import stream_key
from ...problems.compiled import CompiledSteps, batch_rows, sampling_for
from ...problems.linear import LinearProblem
from ...problems.smoothness import coupled_smoothness, smoothness
from ...problems.variables import Variables
from ..nodes.gossip import GossipNode
from ..observation import Observation
from ..state import State, nest, of_record, part, to_record
from .base import StepTuner
from .preconditioner import Preconditioner

FIRST_COMM_PROB = 0.2  # until some curvature has been met
LEAST_COMM_PROB = 1e-4
HEADROOM = 3.0  # a refreshed bound lets each row's curvature grow by this factor
CHI_FOR_COARSE_ROUNDING = {"quantize:2": 4.0, "quantize:3": 1.5}  # times the least χ


@dataclass
class Phase:
    """A stretch of the run with one step size and one change of variables."""

    number: int = 0
    began_at: int = 0  # iteration
    overshoots: int = 0


class ExplicitTuner(StepTuner):
    def __init__(self, node: GossipNode, options: MethodOptions, problem: LinearProblem) -> None:
        super().__init__(node, options)
        self._problem, self._phase = problem, Phase()
        self._automatic = options.step_size is None
        if self._automatic and options.chi is None:
            self.rates.chi *= CHI_FOR_COARSE_ROUNDING.get(options.compress, 1.0)
        self._preconditioner = Preconditioner(node, problem, options)
        self._measure_smoothness(problem.loss.first_curvature())
        self._set_comm_prob(options.probability or self._first_comm_prob())
        self._set_step_size()
        self._begin(self.variables.from_point(problem.start), np.zeros_like(problem.start))

    @property
    def variables(self) -> Variables:
        return self._preconditioner.variables

    @property
    def restarted_at(self) -> int:
        return self._preconditioner.past.round

    def _measure_smoothness(self, curvature: Array) -> None:
        problem = self._problem
        if curvature.ndim == 2:
            own = coupled_smoothness(problem, self.variables, curvature)
        else:
            own = smoothness(problem, self.variables, curvature, batch_rows(problem, self.options))
        with self.group.charging("setup"):
            self.smoothness = float(self.group.max(own)) or 1.0

    def _first_comm_prob(self) -> float:
        if not self.skips:
            return 1.0  # their step size falls as 1/K, so local steps save them no rounds
        least = self._problem.modulus
        if self._preconditioner.kind != "none" or least <= 0:
            return FIRST_COMM_PROB
        probability = theory.best_comm_prob(self.gap, self.smoothness / least)
        return max(probability, 0.01 if self._automatic else LEAST_COMM_PROB)

    def _set_step_size(self) -> None:
        step_size = self.options.step_size or self.safe_step
        self.rates.step_size = float(step_size * self.options.step_scale)

    def _begin(self, u: Array, correction: Array) -> None:
        seed = stream_key(self.options.seed, self._phase.number)
        sampling = sampling_for(self._problem, self.options, self.group.rank, seed)
        steps = CompiledSteps(self._problem, self.variables, sampling, self.rates.step_size)
        self.node.begin(u, correction, steps, self.rates, seed)

    def restart(self, seen: Observation) -> None:
        variables, step_size = self.variables, self.rates.step_size
        u = variables.from_point(seen.x)
        # A step begins with the L1 prox of the one before: give it back what it will take.
        u += step_size * variables.pull_back(seen.residual - seen.gradient)
        with self.group.charging("setup"):
            self.group.copy_from_root(u)
        self._phase.number += 1
        self._phase.began_at = self.node.counts.iterations
        self._begin(u, step_size * variables.pull_back(seen.gradient - seen.own_gradient))

    def revise(
        self, before: Observation, now: Observation, curvature: float, rounds_left: float
    ) -> Observation:
        if not self._automatic:
            return now
        options, start = self.options, None
        condition = 1 / (self.rates.step_size * curvature)
        if options.noisy:
            # At the noise floor, which a smaller step lowers; but first the run must settle there.
            settled = now.iteration - self._phase.began_at >= 4 * condition
            if settled and now.objective >= before.objective:
                self.rates.step_size /= 2
                start = now
        elif options.adapts and not self._problem.nonconvex:
            start = self._refresh(before, now, rounds_left)
        if self.skips and options.probability is None:
            best = theory.best_comm_prob(self.gap, condition)
            if start and not options.noisy:  # what was met says nothing about the new variables
                best = max(best, FIRST_COMM_PROB)
            self._set_comm_prob(max(best, self.rates.comm_prob / 4, LEAST_COMM_PROB))
        if start:
            self.restart(start)
        return start or now

    def _refresh(
        self, before: Observation, now: Observation, rounds_left: float
    ) -> Observation | None:
        """Bound the curvature again where the run has got to, and return where to go on from.

        The new bound is only local: if the objective rises, go back and widen it.
        """
        preconditioner, phase = self._preconditioner, self._phase
        loss = self._problem.loss
        is_local = (preconditioner.past.count or loss.bound == np.inf) and not loss.is_quadratic
        overshot = bool(is_local and now.objective > before.objective * (1 + 1e-9))
        phase.overshoots += overshot
        headroom = HEADROOM ** min(1 + phase.overshoots, 100)
        if not (overshot or preconditioner.is_due(now.x, now.x - before.x, rounds_left, headroom)):
            return None
        start = before if overshot else now
        self._measure_smoothness(preconditioner.bound(start.x, headroom))
        self._set_step_size()
        return start

    def describe(self) -> dict[str, Any]:
        return (
            super().describe() | {"smoothness": self.smoothness} | self._preconditioner.describe()
        )

    def state(self) -> State:
        records = nest(rates=of_record(self.rates), phase=of_record(self._phase))
        return self._preconditioner.state() | records | {"smoothness": np.asarray(self.smoothness)}

    def restore(self, state: State) -> None:
        self._preconditioner.restore(state)
        self.rates = to_record(Rates, part(state, "rates"))
        self._phase = to_record(Phase, part(state, "phase"))
        self.smoothness = float(state["smoothness"])
        self._begin(self._problem.start, self._problem.start)
