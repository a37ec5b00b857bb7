"""A node's smoothness L in the variables u, which sets the size of explicit steps.

``curvature`` (rows,) bounds the loss's second derivative on each of this rank's rows.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from . import moments
from .kernels.records import DIAGONAL, FULL
from .linear import LinearProblem
from .variables import Variables


def smoothness(
    problem: LinearProblem, variables: Variables, curvature: Array, batch: int = 0
) -> float:
    """This node's L in the variables u; with a batch, the expected L of one. Local."""

    def times(u: Array) -> Array:
        x = variables.to_point(u)
        w, bias = x[: problem.features], x[problem.features :].sum()
        slopes = problem.weight * curvature * (problem.data @ w + bias)
        product = np.append(slopes @ problem.data + problem.penalty_bound * w, slopes.sum())
        return variables.pull_back(product[: problem.width])

    whole = largest_eigenvalue(times, problem.width)
    if not 0 < batch < problem.rows:
        return whole
    worst_row = (
        problem.weight * problem.rows * (curvature * _row_norms(problem, variables)).max(initial=0)
    )
    return whole + float(worst_row) / batch


def coupled_smoothness(problem: LinearProblem, variables: Variables, q: Array) -> float:
    """The same for softmax, from bounds q (rows, classes) on its chances."""
    totals = q.sum(axis=1, keepdims=True)

    def times(u: Array) -> Array:
        x = variables.to_point(u)
        scores = problem.scores(x)
        product = problem.weighted_rows(q * (totals * scores - (q * scores).sum(axis=1)[:, None]))
        problem.coefficients(product)[:] += problem.penalty_bound * problem.coefficients(x)
        return variables.pull_back(product)

    return largest_eigenvalue(times, len(problem.start))


def largest_eigenvalue(times: Callable[[Array], Array], size: int) -> float:
    """By Lanczos' recurrence, which needs three vectors however wide the data is."""
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside, largest = np.zeros(size), [], [0.0], 0.0
    for _ in range(200):
        following = times(vector) - beside[-1] * previous
        diagonal.append(float(vector @ following))
        following -= diagonal[-1] * vector
        norm = float(np.linalg.norm(following))
        if not np.isfinite(norm):
            return np.inf
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:], -1))
        largest = float(values[-1])
        if norm * abs(vectors[-1, -1]) <= 1e-7 * largest:
            break
        beside.append(norm)
        previous, vector = vector, following / norm
    return largest


def _row_norms(problem: LinearProblem, variables: Variables) -> Array:
    """‖Pᵀ row‖² for each row, with its 1 for the intercept."""
    features = problem.features
    centre = variables.shift if variables.shift.size else np.zeros(features)
    if variables.kind == FULL:
        norms = np.empty(problem.rows)
        for span, slab in moments.centred_slabs(problem.data, centre, problem.width):
            norms[span] = ((slab @ variables.factor) ** 2).sum(axis=1)
        return norms
    scale = variables.scale if variables.kind == DIAGONAL else np.ones(problem.width)
    return (
        moments.row_squares(problem.data, scale[:features], centre) + (scale[features:] ** 2).sum()
    )
