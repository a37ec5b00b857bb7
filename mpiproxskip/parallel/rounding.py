"""Collectives in fewer bits, for numbers that need not be exact so long as all ranks agree."""

import numpy as np

from ..arrays import Array
from .group import Group

# The upper half of a float32 keeps its range, and float16 keeps three more bits.
_FORMATS = (np.uint16, np.float16, np.float32, np.float64)


def rough_sum_on_root(group: Group, values: Array) -> Array:
    """As ``Group.sum_on_root``, in float32 unless that lacks the range."""
    sizes = np.abs(values[values != 0])
    fits = sizes.max(initial=1) < 1e34 and sizes.min(initial=1) > 1e-37
    kind = np.float64 if group.max(np.int8(not fits)) else np.float32
    return group.sum_on_root(values.astype(kind)).astype(float)


def rough_copy_from_root(group: Group, values: Array, rtol: float, atol: float = 0.0) -> Array:
    """Rank 0's values, in the narrowest format that keeps them that close."""
    choice = np.zeros(1, np.int8)
    if group.is_root:
        close = (np.allclose(_read(_write(values, kind)), values, rtol, atol) for kind in _FORMATS)
        choice[0] = next((index for index, fits in enumerate(close) if fits), -1)
    kind = _FORMATS[group.copy_from_root(choice)[0]]
    message = _write(values, kind)
    group.copy_from_root(message.view(np.uint8))  # not every MPI knows float16
    return _read(message)


def _write(values: Array, kind: type) -> Array:
    with np.errstate(over="ignore"):
        if kind is np.uint16:
            return ((values.astype(np.float32).view(np.uint32) + 0x8000) >> 16).astype(kind)
        return values.astype(kind)


def _read(message: Array) -> Array:
    if message.dtype == np.uint16:
        message = (message.astype(np.uint32) << 16).view(np.float32)
    return message.astype(float)
