"""Choosing α, χ, p and the change of variables, and revising them at checks."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import theory
from ..algorithms import method_named
from ..algorithms.base import Rates
from ..arrays import Array
from ..errors import require
from ..network.network import Layout
from ..options import MethodOptions
from ..parallel.group import Group
from ..parallel.kernels.streams import stream_key
from ..problems.compiled import CompiledSteps, batch_rows, sampling_for
from ..problems.curvature import change_of_variables, choose_kind, smoothness
from ..problems.function import FunctionProblem, FunctionSteps
from ..problems.linear import LinearProblem
from ..problems.steps import LocalSteps
from ..problems.variables import Variables
from .monitor import Observation
from .state import State, nest, of_record, part, to_record

FIRST_COMM_PROB = 0.2  # until some curvature has been met
LEAST_COMM_PROB = 1e-4
HEADROOM = 3.0  # a refreshed bound lets each row's curvature grow by this factor
ROUNDS_PER_REFRESH_COST = 8


@dataclass
class Phase:
    """A stretch of the run with one step size and one change of variables."""

    number: int = 0
    smoothness: float = math.nan
    refreshed_at: int = 0  # round
    headroom: float = HEADROOM
    assumed_curvature: float = math.nan  # mean over rows
    refreshes: int = 0


class Tuner(ABC):
    """Holds the parameters. Building one and ``revise`` are collective."""

    def __init__(self, group: Group, layout: Layout, options: MethodOptions) -> None:
        self.group, self.layout, self.options = group, layout, options
        self.method = method_named(options.algorithm)
        self.variables, self.phase = Variables(), Phase()
        self.seed = group.broadcast(int(options.seed))
        least = layout.spectrum.least_chi
        chi = options.chi or (least if options.step_size is None else 1.0)
        self.rates = Rates(math.nan, math.nan, float(chi))
        self._check_combination(least)

    def _check_combination(self, least_chi: float) -> None:
        options, name = self.options, self.options.algorithm
        require(
            self.rates.chi >= least_chi * (1 - 1e-3) or not self.method.relaxed,
            f"--chi {options.chi} is unstable on this graph. Use {least_chi:.4g} or more.",
        )
        if options.compress != "none":
            require(self.method.relaxed, f"--compress works with proxskip and led, not {name}.")
            require(
                self.layout.topology != "allreduce",
                "an all-reduce cannot add up compressed messages. Use --topology complete.",
            )

    @property
    def phase_seed(self) -> int:
        return stream_key(self.seed, self.phase.number)

    def _set_comm_prob(self, probability: float) -> None:
        any_value = self.method.random_rounds
        self.rates.comm_prob = float(probability if any_value else 1 / round(1 / probability))

    @abstractmethod
    def local_steps(self) -> LocalSteps: ...

    def revise(self, before: Observation, now: Observation, curvature: float) -> Observation | None:
        """Adapt to what a check saw. Returns where a new phase starts, if one does."""
        return None

    def describe(self) -> dict[str, Any]:
        options, rates = self.options, self.rates
        return {
            "algorithm": options.algorithm,
            "step_size": rates.step_size,
            "comm_prob": rates.comm_prob,
            "local_steps": None if self.method.random_rounds else round(1 / rates.comm_prob),
            "chi": rates.chi if self.method.relaxed else None,
            "compress": options.compress,
            "seed": self.seed,
        }

    def state(self) -> State:
        records = {"variables": self.variables, "rates": self.rates, "phase": self.phase}
        return nest(**{name: of_record(record) for name, record in records.items()})

    def restore(self, state: State) -> None:
        self.rates = to_record(Rates, part(state, "rates"))
        self.phase = to_record(Phase, part(state, "phase"))


class FunctionTuner(Tuner):
    """For the user's own gradient: everything is as given."""

    def __init__(
        self, group: Group, layout: Layout, options: MethodOptions, problem: FunctionProblem
    ) -> None:
        super().__init__(group, layout, options)
        self._problem = problem
        require(options.step_size, "step_size must be a number above 0, such as 1/L.")
        self.rates.step_size = float(options.step_size or 0)
        self._set_comm_prob(options.probability or 1.0)

    def local_steps(self) -> LocalSteps:
        return FunctionSteps(self._problem, self.rates.step_size)


