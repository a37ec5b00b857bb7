"""Weighted sums over a shard's rows about a centre, without copying or densifying the shard."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix

ENTRIES_AT_A_TIME = 2**16


def slabs(features: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """The rows in small groups, so that temporaries stay small."""
    rows, width = features.shape
    entries = max(ENTRIES_AT_A_TIME, width)
    step = max(1, entries * rows // max(features.size, 1))
    for start in range(0, rows, step):
        span = slice(start, start + step)
        yield span, features[span]


def column_squares(features: Matrix, weights: Array, centre: Array) -> Array:
    """Σ weight · (row − centre)², by column."""
    total = np.zeros(features.shape[1])
    if not sparse.issparse(features):
        for span, slab in slabs(features):
            total += weights[span] @ (slab - centre) ** 2
        return total
    stored = np.zeros_like(total)
    for span, slab in slabs(features):
        each = np.repeat(weights[span], np.diff(slab.indptr))
        columns = slab.indices.astype(np.intp)
        total += np.bincount(columns, each * (slab.data - centre[columns]) ** 2, len(total))
        stored += np.bincount(columns, each, len(total))
    absent = weights.sum() - stored
    absent[absent < 1e-12 * stored] = 0  # a full column, up to rounding
    return total + absent * centre**2


def row_squares(features: Matrix, scale: Array, centre: Array) -> Array:
    """‖scale · (row − centre)‖², by row."""
    squares = np.zeros(features.shape[0])
    weights = scale**2
    for span, slab in slabs(features):
        if sparse.issparse(slab):
            squares[span] = (slab * slab) @ weights - 2 * slab @ (weights * centre)
            squares[span] += weights @ centre**2
        else:
            squares[span] = (slab - centre) ** 2 @ weights
    return np.maximum(squares, 0)


def centred_slabs(
    features: Matrix, centre: Array, width: int, copies: int = 1
) -> Iterator[tuple[slice, Array]]:
    """Small dense groups of row − centre, filled up to ``width`` with ones; for narrow data."""
    step = max(64, ENTRIES_AT_A_TIME // (width * copies), width * copies // 2)
    for start in range(0, features.shape[0], step):
        span = slice(start, start + step)
        slab = features[span]
        rows = np.ones((slab.shape[0], width))
        values = slab.toarray() if sparse.issparse(slab) else slab
        np.subtract(values, centre, out=rows[:, : len(centre)])
        yield span, rows
