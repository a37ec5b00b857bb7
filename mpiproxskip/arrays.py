"""Array types and helpers shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a C-ordered 2-d array, or a SciPy CSR array


def norm(values: Array) -> float:
    return float(np.linalg.norm(values))
