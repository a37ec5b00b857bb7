"""Rounds through rank 0, for the methods that have a server. It is a node as well."""

from collections.abc import Mapping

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
        self._links, self._seed = links, seed
        self.rank, self.nodes = links.network.rank, links.network.layout.nodes

    @property
    def round(self) -> int:
        return self._links.round

    def shuffled_ranks(self, round_number: int) -> list[int]:
        random = np.random.default_rng([self._seed, 0x5E12, round_number])
        return random.permutation(self.nodes).tolist()

    def add_up(self, x: Array, uploads: Mapping[int, Array]) -> Array:
        """On rank 0 the sum of what the listed ranks upload: those entries of their x."""
        total = np.zeros_like(x)
        if self.rank:
            self._links.swap({0: x[uploads[self.rank]]} if self.rank in uploads else {}, {})
            return total
        parts = {rank: x[entries] for rank, entries in uploads.items()}
        self._links.swap({}, {rank: part for rank, part in parts.items() if rank})
        for rank, part in parts.items():
            total[uploads[rank]] += part
        return total

    def hand_out(self, x: Array, downloads: Mapping[int, Entries]) -> None:
        """Give the listed ranks those entries of rank 0's x."""
        if not self.rank:
            self._links.swap({rank: x[entries] for rank, entries in downloads.items() if rank}, {})
        elif self.rank in downloads:
            part = x[downloads[self.rank]]
            self._links.swap({}, {0: part})
            x[downloads[self.rank]] = part

    def add_up_rounded(self, x: Array, bits: int) -> Array:
        """Round x without bias, in place, and return the sum over all ranks. Uploads are packed."""
        rows = 1 if self.rank else self.nodes
        messages = np.zeros((rows, packing.packed_bytes(len(x), bits)), np.uint8)
        key, draws = stream_key(self._seed, self.rank, 4), np.array([self.round * len(x)])
        origin, total, part = np.zeros((1, len(x))), np.zeros(len(x)), np.zeros(len(x))
        sending = (x, origin, bits, key, draws, messages[0])
        machine_code(packing.pack, *sending)(*sending)
        if self.rank:
            self._links.swap({0: messages[0]}, {})
        else:
            self._links.swap({}, dict(enumerate(messages[1:], 1)))
        unpack = machine_code(packing.absorb, messages[0], bits, origin[0], part, 0.0)
        for message in messages[::-1]:  # its own comes last
            unpack(message, bits, origin[0], part, 0.0)
            total += part
        x[:] = part
        self.hand_out(total, dict.fromkeys(range(self.nodes), slice(None)))
        return total
