"""L-BFGS's two loops (Nocedal, 1980)."""

from ...arrays import Array
from ...parallel.compiler import kernel
from .products import dot


@kernel
def inverse_times(
    steps: Array,
    changes: Array,
    products: Array,
    count: Array,
    shares: Array,
    curvature: float,
    vector: Array,
) -> None:
    """vector = H⁻¹ vector. The pairs lie in a ring, of which ``count[0]`` have been written."""
    pairs, size = steps.shape
    oldest = max(0, count[0] - pairs)
    for age in range(count[0] - 1, oldest - 1, -1):
        slot = age % pairs
        if products[slot] > 0:
            shares[slot] = dot(steps[slot], vector, size) / products[slot]
            _add(-shares[slot], changes[slot], vector)
    for i in range(size):
        vector[i] /= curvature
    for age in range(oldest, count[0]):
        slot = age % pairs
        if products[slot] > 0:
            back = dot(changes[slot], vector, size) / products[slot]
            _add(shares[slot] - back, steps[slot], vector)


@kernel
def _add(factor: float, values: Array, total: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]
