"""One rank's place in the graph."""

import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import InputError
from ..parallel.clock import Clock
from ..parallel.edges import AlongEdges, Routes
from ..parallel.group import Group
from ..parallel.modelled import Modelled
from ..parallel.transport import Ledger, Transport
from .costs import EdgeCosts
from .spectrum import EXACT_AVERAGING, Spectrum, spectrum_of
from .topologies import SERVER, Wiring, build_graph
from .trees import routes_on


@dataclass(frozen=True)
class Layout:
    """What every rank knows about the whole graph."""

    topology: str
    nodes: int
    edges: int
    spectrum: Spectrum
    names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    largest_degree: int = 1
    matchings: int = 0  # that take turns; the spectral gap is then that of their mean

    @property
    def messages(self) -> int:
        """Buffers sent in one exchange, over all ranks."""
        if self.matchings:
            return self.nodes // 2 * 2
        return 2 * (self.nodes - 1) if self.topology == "allreduce" else 2 * self.edges

    def describe(self) -> dict[str, Any]:
        return {
            "topology": self.topology,
            "nodes": self.nodes,
            "edges": self.edges,
            "spectral_gap": self.spectrum.gap,
            "smallest_eigenvalue": self.spectrum.smallest,
            **({"names": list(self.names)} if self.names else {}),
        }


class Place(NamedTuple):
    neighbours: list[int]
    weights: list[float]
    partners: list[int]  # in each matching


class Network:
    """Building one is collective. Rank 0 alone sees the whole graph, and knows its ``checksum``.

    ``layout`` is what the method sees, and ``graph`` what carries it. They differ where an
    all-reduce or a server's messages go along edges.
    """

    def __init__(self, group: Group, wiring: Wiring | str, seed: int = 0) -> None:
        wiring = Wiring(wiring) if isinstance(wiring, str) else wiring
        self.rank, self.checksum = group.rank, 0
        self.costs: EdgeCosts = {}

        def survey() -> list[Any]:
            layout, places, routes, self.costs = _survey(wiring, group.size, seed)
            self.checksum = zlib.crc32(repr(self.costs).encode()) if self.costs else 0
            for rank, place in enumerate(places):
                links = zlib.crc32(repr(place[:2]).encode())
                self.checksum += zlib.crc32(str(rank).encode(), links)
            # As plain tuples, whose pickles are short.
            return [
                (layout, bool(self.costs), *p, own) for p, own in zip(places, routes, strict=True)
            ]

        graph, has_costs, neighbours, weights, partners, routes = group.hand_out(survey)
        if has_costs:
            self.costs = group.unbilled().broadcast(self.costs)
        self.graph: Layout = graph
        self.neighbours: list[int] = neighbours
        self.partners: list[int] = partners
        self.routes: Routes | None = routes
        self.layout, self.weights = graph, np.array(weights, float)
        self._transport, self._is_own = group.transport.carrier, not wiring.is_central
        if wiring.is_central:
            self.layout = _central_layout(wiring.topology, group.size)
            self.weights = np.array(_central_place(self.layout, group.rank).weights, float)
        else:
            self._transport = self._transport.among(neighbours)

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
        carrier = self._transport.billed_to(ledger)
        if clock and clock.is_modelled:
            carrier = Modelled(carrier, clock, self.neighbours)
        return AlongEdges(carrier, self.routes) if self.routes else carrier

    def describe(self) -> dict[str, Any]:
        flags = {"neighbours_only": self.routes, "simulated": self._transport.is_simulated}
        return self.graph.describe() | {name: True for name, is_so in flags.items() if is_so}


def _central_layout(topology: str, nodes: int) -> Layout:
    edges = nodes - 1 if topology == SERVER else nodes * (nodes - 1) // 2
    return Layout(topology, nodes, edges, EXACT_AVERAGING)


def _central_place(layout: Layout, rank: int) -> Place:
    if layout.topology == SERVER:
        return Place([0] if rank else [*range(1, layout.nodes)], [], [])
    return Place([], [1.0] * (layout.nodes > 1), [])  # the mean arrives like a neighbour's vector


def _costs_in(file: str | None, nodes: int) -> EdgeCosts:
    with suppress(InputError):
        return build_graph(file, nodes).costs if file else {}
    return {}


def _survey(
    wiring: Wiring, nodes: int, seed: int
) -> tuple[Layout, list[Place], list[Any], EdgeCosts]:
    if wiring.is_central and not wiring.along:
        layout = _central_layout(wiring.topology, nodes)
        places = [_central_place(layout, rank) for rank in range(nodes)]
        return layout, places, [None] * nodes, _costs_in(wiring.priced_by, nodes)
    topology = wiring.along or wiring.topology
    graph = build_graph(topology, nodes, seed)
    places = [Place(ranks.tolist(), w.tolist(), []) for ranks, w in map(graph.row, range(nodes))]
    about = graph.names, graph.notes, max(len(place.neighbours) for place in places)
    layout = Layout(topology, nodes, graph.edges, spectrum_of(graph), *about)
    if graph.partners is not None:
        places = [
            Place(place.neighbours, [0.5] * len(place.neighbours), partners)
            for place, partners in zip(places, graph.partners.T.tolist(), strict=True)
        ]
        spectrum = replace(layout.spectrum, smallest=0.0)  # of each matching
        layout = replace(layout, spectrum=spectrum, matchings=len(graph.partners))
    return layout, places, routes_on(graph) if wiring.along else [None] * nodes, graph.costs
