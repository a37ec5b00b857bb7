"""Gossip on a method's own buffers, exact or compressed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel.compiler import machine_code
from ..parallel.kernels.streams import stream_key
from ..parallel.transport import Exchange
from .chebyshev import Chebyshev
from .coding import Coder
from .kernels import mixing, packing
from .links import Links
from .network import Network


class Channel(ABC):
    """Mixes one vector x with the neighbours' copies. Mixing is collective among neighbours."""

    _x: Array
    exchange: Exchange
    message_bytes: int
    move: Array  # what ``disagreement`` returns
    copies: Array  # of this node's x and then its neighbours', if it keeps any

    @abstractmethod
    def disagreement(self, rate: float) -> Array:
        """rate · (I − W)x, in a buffer that the next round overwrites."""

    def mix(self) -> None:
        """x = Wx."""
        self._x -= self.disagreement(1.0)

    def state(self) -> dict[str, Array]:
        """The arrays that a checkpoint saves, and restores in place."""
        return {}


class ExactChannel(Channel):
    def __init__(self, links: Links, x: Array) -> None:
        network, weights = links.network, links.network.weights.copy()
        inbox = np.zeros((max(len(weights), 1), len(x)), x.dtype)
        self.move, self.copies = inbox[0], np.zeros((0, len(x)))

        def over_links_that_are_up() -> None:
            up = links.up()
            weights[:] = 0  # a node keeps the weight of a link that is down
            weights[up] = network.weights[up]
            incoming = {network.neighbours[place]: inbox[place] for place in up}
            links.transport.swap(dict.fromkeys(incoming, x), incoming)

        self.exchange = Exchange(over_links_that_are_up) if links.vary else links.exchange(x, inbox)
        self.message_bytes = x.nbytes
        bound = (x, inbox, weights)
        self._mix = partial(machine_code(mixing.mix, *bound), *bound)
        self._disagree = partial(machine_code(mixing.disagree, *bound, 1.0), *bound)

    def mix(self) -> None:
        self.exchange.run()
        self._mix()

    def disagreement(self, rate: float) -> Array:
        self.exchange.run()
        self._disagree(rate)
        return self.move


class ChebyshevChannel(Channel):
    """With G in place of I − W."""

    def __init__(self, polynomial: Chebyshev, x: Array, plain: Callable[[Array], Channel]) -> None:
        self._x, self._rest, self.move = x, x.copy(), np.zeros_like(x)
        self._hop = hop = plain(self._rest)
        self._scale, self._momenta = polynomial.scale, polynomial.momenta()
        self.exchange, self.copies = hop.exchange, hop.copies
        self.message_bytes = polynomial.steps * hop.message_bytes

    def disagreement(self, rate: float) -> Array:
        earlier = taken = np.zeros_like(self._x)
        for momentum in self._momenta:
            np.subtract(self._x, taken, out=self._rest)
            step = taken - earlier + self._hop.disagreement(self._scale)
            earlier, taken = taken, earlier + momentum * step
        return np.multiply(taken, rate, out=self.move)


class CompressedChannel(Channel):
    """Sends x's difference from a running copy that the neighbours keep too.

    The differences vanish at the optimum, and the compression error with them. All nodes must
    hold the same x when the channel is made. With a seed, numbers are rounded at random and
    without bias. Without one they go to the nearest level, which errs half as much.
    """

    def __init__(self, links: Links, x: Array, compress: str, seed: int | None) -> None:
        network, self._x = links.network, x
        bits, rows = packing.bits_of(compress), 1 + len(network.weights)
        self.message_bytes = packing.packed_bytes(len(x), bits)
        messages = np.zeros((rows, self.message_bytes), np.uint8)
        self.exchange = links.exchange(messages[0], messages[1:])
        self.copies = np.tile(x.astype(float), (rows, 1))
        self._draws = np.zeros(1, np.int64)
        key, share = _rounding(network, seed)
        sending = (x, self.copies, bits, key, self._draws, messages[0])
        self._pack = partial(machine_code(packing.pack, *sending), *sending)
        estimates = np.zeros((3, len(x)))
        self.move = estimates[2]
        bound = (messages, bits, self.copies, estimates, network.weights, share)
        self._disagree = partial(machine_code(packing.disagree, *bound, 1.0), *bound)

    def disagreement(self, rate: float) -> Array:
        self._pack()
        self.exchange.run()
        self._disagree(rate)
        return self.move

    def state(self) -> dict[str, Array]:
        return {"known": self.copies, "draws": self._draws}


