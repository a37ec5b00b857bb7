"""``hosts:GRAPH``: the ranks of a host average exactly, and the hosts gossip on a graph.

The first rank of each host speaks for it. Where hosts a and b have m_a and m_b ranks and the weight
w, each pair of their ranks gets w/max(m_a, m_b), so W stays symmetric and doubly stochastic.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..errors import InputError, require
from .graph import Graph, Place, metropolis_hastings
from .spectrum import EXACT_AVERAGING, SHARE_WON, Spectrum, spectrum_of
from .topologies import HOSTS, build_graph

Hosts = list[list[int]]  # the ranks of each
WORTH_A_NOTE = 2  # times fewer bytes between hosts


class Household(NamedTuple):
    ranks: list[int]  # of this host
    place: Place  # of the rank that speaks for it
    linked: list[list[int]]  # the ranks behind each of that one's neighbours


def in_blocks(nodes: int, ranks_per_host: int) -> Hosts:
    starts = range(0, nodes, ranks_per_host)
    return [[*range(first, min(first + ranks_per_host, nodes))] for first in starts]


def by_speaker(speakers: Sequence[int]) -> Hosts:
    """From the first rank on each rank's host."""
    hosts: dict[int, list[int]] = {}
    for rank, speaker in enumerate(speakers):
        hosts.setdefault(speaker, []).append(rank)
    return [*hosts.values()]


def like(first: Sequence[int], nodes: int) -> Hosts:
    """A guess from the first host alone, since launchers deal out ranks in blocks or in turn."""
    if (stride := first[1] if len(first) > 1 else 1) == 1:
        return in_blocks(nodes, len(first))
    return [[*range(start, nodes, stride)] for start in range(stride)]


class HostGraph:
    def __init__(self, topology: str, hosts: Hosts, seed: int) -> None:
        name = topology.removeprefix(HOSTS)
        require(
            name not in ("", "allreduce") and not name.startswith(HOSTS),
            f"--topology {topology} needs a graph after the colon, as in hosts:ring.",
        )
        try:
            self.between = build_graph(name, len(hosts), seed)
        except InputError as error:
            whose = f"the nodes of this graph are the job's hosts, of which there are {len(hosts)}"
            raise InputError(f"{whose}: {error}") from None
        self.hosts, self._sizes = hosts, np.array([*map(len, hosts)])

    def spectrum(self) -> Spectrum:
        """W has the eigenvalues of the hosts' own mixing, and zeros."""
        if len(self.hosts) == 1:
            return EXACT_AVERAGING
        sizes = self._sizes
        flows = self.between.weights.toarray() * np.minimum.outer(sizes, sizes)
        laplacian = (np.diag(flows.sum(axis=1)) - flows) / np.sqrt(np.outer(sizes, sizes))
        values = np.linalg.eigvalsh(laplacian)
        return Spectrum.rounded(min(values[1], 1), max(values[-1], 1))

    def households(self) -> list[Household]:
        speakers, found = np.array([ranks[0] for ranks in self.hosts]), []
        for host, place in enumerate(self.between.places()):
            shares = np.minimum(self._sizes[place.neighbours] / self._sizes[host], 1)
            own = Place(
                speakers[place.neighbours].tolist(),
                (shares * place.weights).tolist(),
                speakers[place.partners].tolist(),
            )
            found.append(
                Household(self.hosts[host], own, [self.hosts[n] for n in place.neighbours])
            )
        return found

    def wires(self) -> Graph:
        """The pairs of ranks that exchange messages. Its weights mean nothing."""
        between, speakers = self.between, [ranks[0] for ranks in self.hosts]
        edges = [(ranks[0], rank) for ranks in self.hosts for rank in ranks[1:]]
        edges += [(speakers[a], speakers[b]) for a, b in np.transpose(between.weights.nonzero())]
        costs = {(speakers[a], speakers[b]): own for (a, b), own in between.costs.items()}
        weights = metropolis_hastings(int(self._sizes.sum()), np.array(edges))
        return Graph(weights, notes=between.notes, costs=costs)


def saving_note(graph: Graph, spectrum: Spectrum, hosts: Hosts) -> tuple[str, ...]:
    """If ``hosts:ring`` would send far less between hosts. Rounds fall as the gap's root grows."""
    if not 1 < len(hosts) < graph.nodes:
        return ()
    host_of = np.empty(graph.nodes, int)
    for host, ranks in enumerate(hosts):
        host_of[ranks] = host
    pairs, ring = sparse.triu(graph.weights), build_graph("ring", len(hosts))
    crossing = float((host_of[pairs.row] != host_of[pairs.col]).sum())
    crossing /= 1 if graph.partners is None else len(graph.partners)
    gain = SHARE_WON * crossing / ring.edges * (spectrum_of(ring).gap / spectrum.gap) ** 0.5
    note = f"--topology hosts:ring should send about {gain:.0f} times less between hosts"
    return (note,) if gain >= WORTH_A_NOTE else ()
