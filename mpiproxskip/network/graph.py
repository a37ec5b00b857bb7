"""A communication graph with its mixing weights, stored sparsely."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from .costs import EdgeCosts


class Place(NamedTuple):
    neighbours: list[int]
    weights: list[float]  # in a round in which the link is used
    partners: list[int]  # in each matching


@dataclass(frozen=True)
class Graph:
    """``weights`` is the off-diagonal part of the mixing matrix W, as an n x n CSR array."""

    weights: Matrix
    names: tuple[str, ...] = ()  # a file's node names, in rank order
    notes: tuple[str, ...] = ()
    partners: Array | None = None  # (matchings, n), if those take turns; an idle node is its own
    costs: EdgeCosts = field(default_factory=dict)  # empty, unless a file gives some

    @property
    def nodes(self) -> int:
        return self.weights.shape[0]

    @property
    def edges(self) -> int:
        return self.weights.nnz // 2

    def laplacian(self) -> Matrix:
        """I − W."""
        return (sparse.diags_array(self.weights.sum(axis=1)) - self.weights).tocsr()

    def row(self, node: int) -> tuple[Array, Array]:
        """A node's neighbours and their weights."""
        span = slice(*self.weights.indptr[node : node + 2])
        return self.weights.indices[span], self.weights.data[span]

    def places(self) -> list[Place]:
        rows = [(ranks.tolist(), w.tolist()) for ranks, w in map(self.row, range(self.nodes))]
        if self.partners is None:
            return [Place(*row, []) for row in rows]
        turns = zip(rows, self.partners.T.tolist(), strict=True)
        return [Place(ranks, [0.5] * len(ranks), partners) for (ranks, _), partners in turns]


def metropolis_hastings(nodes: int, edges: Array) -> Matrix:
    """Weights 1/(1 + the larger degree) on ``edges`` (e, 2); repeats and loops are ignored."""
    first, second = np.asarray(edges, dtype=np.int32).reshape(-1, 2).T
    linked = sparse.csr_array((first != second, (first, second)), shape=(nodes, nodes))
    linked = linked + linked.T
    linked.eliminate_zeros()
    linked.sort_indices()
    degrees = np.diff(linked.indptr)
    larger = np.maximum(np.repeat(degrees, degrees), degrees[linked.indices])
    return sparse.csr_array((1 / (1 + larger), linked.indices, linked.indptr), shape=linked.shape)
