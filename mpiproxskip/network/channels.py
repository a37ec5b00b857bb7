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

    @abstractmethod
    def relax(self, y: Array, rate: float, gain: float) -> None:
        """With move = rate · (I − W)x: x −= move and y += gain · move."""

    def state(self) -> dict[str, Array]:
        """The arrays that a checkpoint saves, and restores in place."""
        return {}


class ExactChannel(Channel):
    def __init__(self, network: Network, x: Array) -> None:
        inbox = np.zeros((len(network.weights), len(x)), x.dtype)
        self.exchange = network.exchange(x, inbox)
        self.message_bytes = x.nbytes
        bound = (x, inbox, network.weights)
        self._mix = partial(machine_code(mixing.mix, *bound), *bound)
        self._relax = partial(machine_code(mixing.relax, *bound, x, 1.0, 1.0), *bound)

    def mix(self) -> None:
        """x = Wx."""
        self.exchange.run()
        self._mix()

    def relax(self, y: Array, rate: float, gain: float) -> None:
        self.exchange.run()
        self._relax(y, rate, gain)


class CompressedChannel(Channel):
    """Sends x's difference from a running copy that the neighbours keep too.

    The differences vanish at the optimum, and the compression error with them. All nodes must
    hold the same x when the channel is made.
    """

    def __init__(self, network: Network, x: Array, compress: str, seed: int) -> None:
        bits = 32 if compress == "float32" else int(compress.partition(":")[2])
        rows = 1 + len(network.weights)
        self.message_bytes = packing.packed_bytes(len(x), bits)
        messages = np.zeros((rows, self.message_bytes), np.uint8)
        self.exchange = network.exchange(messages[0], messages[1:])
        self._known = np.tile(x.astype(float), (rows, 1))
        self._draws = np.zeros(1, np.int64)
        key = stream_key(seed, network.rank, 3)
        sending = (x, self._known, bits, key, self._draws, messages[0])
        self._pack = partial(machine_code(packing.pack, *sending), *sending)
        bound = (x, messages, bits, self._known, np.zeros((3, len(x))), network.weights)
        self._relax = partial(machine_code(packing.relax_packed, *bound, x, 1.0, 1.0), *bound)

    def relax(self, y: Array, rate: float, gain: float) -> None:
        self._pack()
        self.exchange.run()
        self._relax(y, rate, gain)

    def state(self) -> dict[str, Array]:
        return {"known": self._known, "draws": self._draws}


class Gossip:
    """Opens the channels of one method, and keeps their counts."""

    def __init__(self, network: Network, compress: str, seed: int) -> None:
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
