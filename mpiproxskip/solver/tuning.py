"""A run's parameters, and the checks on how they combine."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from ..algorithms import method_named
from ..algorithms.base import Rates
from ..errors import require
from ..network.network import Layout
from ..options import MethodOptions
from ..parallel.group import Group
from ..parallel.kernels.streams import stream_key
from ..problems.function import FunctionProblem, FunctionSteps
from ..problems.steps import LocalSteps
from ..problems.variables import Variables
from .monitor import Observation
from .state import State, nest, of_record, part, to_record


@dataclass
class Phase:
    """A stretch of the run with one step size and one change of variables."""

    number: int = 0
    smoothness: float = math.nan
    refreshed_at: int = 0  # round
    overshoots: int = 0
    began_at: int = 0  # iteration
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

    @property
    def safe_step(self) -> float:
        """The method's default step size; NaN where L is not known."""
        in_units = self.method.safe_step(1 / self.rates.comm_prob, self.layout.spectrum)
        return in_units / self.phase.smoothness

    @property
    def oversteps(self) -> bool:
        return self.rates.step_size > 1.01 * self.safe_step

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
