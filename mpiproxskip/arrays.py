"""Array types and helpers shared by the whole package."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a C-ordered 2-d array, or a SciPy CSR array


def norm(values: Array) -> float:
    """With the same bits on every processor, which BLAS does not promise."""
    return math.sqrt(np.square(values, dtype=float).sum())


def ordered_bits(values: Array) -> Array:
    """Unsigned integers in the order of the float64 values."""
    bits = (values + 0.0).view(np.uint64)  # −0.0 becomes 0.0
    return np.where(bits >> np.uint64(63), ~bits, bits | np.uint64(2**63))
