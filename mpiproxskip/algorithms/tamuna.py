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
from ..options import MethodOptions
from .base import PRECONDITIONING, RESTARTS, Method
from .peer import Peer, Rates


class TAMUNA(Method):
    name = "tamuna"
    allows = (PRECONDITIONING, RESTARTS)
    random_rounds = served = in_place = True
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

    def start(self, node: Peer) -> None:
        c, s = node.rates.cohort, node.rates.senders
        server = self.server = node.gossip.server(self.x.nbytes * (s + c) / (2 * node.size))
        self._cohort = lru_cache(2)(lambda number: server.shuffled_ranks(number)[:c])

    def stepper(self, node: Peer) -> Callable[[int], None]:
        take, server = super().stepper(node), self.server
        return lambda steps: take(steps) if node.rank in self._cohort(server.round) else None

    def round(self, node: Peer) -> None:
        server, x, s = self.server, self.x, node.rates.senders
        members, following = (self._cohort(server.round + later) for later in (0, 1))
        places = {r: place for place, r in enumerate(members) if node.rank in (0, r)}
        masks = {r: _mask(place, len(x), node.rates) for r, place in places.items()}
        mean = server.add_up(x, masks) / s
        # A member that leaves needs only its own entries of x̄.
        server.hand_out(mean, {**masks, **dict.fromkeys(following, slice(None))})
        if (own := masks.get(node.rank)) is not None:
            self.correction[own] += node.comm_prob * _eta(s, node.size) * (x - mean)[own]
        if node.rank in following:
            x[:] = mean


def _mask(place: int, size: int, rates: Rates) -> Array:
    """The coordinates are cut into c blocks, and each member has s in a row."""
    c, s = rates.cohort, rates.senders
    return np.arange(place * size // c, (place + s) * size // c) % size


def _eta(senders: int, nodes: int) -> float:
    """The largest that is proved to converge."""
    return nodes * (senders - 1) / (senders * (nodes - 1)) if nodes > 1 else 1.0
