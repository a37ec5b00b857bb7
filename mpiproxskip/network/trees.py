"""Spanning trees of a graph, along which sums and broadcasts can travel."""

import numpy as np

from ..parallel.edges import Branch, Routes
from .graph import Graph

MOST_CANDIDATES = 1024  # for the centre


def routes_on(graph: Graph) -> list[Routes]:
    """Each node's."""
    from scipy.sparse.csgraph import shortest_path

    roots = np.arange(0, graph.nodes, -(-graph.nodes // MOST_CANDIDATES))
    hops, parents = shortest_path(
        graph.weights, "D", return_predecessors=True, unweighted=True, indices=roots
    )
    depths = hops.max(axis=1).astype(int).tolist()

    def tree(choice: int) -> list[Branch]:
        branches = [Branch([], [], depths[choice]) for _ in range(graph.nodes)]
        for node, parent in enumerate(parents[choice].tolist()):
            if parent >= 0:
                branches[node].parents.append(parent)
                branches[parent].children.append(node)
        return branches

    return [*map(Routes, tree(depths.index(min(depths))), tree(0))]
