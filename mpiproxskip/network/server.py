"""Rounds through rank 0, for the methods that have a server. It is a node as well."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..arrays import Array
from ..parallel.compiler import machine_code
from ..parallel.kernels.streams import stream_key
from .kernels import packing
from .links import Links

Entries = Array | slice


class Server:
    """All ranks make the same calls, and each takes the part that falls to it."""

    def __init__(self, links: Links, seed: int) -> None:
        self.links, self.seed = links, seed
        self.rank, self.nodes = links.network.rank, links.network.layout.nodes

    @property
    def round(self) -> int:
        return self.links.round

    def shuffled_ranks(self, round_number: int) -> list[int]:
        random = np.random.default_rng([self.seed, 0x5E12, round_number])
        return random.permutation(self.nodes).tolist()

    def upload(self, parts: Mapping[int, Array]) -> None:
        """Each listed rank's own part fills that of rank 0."""
        own = {0: parts[self.rank]} if self.rank and self.rank in parts else {}
        others = {rank: part for rank, part in parts.items() if rank and not self.rank}
        self.links.transport.swap(own, others)

    def add_up(self, x: Array, uploads: Mapping[int, Array]) -> Array:
        """On rank 0 the sum of what the listed ranks upload: those entries of their x."""
        total, parts = np.zeros_like(x), {rank: x[entries] for rank, entries in uploads.items()}
        self.upload(parts)
        for rank, part in parts.items():
            total[uploads[rank]] += part
        return total

    def hand_out(self, x: Array, downloads: Mapping[int, Entries]) -> None:
        """Give the listed ranks those entries of rank 0's x."""
        if not self.rank:
            self.links.transport.swap({r: x[entries] for r, entries in downloads.items() if r}, {})
            return
        own = downloads.get(self.rank, slice(0))
        self.links.transport.swap({}, {0: (part := x[own])})
        x[own] = part


class RelayedServer(Server):
    """Where only neighbours can talk: uploads are passed on, and one download serves all."""

    def upload(self, parts: Mapping[int, Array]) -> None:
        own = parts[self.rank].tobytes() if self.rank in parts else b""
        for rank, message in enumerate(self.links.transport.gather(own)):
            if message:
                parts[rank][:] = np.frombuffer(message, parts[rank].dtype)

    def hand_out(self, x: Array, downloads: Mapping[int, Entries]) -> None:
        self.links.transport.broadcast(x)


class RoundedSum:
    """Adds up one vector of each rank. The uploads are packed, and rounded without bias."""

    def __init__(self, server: Server, size: int, bits: int) -> None:
        self._server, self._bits = server, bits
        rows = 1 if server.rank else server.nodes
        self._messages = np.zeros((rows, packing.packed_bytes(size, bits)), np.uint8)
        self.own, self._origin, self._draws = np.zeros(size), np.zeros((1, size)), np.zeros(1, int)
        key = stream_key(server.seed, server.rank, 4)
        sending = (self.own, self._origin, bits, key, self._draws, self._messages[0])
        self._pack = partial(machine_code(packing.pack, *sending), *sending)
        self._unpack = machine_code(packing.absorb, sending[-1], bits, self.own, self.own, 0.0)

    def __call__(self, x: Array) -> Array:
        """The sum, on every rank. This rank's rounded x is left in ``own``."""
        server, total = self._server, np.zeros(len(x))
        self.own[:], self._draws[0] = x, server.round * len(x)
        self._pack()
        server.upload(dict(enumerate(self._messages, server.rank)))
        for message in self._messages[::-1]:  # its own comes last
            self._unpack(message, self._bits, self._origin[0], self.own, 0.0)
            total += self.own
        server.hand_out(total, dict.fromkeys(range(server.nodes), slice(None)))
        return total