class LinkwiseChannel(Channel):
    """The same on changing links. One that is down misses updates, so each has its own copies."""

    def __init__(self, links: Links, x: Array, compress: str, seed: int | None) -> None:
        self._links, self._x, self._bits = links, x, packing.bits_of(compress)
        degree = len(links.network.neighbours)
        self.message_bytes = packing.packed_bytes(len(x), self._bits)
        self.exchange = Exchange(self._swap)
        self.copies = np.tile(x.astype(float), (2 * degree, 1))
        self._pairs = self.copies.reshape(degree, 2, len(x))
        self._messages = np.zeros((degree, 2, self.message_bytes), np.uint8)
        self._draws, self._estimates = np.zeros(1, np.int64), np.zeros((3, len(x)))
        self._key, self._share = _rounding(links.network, seed)
        self.move, self._up = np.zeros(len(x)), list[int]()
        if degree:
            self._pack = machine_code(packing.pack, *self._sending(0))
            self._disagree = machine_code(packing.disagree, *self._receiving(0), 1.0)

    def _sending(self, place: int) -> tuple[Any, ...]:
        copies, message = self._pairs[place], self._messages[place, 0]
        return self._x, copies, self._bits, self._key, self._draws, message

    def _receiving(self, place: int) -> tuple[Any, ...]:
        messages, weight = self._messages[place], self._links.network.weights[place : place + 1]
        return messages, self._bits, self._pairs[place], self._estimates, weight, self._share

    def _swap(self) -> None:
        ranks = self._links.network.neighbours
        ways = ({ranks[place]: self._messages[place, way] for place in self._up} for way in (0, 1))
        self._links.transport.swap(*ways)

    def disagreement(self, rate: float) -> Array:
        self._up, self.move[:] = self._links.up(), 0
        for place in self._up:
            self._pack(*self._sending(place))
        self.exchange.run()
        for place in self._up:
            self._disagree(*self._receiving(place), rate)  # type: ignore[call-arg]
            self.move += self._estimates[2]
        return self.move

    def state(self) -> dict[str, Array]:
        return {"known": self.copies, "draws": self._draws}


class CodedChannel(Channel):
    """The same through any compressor, in NumPy."""

    def __init__(self, links: Links, x: Array, coder: Coder, seed: int | None) -> None:
        self._links, self._x, self._coder = links, x, coder
        ranks, self._share = links.network.neighbours, _rounding(links.network, seed)[1]
        self.exchange, self.move = Exchange(lambda: None), np.zeros(len(x))
        self.message_bytes = coder.trial(len(x))[1]
        own = len(ranks) if links.vary else 1  # copies of this node
        self.copies = np.tile(x.astype(float), (own + len(ranks), 1))
        self._rows = {rank: (at * links.vary, own + at) for at, rank in enumerate(ranks)}

    def disagreement(self, rate: float) -> Array:
        coder, copies, rows, weights = self._coder, self.copies, self._rows, self._links.weights()
        sent = {row: coder.encode(self._x - copies[row]) for row in {rows[r][0] for r in weights}}
        got = coder.swap({rank: sent[rows[rank][0]] for rank in weights}, self.move)
        changes = {row: coder.decode(payload, self.move) for row, payload in sent.items()}
        changes |= {rows[rank][1]: change for rank, change in got.items()}
        estimates, self.move[:] = {row: copies[row] + q for row, q in changes.items()}, 0
        for row, change in changes.items():
            copies[row] += self._share * change
        for rank, weight in weights.items():
            self.move += rate * weight * (estimates[rows[rank][0]] - estimates[rows[rank][1]])
        return self.move

    def state(self) -> dict[str, Array]:
        return {"known": self.copies}


def _rounding(network: Network, seed: int | None) -> tuple[int, float]:
    """The key of the random stream, and the share of each difference that the copies take up."""
    return (-1, 1.0) if seed is None else (stream_key(seed, network.rank, 3), 0.5)
