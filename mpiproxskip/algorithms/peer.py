"""The ``node`` that a method is handed: all that it may know and do."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..network.channels import Channel
from ..network.coin import Coin
from ..network.gossip import Gossip
from ..problems.steps import LocalSteps


@dataclass(frozen=True)
class Rates:
    step_size: float  # α
    comm_prob: float  # p, or 1/K
    chi: float  # χ
    gain: float = 0.0  # if not 0, ProxSkip's correction grows by this rather than p times the move
    senders: int = 0  # s, for methods with a server
    cohort: int = 0  # c


class Curvature(NamedTuple):
    """Bounds that hold on every node, in the run's variables."""

    smoothness: float | None = None  # L, where it is known
    strong_convexity: float = 0.0  # μ


class Weights(dict[int, float]):
    def __missing__(self, rank: int) -> float:
        return 0.0  # W's entry for a link that is down, or that does not exist


class Peer:
    """``mix``, ``exchange`` and ``mean`` are collective. None of its calls changes an argument.

    ``steps``, ``gossip`` and ``rates`` are for methods that bind compiled code to their arrays.
    """

    kept = ("random", "_coder", "_heads", "_tails")

    def __init__(
        self, steps: LocalSteps, gossip: Gossip, rates: Rates, curvature: Curvature, seed: int
    ) -> None:
        self.steps, self.gossip, self.rates = steps, gossip, rates
        self._links, self._coder = links, _ = gossip.links, gossip.coder
        self.rank, self.size = links.network.rank, links.network.layout.nodes
        self.smoothness, self.strong_convexity = curvature
        self.spectrum = links.spectrum
        self.random = np.random.default_rng([seed, self.rank, 0xD1CE])
        self.has_started = self.has_talked = False  # for the solver to set and clear
        self._coin, self._heads, self._tails = Coin(links.seed, random=True), 0, 0
        self._channels: dict[Any, tuple[Array, Channel]] = {}

    @property
    def step_size(self) -> float:
        return self.rates.step_size

    @property
    def comm_prob(self) -> float:
        return self.rates.comm_prob

    @property
    def weights(self) -> dict[int, float]:
        """This node's row of W in this round. In ``start``, it is the mean over the rounds."""
        others = self._links.row(on_average=not self.has_started)
        return Weights({self.rank: 1 - sum(others.values()), **others})

    def gradient(self, x: ArrayLike) -> Array:
        """Of the smooth part, with the run's batches and noise."""
        return self.steps.gradient_at(self._point(x, "gradient"))

    def prox(self, x: ArrayLike, step: float) -> Array:
        """Of the L1 term."""
        return self.steps.prox(self._point(x, "prox"), step)

    def coin(self) -> bool:
        """The next flip of the coin that ProxSkip follows."""
        (flips,) = self._coin.gaps(self._heads, self._heads + 1, self.comm_prob)
        heads = self._tails + 1 >= flips
        self._heads, self._tails = self._heads + heads, 0 if heads else self._tails + 1
        return heads

    def mix(self, v: ArrayLike) -> Array:
        """Wv."""
        values = self._message(v, "mix")
        if (key := (values.size, values.dtype)) not in self._channels:
            buffer = np.zeros(*key)
            self._channels[key] = buffer, self.gossip.exact(buffer)
        buffer, channel = self._channels[key]
        buffer[:] = values.reshape(-1)
        channel.mix()
        return buffer.reshape(values.shape).copy()

    def exchange(self, v: ArrayLike) -> dict[int, Array]:
        """What each message decodes to: this node's, and those of the neighbours that it heard."""
        values, coder = self._message(v, "exchange"), self._coder
        payload = coder.encode(values.reshape(-1))
        heard = self.gossip.share(payload, values)
        return {self.rank: coder.decode(payload, values), **heard}

    def mean(self, v: ArrayLike) -> Array:
        """Over all nodes, by an all-reduce."""
        total = np.array(self._message(v, "mean"), order="C")
        self._links.transport.all_reduce(total, "sum")
        return total / self.size

    def _point(self, x: ArrayLike, call: str) -> Array:
        point, shape = np.asarray(x), self.steps.gradient.shape
        if point.shape != shape or point.dtype.kind not in "biuf":
            raise InputError(
                f"node.{call} got {point.dtype} values of shape {point.shape}. Give it real "
                f"numbers in the shape of self.x, {shape}."
            )
        return point

    def _message(self, v: ArrayLike, call: str) -> Array:
        values, self.has_talked = np.asarray(v), True
        if values.dtype.kind not in "biuf" or not values.size:
            raise InputError(
                f"node.{call} got {values.dtype} values of shape {values.shape}. Give it real "
                "numbers."
            )
        return values if values.dtype.char in "fd" else values.astype(float)
