"""A communication graph with its mixing weights, stored sparsely."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from .costs import EdgeCosts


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
