"""One rank's place in the graph."""

import zlib
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from ..parallel.clock import Clock
from ..parallel.edges import AlongEdges, Routes
from ..parallel.group import Group
from ..parallel.modelled import Modelled
from ..parallel.transport import Ledger, Transport
from . import hosts
from .costs import EdgeCosts
from .layout import Layout, central_layout, central_place, survey
from .topologies import HOSTS, Wiring


class Network:
    """Building one is collective. Rank 0 alone sees the whole graph, and knows its ``checksum``.

    ``layout`` is what the method sees, and ``graph`` what carries it. They differ where an
    all-reduce or a server's messages go along edges.
    """

    def __init__(self, group: Group, wiring: Wiring | str, seed: int = 0) -> None:
        wiring = Wiring(wiring) if isinstance(wiring, str) else wiring
        self.rank, self.checksum = group.rank, 0
        self.costs: EdgeCosts = {}
        home, by_hand = group.transport.housemates, wiring.ranks_per_host
        if by_hand:
            home = range(group.size)[group.rank - group.rank % by_hand :][:by_hand]
        # The ranks of this host, unless those are all; and those that a modelled link spares.
        self.home: Collection[int] = frozenset(home) if len(home) < group.size else ()
        self.near = home if by_hand or wiring.graph.startswith(HOSTS) else ()

        def tell(grouping: hosts.Hosts) -> list[Any]:
            layout, places, households, routes, self.costs = survey(wiring, grouping, seed)
            self.checksum = zlib.crc32(repr(self.costs).encode()) if self.costs else 0
            for rank, (place, household) in enumerate(zip(places, households, strict=True)):
                links = zlib.crc32(repr(household or place[:2]).encode())
                self.checksum += zlib.crc32(str(rank).encode(), links)
            each = zip(places, households, routes, strict=True)
            # As plain tuples, whose pickles are short.
            return [(layout, bool(self.costs), *place, *own) for place, *own in each]

        if self.home and self.near and not by_hand:
            told = group.merge_each(home[0], lambda speakers: tell(hosts.by_speaker(speakers)))
        else:
            told = group.hand_out(lambda: tell(hosts.like(home, group.size)))
        graph, has_costs, neighbours, weights, partners, household, routes = told
        if has_costs:
            self.costs = group.unbilled().broadcast(self.costs)
        self.graph: Layout = graph
        self.neighbours: list[int] = neighbours
        self.partners: list[int] = partners
        self.household: hosts.Household | None = household
        self.routes: Routes | None = routes
        self.layout, self.weights = graph, np.array(weights, float)
        self._transport, self._is_own = group.transport.carrier, not wiring.is_central
        if wiring.is_central:
            self.layout, self.household = central_layout(wiring.topology, group.size), None
            self.weights = np.array(central_place(self.layout, group.rank).weights, float)
        else:
            self._transport = self._transport.among(neighbours)
        speaker, *others = household.ranks if household else [self.rank]
        # All with whom it gossips: its neighbours, and any on its own host.
        self.adjacent: list[int] = neighbours + (others if self.rank == speaker else [speaker])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *details: object) -> None:
        # Freeing is collective, and after a failure the other ranks may never get here.
        if self._is_own and failure is None:
            self._transport.close()

    def confine(self, group: Group) -> None:
        """With ``--neighbours-only``, keep all that the group sends from now on to the edges."""
        if self.routes:
            group.transport = AlongEdges(group.transport.carrier, self.routes)

    def transport(self, ledger: Ledger, clock: Clock | None = None) -> Transport:
        """For a method's rounds."""
        ledger.home = self.home
        carrier = self._transport.billed_to(ledger)
        if clock and clock.is_modelled:
            carrier = Modelled(carrier, clock, self.neighbours)
        return AlongEdges(carrier, self.routes) if self.routes else carrier

    def describe(self) -> dict[str, Any]:
        flags = {"neighbours_only": self.routes, "simulated": self._transport.is_simulated}
        return self.graph.describe() | {name: True for name, is_so in flags.items() if is_so}
