"""Surveying a graph: what all ranks are told about it, and what each is told about its place."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..errors import InputError
from ..parallel.edges import Routes
from .costs import EdgeCosts
from .graph import Place
from .hosts import HostGraph, Hosts, Household, saving_note
from .spectrum import EXACT_AVERAGING, Spectrum, spectrum_of
from .topologies import HOSTS, SERVER, Wiring, build_graph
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
    hosts: int = 0  # where their ranks average

    @property
    def messages(self) -> int:
        """Buffers sent in one exchange, over all ranks."""
        if self.matchings:
            speakers = self.hosts or self.nodes
            return speakers // 2 * 2 + 2 * (self.nodes - speakers)
        return 2 * (self.nodes - 1) if self.topology == "allreduce" else 2 * self.edges

    def describe(self) -> dict[str, Any]:
        return {
            "topology": self.topology,
            "nodes": self.nodes,
            "edges": self.edges,
            "spectral_gap": self.spectrum.gap,
            "smallest_eigenvalue": self.spectrum.smallest,
            **({"names": list(self.names)} if self.names else {}),
            **({"hosts": self.hosts} if self.hosts else {}),
        }


class Survey(NamedTuple):
    """The lists have an entry for each rank."""

    layout: Layout
    places: list[Place]
    households: list[Household | None]
    routes: list[Routes | None]
    costs: EdgeCosts


def survey(wiring: Wiring, hosts: Hosts, seed: int) -> Survey:
    nodes, topology = sum(map(len, hosts)), wiring.graph
    nothing: list[Any] = [None] * nodes
    if wiring.is_central and not wiring.along:
        layout = central_layout(topology, nodes)
        places = [central_place(layout, rank) for rank in range(nodes)]
        return Survey(layout, places, nothing, nothing, _costs_in(wiring.priced_by, nodes))
    grouped = HostGraph(topology, hosts, seed) if topology.startswith(HOSTS) else None
    graph = between = grouped.between if grouped else build_graph(topology, nodes, seed)
    households = nothing.copy()
    if grouped and len(hosts) < nodes:
        graph, spectrum, places = grouped.wires(), grouped.spectrum(), [Place([], [], [])] * nodes
        for household in grouped.households():
            places[household.ranks[0]] = household.place
            for rank in household.ranks:
                households[rank] = household
    else:
        spectrum, places = spectrum_of(graph), graph.places()
        graph = replace(graph, notes=graph.notes + saving_note(graph, spectrum, hosts))
    if matchings := 0 if between.partners is None else len(between.partners):
        spectrum = replace(spectrum, smallest=0.0)  # of each matching
    degree = max(len(place.neighbours) for place in places)
    about = graph.names, graph.notes, degree, matchings, len(hosts) if grouped else 0
    layout = Layout(topology, nodes, graph.edges, spectrum, *about)
    routes = [*routes_on(graph)] if wiring.along else nothing
    return Survey(layout, places, households, routes, graph.costs)


def central_layout(topology: str, nodes: int) -> Layout:
    edges = nodes - 1 if topology == SERVER else nodes * (nodes - 1) // 2
    return Layout(topology, nodes, edges, EXACT_AVERAGING)


def central_place(layout: Layout, rank: int) -> Place:
    if layout.topology == SERVER:
        return Place([0] if rank else [*range(1, layout.nodes)], [], [])
    return Place([], [1.0] * (layout.nodes > 1), [])  # the mean arrives like a neighbour's vector


def _costs_in(file: str | None, nodes: int) -> EdgeCosts:
    with suppress(InputError):
        return build_graph(file, nodes).costs if file else {}
    return {}
