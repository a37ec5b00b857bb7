"""Moving data that lies far from zero, such as dates, to where rounding does not drown it."""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from ..parallel.group import Group
from .linear import LinearProblem

FAR = 50  # a column's least size over its range
FIRST_ROWS = 1000  # of rank 0, which rule most columns out
LARGE, FAR_IF_LARGE = 1e6, 2  # times and the like, whose differences matter


def recentred(group: Group, problem: LinearProblem) -> LinearProblem:
    """The same problem on a shifted copy of the data, if any of it needs that. Collective.

    Only the intercepts differ, and ``in_data_units`` restores them. The subtraction is exact,
    so a constant column becomes zero.
    """
    if not problem.options.intercept:
        return problem
    targets = problem.loss.targets
    target_range = _ranges(targets[:, None] * problem.loss.is_quadratic)
    far = _is_far(*np.hstack([_ranges(problem.data[:FIRST_ROWS]), target_range]))
    (count,) = group.agree(far.sum())
    if not count:
        return problem
    suspects = group.copy_from_root(np.resize(np.flatnonzero(far), int(count)))
    columns = problem.data[:, suspects[suspects < problem.features]]
    low, high = np.hstack([_ranges(columns), target_range])[:, : len(suspects)]
    most, least = group.max([high, -low])
    origin = np.zeros(problem.features + 1)
    origin[suspects] = np.where(_is_far(-least, most), most, 0)
    if not origin.any():
        return problem
    moved = copy.copy(problem)
    vars(moved).pop("_blocks", None)
    moved.origin, moved.target_origin = origin[:-1], float(origin[-1])
    moved.data = _minus(problem.data, moved.origin)
    moved.loss = copy.copy(problem.loss)
    moved.loss.targets = targets - origin[-1]
    if (plain := problem.plain_variables).shift.size:
        moved.plain_variables = replace(plain, shift=plain.shift - moved.origin)
    return moved


def _is_far(low: Array, high: Array) -> Array:
    size = np.minimum(np.abs(low), np.abs(high))
    return size > np.where(size > LARGE, FAR_IF_LARGE, FAR) * (high - low)


def _ranges(data: Matrix) -> Array:
    """Each column's least and greatest value; zeros for a sparse one that is not full."""
    if not data.shape[0]:
        return np.repeat([[np.inf], [-np.inf]], data.shape[1], axis=1)
    if not sparse.issparse(data):
        return np.array([data.min(axis=0), data.max(axis=0)])
    ranges = np.zeros((2, data.shape[1]))
    full = np.flatnonzero(np.bincount(data.indices, minlength=data.shape[1]) == data.shape[0])
    if len(full):
        ranges[:, full] = _ranges(data[:, full].toarray())
    return ranges


def _minus(data: Matrix, origin: Array) -> Matrix:
    if not origin.any():
        return data
    if not sparse.issparse(data):
        return data - origin
    values = data.data - origin[data.indices]  # the columns that move are full
    return sparse.csr_array((values, data.indices, data.indptr), shape=data.shape)
