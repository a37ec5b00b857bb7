"""The two eigenvalues of a mixing matrix that its methods depend on."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Matrix
from .graph import Graph

DENSE_NODES = 200
NARROW_GAP = 0.05  # that of a ring of 16
SHARE_WON = 0.7  # by accelerated runs, of the rounds that the root of a wider gap promises


@dataclass(frozen=True)
class Spectrum:
    gap: float  # ρ = 1 − λ₂
    smallest: float  # λ_min

    @classmethod
    def rounded(cls, gap: float, largest: float) -> "Spectrum":
        """From those of I − W, so that exact values such as the complete graph's come out exact."""
        return cls(float(f"{gap:.13g}"), round(1 - float(largest), 13) + 0.0)

    @property
    def least_chi(self) -> float:
        """The smallest χ for which I − (I − W)/(2χ) is positive semidefinite."""
        return (1 - self.smallest) / 2

    @property
    def sluggishness(self) -> float:
        """How many times narrower the gap is than any that needs no special care."""
        return max(NARROW_GAP / self.gap, 1.0)


EXACT_AVERAGING = Spectrum(gap=1.0, smallest=0.0)


def spectrum_of(graph: Graph) -> Spectrum:
    if graph.nodes == 1:
        return EXACT_AVERAGING
    laplacian = graph.laplacian()
    if graph.nodes <= DENSE_NODES:
        values = np.linalg.eigvalsh(laplacian.toarray())
        gap, largest = values[1], values[-1]
    else:
        gap, largest = _sparse_extremes(laplacian)
    return Spectrum.rounded(gap, largest)


def _sparse_extremes(laplacian: Matrix) -> tuple[float, float]:
    """The second smallest and the largest eigenvalue.

    Lanczos is quick on well-connected graphs. On the others it is slow, but those are the ones
    that factorise with little fill, which shift-and-invert needs.
    """
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal(laplacian.shape[0])
    common = {"v0": start, "return_eigenvectors": False}
    lanczos = {"k": 1, "ncv": 30, "maxiter": 60, "tol": 1e-6, **common}
    deflated = LinearOperator(laplacian.shape, lambda v: laplacian @ v + 2 * v.mean(), dtype=float)
    if laplacian.nnz > 1e7:
        lanczos["tol"] = 1e-3  # each product takes long, and the eigenvalues lie close together
    try:
        gap = eigsh(deflated, which="SA", **lanczos)[0]
    except ArpackNoConvergence:
        gap = eigsh(laplacian.tocsc(), k=2, sigma=-1e-10, **common).max()
    try:
        largest = eigsh(laplacian, which="LA", **lanczos)[0]
    except ArpackNoConvergence:
        above = 2 * laplacian.diagonal().max() + 1e-9
        largest = eigsh(laplacian.tocsc(), k=1, sigma=above, tol=1e-6, **common)[0]
    return gap, largest
