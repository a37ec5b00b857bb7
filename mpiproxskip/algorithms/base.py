"""What all methods share.

Between two rounds each takes steps x −= αg(x) + correction, with the correction fixed. The solver
runs those; a method says only what happens in the round that follows them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from ..arrays import Array
from ..network.channels import Gossip
from ..network.spectrum import Spectrum
from ..network.topologies import SERVER
from ..options import MethodOptions
from ..problems.steps import LocalSteps

PARTICULAR_OPTIONS = ("compress", "senders", "cohort")


@dataclass(frozen=True)
class Rates:
    step_size: float  # α
    comm_prob: float  # p, or 1/K
    chi: float  # χ
    gain: float = 0.0  # if not 0, ProxSkip's correction grows by this rather than p times the move
    senders: int = 0  # s, for methods with a server
    cohort: int = 0  # c


class Algorithm:
    """What ``--algorithm`` names. All else learns from here what it can be combined with."""

    name: ClassVar[str]
    own_options: ClassVar[tuple[str, ...]] = ()  # those that not every algorithm takes
    exact: ClassVar[bool] = True  # reaches the optimum however the shards differ
    relaxed: ClassVar[bool] = False  # mixes by I − (I − W)/(2χ), and keeps α = 1/L for any K
    central_topology: ClassVar[str | None] = None  # that it uses in place of a graph

    @classmethod
    def takes(cls, option: str) -> bool:
        return option in cls.own_options

    @classmethod
    def completed(cls, options: MethodOptions) -> MethodOptions:
        """With any defaults and refusals of its own."""
        return options


class Method(Algorithm, ABC):
    """One node's state. Checkpoints save every array attribute, so update them in place."""

    vectors: ClassVar[int] = 1  # rows of ``message``
    random_rounds: ClassVar[bool] = False  # rounds follow the coin, not every K-th step
    served: ClassVar[bool] = False  # talks to a server, and keeps α = 1/L too
    # What may be done to it beyond its rule. A subclass is another rule, and must say so anew.
    acceleration: ClassVar[Literal["none", "extrapolation", "implicit"]] = "none"

    def __init_subclass__(cls) -> None:
        cls.acceleration = vars(cls).get("acceleration", "none")
        cls.central_topology = SERVER if cls.served else None

    @classmethod
    def takes(cls, option: str) -> bool:
        if option in ("topology", "link_loss", "chi"):
            return not cls.served
        return option in cls.own_options or option not in PARTICULAR_OPTIONS

    def __init__(
        self, x: Array, correction: Array, steps: LocalSteps, gossip: Gossip, rates: Rates
    ) -> None:
        self.message = np.zeros((self.vectors, len(x)), x.dtype)
        self.x = self.message[0]
        self.x[:] = x
        self.correction = correction.astype(x.dtype)
        self.steps = steps
        self.rates = rates
        self.prepare(gossip)

    @abstractmethod
    def prepare(self, gossip: Gossip) -> None:
        """Open channels and allocate any further state."""

    @abstractmethod
    def communicate(self) -> None:
        """One round, which uses each channel once."""

    def local_steps(self) -> Callable[[int], None]:
        """The function that takes k steps."""
        return self.steps.bind(self.x, self.correction)

    @classmethod
    def settle(cls, options: MethodOptions, nodes: int, rates: Rates) -> tuple[Rates, float]:
        """With any rates of its own; and the factor by which they narrow the spectral gap."""
        return rates, 1.0

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        """The default step size, in units of 1/L."""
        return 1.0

    def state(self) -> dict[str, Array]:
        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return {name: array for name, array in arrays.items() if array.base is not self.message}


class TrackingMethod(Method):
    """Gradient tracking: the correction is α(y − G), for a tracker y and the last gradient G."""

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        # On a quadratic, an eigenvalue λ < 0 of W is stable while KαL < (1 − λ²)/|λ|.
        negative = max(-spectrum.smallest, 1e-12)
        return min(1.0, (1 - negative**2) / negative) / (2 * local_steps)
