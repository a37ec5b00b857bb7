"""Between Arrow's arrays and NumPy's. pyarrow's own conversions would import pandas."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..arrays import Array

# Arrow's own allocator reserves a gigabyte of addresses, and keeps what it has freed.
pa.set_memory_pool(pa.system_memory_pool())
release_unused = pa.default_memory_pool().release_unused


def as_numpy(column: Any, kind: type = np.float64, null: float = np.nan) -> Array:
    """A column of numbers of that kind, with ``null`` for its nulls. It may be a view."""
    valid, data = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values: Array = np.frombuffer(data, kind, span.stop)[span]
    if not column.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span], values, null
    )


def strings(cells: Sequence[str]) -> Any:
    encoded = [cell.encode() for cell in cells]
    ends = np.fromiter(map(len, [b"", *encoded]), np.int32).cumsum(dtype=np.int32)
    return strings_in(b"".join(encoded), ends)


def repeated(cell: str, times: int) -> Any:
    return strings_in(
        cell.encode() * times, np.arange(times + 1, dtype=np.int32) * len(cell.encode())
    )


def strings_in(text: Any, ends: Array) -> Any:
    """``ends`` are int32, after a 0."""
    return pa.StringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(text))


def as_numbers(column: Any) -> Array | None:
    """Strings as numbers, if all are plain and finite."""
    try:
        values = as_numpy(column.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None
