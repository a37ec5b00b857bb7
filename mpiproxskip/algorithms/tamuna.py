"""TAMUNA (Condat, Agarský, Malinovsky and Richtárik, 2023).

A random cohort of c nodes starts from the server's x̄, and takes ProxSkip's steps up to the coin.
A shared mask q gives each coordinate to s of them, and only those entries are uploaded. Then
x̄ = Σ q⊙x / s, and each member sets y += pη q⊙(x − x̄).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..errors import require
from ..network.channels import Gossip
from ..options import MethodOptions
from .base import Method, Rates


class TAMUNA(Method):
    name = "tamuna"
    random_rounds = served = True
    own_options: ClassVar[tuple[str, ...]] = ("senders", "cohort")

    @classmethod
    def settle(cls, options: MethodOptions, nodes: int, rates: Rates) -> tuple[Rates, float]:
        least = min(2, nodes)
        usual = min(max(least, options.senders or 0, 3 * nodes // 4), nodes)
        c = options.cohort or (usual if "cohort" in cls.own_options else nodes)
        s = options.senders or max(least, (c + 1) // 2)
        require(
            least <= s <= c <= nodes,
            f"--senders is {s} and the cohort {c}, on {nodes} ranks. Each must be at least "
            f"{least}, and no more than the next.",
        )
        narrowing = _eta(s, nodes) * (s - 1) / (nodes - 1) if nodes > 1 else 1.0
        return replace(rates, senders=s, cohort=c), narrowing

    def prepare(self, gossip: Gossip) -> None:
        c, s, nodes = self.rates.cohort, self.rates.senders, gossip.links.network.layout.nodes
        server = self.server = gossip.server(self.x.nbytes * (s + c) / (2 * nodes))
        self._cohort = lru_cache(2)(lambda number: server.shuffled_ranks(number)[:c])

    def local_steps(self) -> Callable[[int], None]:
        take, server = super().local_steps(), self.server
        return lambda steps: take(steps) if server.rank in self._cohort(server.round) else None

    def _mask(self, place: int) -> Array:
        """The coordinates are cut into c blocks, and each member has s in a row."""
        size, c, s = len(self.x), self.rates.cohort, self.rates.senders
        return np.arange(place * size // c, (place + s) * size // c) % size

    def communicate(self) -> None:
        server, x, s = self.server, self.x, self.rates.senders
        members, following = (self._cohort(server.round + later) for later in (0, 1))
        masks = {r: self._mask(place) for place, r in enumerate(members) if server.rank in (0, r)}
        mean = server.add_up(x, masks) / s
        # A member that leaves needs only its own entries of x̄.
        server.hand_out(mean, {**masks, **dict.fromkeys(following, slice(None))})
        if (own := masks.get(server.rank)) is not None:
            self.correction[own] += self.rates.comm_prob * _eta(s, server.nodes) * (x - mean)[own]
        if server.rank in following:
            x[:] = mean


def _eta(senders: int, nodes: int) -> float:
    """The largest that is proved to converge."""
    return nodes * (senders - 1) / (senders * (nodes - 1)) if nodes > 1 else 1.0
