"""Gossip on a method's own buffers, exact or compressed."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from ..arrays import Array
from ..parallel.compiler import machine_code
from ..parallel.kernels.streams import stream_key
from .kernels import mixing, packing
from .network import Exchange, Network


class Channel(ABC):
    """Mixes one vector x with the neighbours' copies. Mixing is collective among neighbours."""

    exchange: Exchange
    message_bytes: int
    move: Array  # what ``disagreement`` returns
    copies: Array  # of this node's x and then its neighbours', if it keeps any

    @abstractmethod
    def disagreement(self, rate: float) -> Array:
        """rate · (I − W)x, in a buffer that the next round overwrites."""

    def state(self) -> dict[str, Array]:
        """The arrays that a checkpoint saves, and restores in place."""
        return {}


class ExactChannel(Channel):
    def __init__(self, network: Network, x: Array) -> None:
        inbox = np.zeros((max(len(network.weights), 1), len(x)), x.dtype)
        self.move, self.copies = inbox[0], np.zeros((0, len(x)))
        self.exchange = network.exchange(x, inbox)
        self.message_bytes = x.nbytes
        bound = (x, inbox, network.weights)
        self._mix = partial(machine_code(mixing.mix, *bound), *bound)
        self._disagree = partial(machine_code(mixing.disagree, *bound, 1.0), *bound)

    def mix(self) -> None:
        """x = Wx."""
        self.exchange.run()
        self._mix()

    def disagreement(self, rate: float) -> Array:
        self.exchange.run()
        self._disagree(rate)
        return self.move


class CompressedChannel(Channel):
    """Sends x's difference from a running copy that the neighbours keep too.

    The differences vanish at the optimum, and the compression error with them. All nodes must
    hold the same x when the channel is made. With a seed, numbers are rounded at random and
    without bias. Without one they go to the nearest level, which errs half as much.
    """

    def __init__(self, network: Network, x: Array, compress: str, seed: int | None) -> None:
        bits = 32 if compress == "float32" else int(compress.partition(":")[2])
        rows = 1 + len(network.weights)
        self.message_bytes = packing.packed_bytes(len(x), bits)
        messages = np.zeros((rows, self.message_bytes), np.uint8)
        self.exchange = network.exchange(messages[0], messages[1:])
        self.copies = np.tile(x.astype(float), (rows, 1))
        self._draws = np.zeros(1, np.int64)
        unbiased = seed is not None
        key = -1 if seed is None else stream_key(seed, network.rank, 3)
        sending = (x, self.copies, bits, key, self._draws, messages[0])
        self._pack = partial(machine_code(packing.pack, *sending), *sending)
        estimates = np.zeros((3, len(x)))
        self.move = estimates[2]
        share = 0.5 if unbiased else 1.0  # of each difference that the running copies take up
        bound = (messages, bits, self.copies, estimates, network.weights, share)
        self._disagree = partial(machine_code(packing.disagree, *bound, 1.0), *bound)

    def disagreement(self, rate: float) -> Array:
        self._pack()
        self.exchange.run()
        self._disagree(rate)
        return self.move

    def state(self) -> dict[str, Array]:
        return {"known": self.copies, "draws": self._draws}


class Gossip:
    """Opens the channels of one method, and keeps their counts."""

    def __init__(self, network: Network, compress: str, seed: int | None) -> None:
        self._network = network
        self._compress = compress
        self._seed = seed
        self._channels: list[Channel] = []

    def exact(self, x: Array) -> ExactChannel:
        channel = ExactChannel(self._network, x)
        self._channels.append(channel)
        return channel

    def compressible(self, x: Array) -> Channel:
        """A channel that follows ``--compress``."""
        if self._compress == "none":
            return self.exact(x)
        self._channels.append(CompressedChannel(self._network, x, self._compress, self._seed))
        return self._channels[-1]

    @property
    def message_bytes(self) -> int:
        """Bytes to one neighbour in a round, which uses every channel once."""
        return sum(channel.message_bytes for channel in self._channels)

    @property
    def seconds(self) -> float:
        return sum(channel.exchange.seconds for channel in self._channels)

    def state(self) -> dict[str, Array]:
        return {
            f"{index}.{name}": array
            for index, channel in enumerate(self._channels)
            for name, array in channel.state().items()
        }

    def close(self) -> None:
        for channel in self._channels:
            channel.exchange.close()