class LinearTuner(Tuner):
    def __init__(
        self, group: Group, layout: Layout, options: MethodOptions, problem: LinearProblem
    ) -> None:
        super().__init__(group, layout, options)
        self._problem = problem
        self.kind = choose_kind(problem, options)
        self._automatic = options.step_size is None
        self._adapts_rounds = (
            self._automatic and options.probability is None and self.method.relaxed
        )
        self._refreshes = (
            self._automatic
            and self.kind != "none"
            and problem.options.loss == "logistic"
            and not (options.batch_size or options.noise_variance or problem.nonconvex)
        )
        if options.chi is None and self._automatic and options.compress.startswith("quantize"):
            # Coarse rounding needs gentler mixing.
            self.rates.chi *= {"2": 4.0, "3": 1.5}.get(options.compress.partition(":")[2], 1.0)
        self._bound_curvature(np.full(problem.rows, problem.loss.bound))
        self.phase.assumed_curvature = problem.loss.bound
        self._set_comm_prob(options.probability or self._first_comm_prob())
        self._set_step_size()

    def _bound_curvature(self, curvature: Array) -> None:
        problem = self._problem
        with self.group.charging("setup"):
            self.variables = change_of_variables(self.group, problem, self.kind, curvature)
            own = smoothness(problem, self.variables, curvature, batch_rows(problem, self.options))
            self.phase.smoothness = float(self.group.max(own)) or 1.0

    def _first_comm_prob(self) -> float:
        if not self.method.relaxed:
            return 1.0  # their step size falls as 1/K, so local steps save them no rounds
        least = self._problem.modulus
        if self.kind != "none" or least <= 0:
            return FIRST_COMM_PROB
        probability = theory.best_comm_prob(self.layout.spectrum.gap, self.phase.smoothness / least)
        return max(probability, 0.01 if self._automatic else LEAST_COMM_PROB)

    def _set_step_size(self) -> None:
        safe = self.method.safe_step(1 / self.rates.comm_prob, self.layout.spectrum)
        step_size = self.options.step_size or safe / self.phase.smoothness
        self.rates.step_size = float(step_size * self.options.step_scale)

    def local_steps(self) -> LocalSteps:
        sampling = sampling_for(self._problem, self.options, self.group.rank, self.phase_seed)
        return CompiledSteps(self._problem, self.variables, sampling, self.rates.step_size)

    def revise(self, before: Observation, now: Observation, curvature: float) -> Observation | None:
        start = None
        if self._automatic and self.options.noisy and now.objective >= before.objective:
            # At the noise floor, which a smaller step lowers.
            self.rates.step_size /= 2
            start = now
        elif self._refreshes:
            start = self._refresh(before, now)
        if self._adapts_rounds:
            condition = 1 / (self.rates.step_size * curvature)
            best = theory.best_comm_prob(self.layout.spectrum.gap, condition)
            self._set_comm_prob(max(best, self.rates.comm_prob / 4, LEAST_COMM_PROB))
        self.phase.number += start is not None
        return start

    def _refresh(self, before: Observation, now: Observation) -> Observation | None:
        """Bound the curvature again where the run has got to.

        On nearly separable data it falls far below the global bound, which then holds the steps
        back. The new bound is only local: if the objective rises, go back and widen it.
        """
        problem, phase = self._problem, self.phase
        rose = now.objective > before.objective * (1 + 1e-9)
        overshot = rose and phase.assumed_curvature < problem.loss.bound * (1 - 1e-9)
        if overshot:
            phase.headroom *= HEADROOM
        elif now.rounds - phase.refreshed_at < ROUNDS_PER_REFRESH_COST * self._refresh_cost():
            return None
        start = before if overshot else now
        met = problem.loss.curvature(problem.scores(start.x)) + 1e-9
        curvature = np.minimum(problem.loss.bound, phase.headroom * met)
        mean = float(self.group.sum(curvature.sum() * problem.weight)) / self.group.size
        if not overshot and mean > phase.assumed_curvature / 2:
            return None
        self._bound_curvature(curvature)
        self._set_step_size()
        phase.assumed_curvature, phase.refreshed_at = mean, now.rounds
        phase.refreshes += 1
        return start

    def _refresh_cost(self) -> float:
        """In uncompressed rounds."""
        problem = self._problem
        numbers = problem.width * (problem.width / 2 + 2 if self.kind == "full" else 3)
        all_reduce_in_rounds = 2 * (self.group.size - 1) / max(self.layout.messages, 1)
        return numbers / len(problem.start) * all_reduce_in_rounds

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
