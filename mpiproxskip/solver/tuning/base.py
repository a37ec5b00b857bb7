"""A run's parameters, and the checks on how they combine."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...algorithms.base import Rates
from ...errors import require
from ...options import MethodOptions
from ...parallel.kernels.streams import stream_key
from ...problems.function import FunctionProblem, FunctionSteps
from ...problems.variables import Variables
from ..nodes.base import Node
from ..nodes.gossip import GossipNode
from ..observation import Observation
from ..state import State


class Tuner(ABC):
    """Chooses the parameters, and starts the node with them. Building one is collective."""

    node: Node
    options: MethodOptions

    @property
    @abstractmethod
    def variables(self) -> Variables: ...

    @property
    def comm_prob(self) -> float:
        return 1.0

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...

    def restart(self, seen: Observation) -> None:
        """Go on from a mean iterate, with the corrections it would have if it were optimal."""
        raise NotImplementedError

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """Start the node anew, ready for its own arrays to be restored."""
        raise NotImplementedError


class GossipTuner(Tuner):
    node: GossipNode

    def __init__(self, node: GossipNode, options: MethodOptions) -> None:
        self.node, self.options = node, options
        self.group, self.layout, self.method = node.group, node.network.layout, node.kind
        least = self.layout.spectrum.least_chi
        chi = options.chi or (least if options.step_size is None else 1.0)
        self.rates = Rates(math.nan, math.nan, float(chi))
        require(
            chi >= least * (1 - 1e-3) or not self.method.relaxed,
            f"--chi {options.chi} is unstable on this graph. Use {least:.4g} or more.",
        )
        require(
            options.compress == "none" or self.layout.topology != "allreduce",
            "an all-reduce cannot add up compressed messages. Use --topology complete.",
        )
        self.gap = node.links.gap * self.method.settle(options, self.layout.nodes, self.rates)
        self.skips = self.method.relaxed or self.method.served  # its local steps save rounds

    @property
    def comm_prob(self) -> float:
        return self.rates.comm_prob

    def _set_comm_prob(self, probability: float) -> None:
        any_value = self.method.random_rounds
        self.rates.comm_prob = float(probability if any_value else 1 / round(1 / probability))

    def describe(self) -> dict[str, Any]:
        options, rates = self.options, self.rates
        return {
            "algorithm": options.algorithm,
            "step_size": rates.step_size,
            "comm_prob": rates.comm_prob,
            "local_steps": None if self.method.random_rounds else round(1 / rates.comm_prob),
            "chi": rates.chi if self.method.relaxed else None,
            "compress": options.compress,
            "accelerate": "auto" if self.node.is_accelerated else "none",
            "link_loss": options.link_loss,
            "seed": options.seed,
        } | ({"senders": rates.senders, "cohort": rates.cohort} if rates.senders else {})


class StepTuner(GossipTuner):
    """For explicit steps of a size α."""

    smoothness = math.nan  # L

    @property
    def restarted_at(self) -> int:
        """The round of the last change of variables."""
        return 0

    @property
    def safe_step(self) -> float:
        """The method's default step size; NaN where L is not known."""
        in_units = self.method.safe_step(1 / self.rates.comm_prob, self.layout.spectrum)
        return in_units / self.smoothness

    @property
    def oversteps(self) -> bool:
        return self.rates.step_size > 1.01 * self.safe_step

    def revise(
        self, before: Observation, now: Observation, curvature: float, rounds_left: float
    ) -> Observation:
        """Adapt to what a check saw. Returns the point from which the run goes on."""
        return now


class FunctionTuner(StepTuner):
    """For the user's own gradient: everything is as given."""

    def __init__(self, node: GossipNode, options: MethodOptions, problem: FunctionProblem) -> None:
        super().__init__(node, options)
        require(options.step_size, "step_size must be a number above 0, such as 1/L.")
        self.rates.step_size = float(options.step_size or 0)
        self._set_comm_prob(options.probability or 1.0)
        steps, seed = FunctionSteps(problem, self.rates.step_size), stream_key(options.seed, 0)
        node.begin(problem.start, np.zeros_like(problem.start), steps, self.rates, seed)

    @property
    def variables(self) -> Variables:
        return Variables()
