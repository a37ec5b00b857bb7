"""One rank's place in the graph, and its raw exchange with its neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..parallel.group import Group
from ..parallel.runtime import mpi
from .spectrum import EXACT_AVERAGING, Spectrum, spectrum_of
from .topologies import SERVER, build_graph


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


class Exchange:
    """Sends one buffer and fills another, again and again. Calling ``run`` is collective."""

    def __init__(self, start: Callable[[], Any], request: Any = None) -> None:
        self._start = start
        self._request = request
        self.seconds = 0.0

    def run(self) -> None:
        began = perf_counter()
        self._start()
        if self._request is not None:
            self._request.Wait()
        self.seconds += perf_counter() - began

    def close(self) -> None:
        if self._request is not None:
            self._request.Free()


class Network:
    """Building one is collective. Rank 0 alone sees the whole graph."""

    def __init__(self, group: Group, topology: str, seed: int = 0) -> None:
        rows: list[tuple[Any, ...]] = []

        def survey() -> Layout:
            if topology in ("allreduce", SERVER):
                edges = group.size - 1 if topology == SERVER else group.size * (group.size - 1) // 2
                return Layout(topology, group.size, edges, EXACT_AVERAGING)
            graph = build_graph(topology, group.size, seed)
            rows.extend(tuple(a.tolist() for a in graph.row(node)) for node in range(graph.nodes))
            about = graph.names, graph.notes, max(len(neighbours) for neighbours, _ in rows)
            layout = Layout(topology, graph.nodes, graph.edges, spectrum_of(graph), *about)
            if graph.partners is None:
                return layout
            for node, partners in enumerate(graph.partners.T.tolist()):
                neighbours = rows[node][0]
                rows[node] = neighbours, [0.5] * len(neighbours), *partners
            spectrum = replace(layout.spectrum, smallest=0.0)  # of each matching
            return replace(layout, spectrum=spectrum, matchings=len(graph.partners))

        self.layout = group.on_root(survey)
        self.rank = group.rank
        self.averages = topology == "allreduce" and group.size > 1
        self.neighbours: list[int] = []
        self.partners: list[int] = []  # in each matching
        self.weights = np.ones(int(self.averages))  # the mean arrives like one neighbour's vector
        self.comm: Any = None
        if topology == SERVER:
            self.neighbours = [0] if group.rank else list(range(1, group.size))
        if topology in ("allreduce", SERVER):
            self.comm = group.comm.Dup() if group.size > 1 else None
        elif group.size > 1:
            neighbours, weights, *self.partners = group.scatter(rows)
            self.neighbours, self.weights = neighbours, np.array(weights)
            # Reordering would part ranks from their shards.
            self.comm = group.comm.Create_dist_graph_adjacent(neighbours, neighbours, reorder=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *details: object) -> None:
        # Freeing is collective, and after a failure the other ranks may never get here.
        if self.comm is not None and failure is None:
            self.comm.Free()

    @property
    def messages(self) -> int:
        """Buffers that this rank sends in one exchange."""
        return 2 * (self.rank > 0) if self.averages else len(self.neighbours)

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        """``inbox`` gets a row per weight: each neighbour's ``outbox``, or the mean. Collective."""
        if self.comm is None:
            return Exchange(lambda: None)
        if self.averages:
            return Exchange(partial(self._average, outbox, inbox))
        try:
            request = self.comm.Neighbor_allgather_init(outbox, inbox)
        except (NotImplementedError, mpi().Exception):  # persistent collectives came with MPI 4
            return Exchange(partial(self.comm.Neighbor_allgather, outbox, inbox))
        return Exchange(request.Start, request)

    def _average(self, outbox: Array, inbox: Array) -> None:
        self.comm.Allreduce(outbox, inbox)
        inbox /= self.layout.nodes
