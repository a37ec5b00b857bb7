"""From a ``--topology`` to its graph."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import limits
from ..arrays import Array
from ..errors import InputError, require
from .graph import Graph, metropolis_hastings

NAMES = (
    "ring, grid, grid:RxC, torus, torus:RxC, random:0.5, complete, star, exponential, one-peer, "
    "one-peer:cube, allreduce"
)
PLAIN = tuple(dict.fromkeys(name.partition(":")[0] for name in NAMES.split(", ")))
SERVER = "client-server"  # what the methods that have a server use in place of a graph
HOSTS = "hosts:"


class Wiring(NamedTuple):
    topology: str  # on which the method talks: a graph, allreduce or SERVER
    along: str | None = None  # the graph to whose edges all messages must keep
    priced_by: str | None = None  # a file that the method ignores, but whose edges may have costs
    ranks_per_host: int | None = None  # in place of the hosts that the ranks are really on

    @property
    def graph(self) -> str:
        return self.along or self.topology

    @property
    def is_central(self) -> bool:
        return self.topology in ("allreduce", SERVER)


def is_built_in(topology: str) -> bool:
    return topology in (*PLAIN, "one-peer:cube") or topology.startswith(
        ("grid:", "torus:", "random:")
    )


def takes_turns(topology: str) -> bool:
    return topology.removeprefix(HOSTS) in ("one-peer", "one-peer:cube")


def build_graph(topology: str, nodes: int | None, seed: int = 0) -> Graph:
    """The graph on ``nodes`` nodes. Only a graph file may leave their number open."""
    if not is_built_in(topology):
        from .graph_files import read_graph

        known = topology.startswith(("matrix:", "edges:")) or Path(topology).exists()
        require(known, f"--topology {topology} is neither a file nor one of {NAMES}, hosts:GRAPH.")
        return read_graph(topology, nodes)
    if nodes is None:
        raise InputError(f"--topology {topology} needs a number of nodes: add --nodes.")
    if takes_turns(topology):
        return _in_turns(_matchings(nodes, seed) if topology == "one-peer" else _cube(nodes))
    return Graph(metropolis_hastings(nodes, _edges(topology, nodes, seed)))


def _matchings(nodes: int, seed: int) -> Array:
    """About log₂n of them.

    The first two make up a path through all nodes. Random ones then make it an expander.
    """
    random, count = np.random.default_rng(seed), max((nodes - 1).bit_length(), 1)
    partners = np.tile(np.arange(nodes), (count, 1))
    path = random.permutation(nodes)
    for index, partner in enumerate(partners):
        for _ in range(100):  # for one that shares no pair with the earlier ones
            order = np.roll(path, -index) if index < 2 else random.permutation(nodes)
            first, second = order[: nodes // 2 * 2].reshape(-1, 2).T
            if not (partners[:index, first] == second).any():
                break
        partner[first], partner[second] = second, first
    return partners


def _cube(nodes: int) -> Array:
    """A hypercube's directions. If n is a power of two, one turn of them averages exactly."""
    each = np.arange(nodes)
    partners = each ^ (1 << np.arange(max((nodes - 1).bit_length(), 1)))[:, None]
    return np.where(partners < nodes, partners, each)


def _in_turns(partners: Array) -> Graph:
    """With the mean of the matchings' mixing matrices as the weights."""
    count, nodes = partners.shape
    which, node = np.nonzero(partners != np.arange(nodes))
    halves = np.full(len(node), 0.5 / count), (node, partners[which, node])
    return Graph(sparse.csr_array(halves, shape=(nodes, nodes)), partners=partners)


def _edges(topology: str, nodes: int, seed: int) -> Array:
    name, _, argument = topology.partition(":")
    each = np.arange(nodes)
    if name == "random":
        return _random_edges(nodes, _connectivity(argument or "0.5"), seed)
    if name == "complete":
        _check_size(nodes * (nodes - 1) // 2)
        return np.transpose(np.triu_indices(nodes, 1))
    if name in ("grid", "torus"):
        places = each.reshape(grid_shape(topology, nodes))
        mode = "wrap" if name == "torus" else "edge"  # a loop is no link
        padded = np.pad(places, (0, 1), mode)  # type: ignore[call-overload]
        partners = [padded[1:, :-1].ravel(), padded[:-1, 1:].ravel()]
    elif name == "star":
        partners = [0 * each]
    else:
        reach = 1 if name == "ring" else max((nodes - 1).bit_length(), 1)
        partners = [(each + 2**k) % nodes for k in range(reach)]
    return np.vstack([np.column_stack([each, others]) for others in partners])


def grid_shape(topology: str, nodes: int) -> tuple[int, int]:
    name, _, argument = topology.partition(":")
    rows = max(r for r in range(1, math.isqrt(nodes) + 1) if nodes % r == 0)
    if not argument:
        return rows, nodes // rows
    sides = re.fullmatch(r"(\d+)x(\d+)", argument)
    if not sides or int(sides[1]) * int(sides[2]) != nodes:
        raise InputError(
            f"--topology {topology} does not give rows x columns for {nodes} ranks; "
            f"{name}:{rows}x{nodes // rows} does."
        )
    return int(sides[1]), int(sides[2])


def _connectivity(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    require(0 <= value <= 1, f"--topology random:{text} needs a fraction of edges from 0 to 1.")
    return value


def _check_size(edges: int) -> None:
    require(
        edges <= limits.EDGES,
        f"this graph has {edges:,} edges, past the limit of {limits.EDGES:,}. Choose a sparser "
        "one, or --topology allreduce.",
    )


def _random_edges(nodes: int, connectivity: float, seed: int) -> Array:
    """A uniform spanning tree, then uniformly drawn further edges."""
    import networkx as nx

    if nodes == 1:
        return np.empty((0, 2))
    random = np.random.default_rng(seed)
    pairs = nodes * (nodes - 1) // 2
    count = max(nodes - 1, round(connectivity * pairs))
    _check_size(count)
    tree = np.sort(list(nx.from_prufer_sequence(random.integers(nodes, size=nodes - 2)).edges))
    # The pair i < j has the number j(j − 1)/2 + i. Draw among the numbers that the tree leaves.
    starts = np.arange(nodes) * (np.arange(nodes) - 1) // 2
    taken = np.sort(starts[tree[:, 1]] + tree[:, 0])
    drawn = np.sort(random.choice(pairs - len(tree), count - len(tree), False, shuffle=False))
    drawn += np.searchsorted(taken - np.arange(len(taken)), drawn, side="right")
    later = np.searchsorted(starts, drawn, side="right") - 1
    return np.vstack([tree, np.column_stack([drawn - starts[later], later])], dtype=np.int32)
