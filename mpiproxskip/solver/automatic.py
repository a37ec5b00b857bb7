"""Choosing α, p and the change of variables for a linear model, and revising them at checks."""

from typing import Any

import numpy as np

from .. import theory
from ..arrays import Array
from ..network.network import Layout
from ..options import MethodOptions
from ..parallel.group import Group
from ..problems import coupled
from ..problems.compiled import CompiledSteps, batch_rows, sampling_for
from ..problems.curvature import AUTO_FULL_WIDTH, change_of_variables, choose_kind, smoothness
from ..problems.linear import LinearProblem
from ..problems.steps import LocalSteps
from ..problems.variables import Variables
from .monitor import Observation
from .state import State, part, to_record
from .tuning import Tuner

FIRST_COMM_PROB = 0.2  # until some curvature has been met
LEAST_COMM_PROB = 1e-4
HEADROOM = 3.0  # a refreshed bound lets each row's curvature grow by this factor
ROUNDS_PER_REFRESH_COST = 8
COUPLE_FROM_CONDITION = 1000
CHI_FOR_COARSE_ROUNDING = {"quantize:2": 4.0, "quantize:3": 1.5}  # times the least χ


class LinearTuner(Tuner):
    def __init__(
        self, group: Group, layout: Layout, options: MethodOptions, problem: LinearProblem
    ) -> None:
        super().__init__(group, layout, options)
        self._problem = problem
        self.kind = choose_kind(problem, options)
        self._automatic = options.step_size is None
        if self._automatic and options.chi is None:
            self.rates.chi *= CHI_FOR_COARSE_ROUNDING.get(options.compress, 1.0)
        self._bound_curvature(np.full(problem.rows, problem.loss.bound))
        self.phase.assumed_curvature = problem.loss.bound
        self._set_comm_prob(options.probability or self._first_comm_prob())
        self._set_step_size()

    def _bound_curvature(self, curvature: Array) -> None:
        """``curvature`` is a number per row, or for ``coupled`` bounds one per row and class."""
        group, problem = self.group, self._problem
        with group.charging("setup"):
            if curvature.ndim == 2:
                self.variables = coupled.change_of_variables(group, problem, curvature)
                own = coupled.smoothness(problem, self.variables, curvature)
            else:
                self.variables = change_of_variables(group, problem, self.kind, curvature)
                batch = batch_rows(problem, self.options)
                own = smoothness(problem, self.variables, curvature, batch)
            self.phase.smoothness = float(group.max(own)) or 1.0

    def _first_comm_prob(self) -> float:
        if not self.method.relaxed:
            return 1.0  # their step size falls as 1/K, so local steps save them no rounds
        least = self._problem.modulus
        if self.kind != "none" or least <= 0:
            return FIRST_COMM_PROB
        probability = theory.best_comm_prob(self.layout.spectrum.gap, self.phase.smoothness / least)
        return max(probability, 0.01 if self._automatic else LEAST_COMM_PROB)

    def _set_step_size(self) -> None:
        step_size = self.options.step_size or self.safe_step
        self.rates.step_size = float(step_size * self.options.step_scale)

    def local_steps(self) -> LocalSteps:
        sampling = sampling_for(self._problem, self.options, self.group.rank, self.phase_seed)
        return CompiledSteps(self._problem, self.variables, sampling, self.rates.step_size)

    def revise(self, before: Observation, now: Observation, curvature: float) -> Observation | None:
        if not self._automatic:
            return None
        problem, options, start = self._problem, self.options, None
        condition = 1 / (self.rates.step_size * curvature)
        curved = problem.options.loss == "logistic" and not problem.nonconvex
        if options.noisy:
            # At the noise floor, which a smaller step lowers; but first the run must settle there.
            settled = now.iteration - self.phase.began_at >= 4 * condition
            if settled and now.objective >= before.objective:
                self.rates.step_size /= 2
                start = now
        elif curved and self.kind != "none" and not options.batch_size:
            start = self._refresh(before, now, condition)
        if self.method.relaxed and options.probability is None:
            best = theory.best_comm_prob(self.layout.spectrum.gap, condition)
            if start and not options.noisy:  # what was met says nothing about the new variables
                best = max(best, FIRST_COMM_PROB)
            self._set_comm_prob(max(best, self.rates.comm_prob / 4, LEAST_COMM_PROB))
        if start:
            self.phase.number += 1
            self.phase.began_at = now.iteration
        return start

    def _refresh(
        self, before: Observation, now: Observation, condition: float
    ) -> Observation | None:
        """Bound the curvature again where the run has got to.

        On nearly separable data it falls far below the global bound, which then holds the steps
        back. The new bound is only local: if the objective rises, go back and widen it.
        """
        problem, phase = self._problem, self.phase
        is_coupled = len(self.variables.factor) > problem.width
        is_local = is_coupled or phase.assumed_curvature < problem.loss.bound * (1 - 1e-9)
        overshot = is_local and now.objective > before.objective * (1 + 1e-9)
        rounds = now.rounds - phase.refreshed_at
        couples = self._worth_coupling(rounds, condition, is_coupled)
        due = not is_coupled and rounds >= ROUNDS_PER_REFRESH_COST * self._cost(problem.width)
        if not (overshot or couples or due):
            return None
        phase.overshoots += overshot
        start, headroom = before if overshot else now, HEADROOM ** (1 + phase.overshoots)
        scores = problem.scores(start.x)
        curvature = np.minimum(
            problem.loss.bound, headroom * (problem.loss.curvature(scores) + 1e-9)
        )
        mean = float(self.group.sum(curvature.sum() * problem.weight)) / self.group.size
        if not (overshot or couples) and mean > phase.assumed_curvature / 2:
            return None
        self._bound_curvature(
            coupled.chances(scores, headroom) if couples or is_coupled else curvature
        )
        self._set_step_size()
        phase.assumed_curvature, phase.refreshed_at = mean, now.rounds
        phase.refreshes += 1
        return start

    def _worth_coupling(self, rounds: int, condition: float, is_coupled: bool) -> bool:
        """It costs many rounds' bytes, so only a slow run that has spent as many gets it."""
        size = len(self._problem.start)
        possible = self.kind == "full" and self._problem.width < size <= AUTO_FULL_WIDTH
        spent = rounds >= max(self._cost(size), self.phase.refreshed_at * is_coupled, 50)
        return possible and spent and condition > COUPLE_FROM_CONDITION

    def _cost(self, width: int) -> float:
        """Of a change of variables that wide, in uncompressed rounds."""
        numbers = width * (width / 2 + 2 if self.kind == "full" else 3)
        all_reduce_in_rounds = 2 * (self.group.size - 1) / max(self.layout.messages, 1)
        return numbers / len(self._problem.start) * all_reduce_in_rounds

    def describe(self) -> dict[str, Any]:
        problem, options = self._problem, self.options
        return super().describe() | {
            "precondition": self.kind,
            "refreshes": self.phase.refreshes,
            "smoothness": self.phase.smoothness,
            "batch_size": options.batch_size,
            "noise_variance": options.noise_variance,
            "variance_reduction": options.variance_reduction,
            **vars(problem.options),
            "l2": problem.l2,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        if self.kind != "none":
            self.variables = to_record(Variables, part(state, "variables"))
