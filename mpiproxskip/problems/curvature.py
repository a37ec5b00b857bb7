"""Curvature bounds: the change of variables that they suggest, and the smoothness L under it.

``curvature`` (rows,) bounds the loss's second derivative on each of this rank's rows.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..errors import require
from ..options import MethodOptions
from ..parallel.group import Group
from . import moments
from .kernels.records import DIAGONAL, FULL
from .linear import LinearProblem
from .variables import Variables

# The full change sends width²/2 numbers once, and costs 2 · width² operations in every step.
AUTO_FULL_WIDTH = 1000
AUTO_FULL_WIDTH_WITH_BATCHES = 250
MOST_FULL_WIDTH = 5000
NEGLIGIBLE = 1e-13


def choose_kind(problem: LinearProblem, options: MethodOptions) -> str:
    """Resolve ``--precondition auto``, and refuse what cannot work."""
    if options.precondition == "full":
        require(
            not problem.l1,
            "--precondition full mixes coefficients, which --l1 must shrink one by one. Use "
            "--precondition diagonal.",
        )
        require(
            problem.width <= MOST_FULL_WIDTH,
            f"--precondition full is limited to {MOST_FULL_WIDTH:,} features, and this data has "
            f"{problem.features:,}. Use --precondition diagonal.",
        )
    if options.precondition != "auto":
        return options.precondition
    if options.step_size is not None or options.noise_variance:
        return "none"  # both are stated in the problem's own variables
    widest = AUTO_FULL_WIDTH_WITH_BATCHES if options.batch_size else AUTO_FULL_WIDTH
    return "full" if problem.width <= widest and not problem.l1 else "diagonal"


def change_of_variables(
    group: Group, problem: LinearProblem, kind: str, curvature: Array
) -> Variables:
    """P such that PᵀHP = I, or has a unit diagonal, for the pooled bound H. Collective."""
    if kind == "none":
        return problem.plain_variables
    weights = curvature * (problem.weight / group.size)
    centre, shift, intercept_scale = np.zeros(problem.features), np.empty(0), np.empty(0)
    if problem.options.intercept:
        # About the weighted mean, the intercept parts from the coefficients in H.
        sums = group.sum(np.append(weights @ problem.data, weights.sum()))
        centre = shift = sums[:-1] / sums[-1]
        intercept_scale = 1 / np.sqrt(sums[-1:])
    floor = least_curvature(problem, centre)
    if kind == "diagonal":
        diagonal = group.sum(moments.column_squares(problem.data, weights, centre)) + floor
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        return Variables(np.append(scale, intercept_scale), shift)
    own = moments.gram(problem.data, weights, centre)
    factor = np.zeros((problem.width, problem.width))
    factor[: problem.features, : problem.features] = shared_inverse_root(group, own, floor)
    factor[problem.features :, problem.features :] = intercept_scale
    return Variables(shift=shift, factor=factor)


def least_curvature(problem: LinearProblem, centre: Array) -> Array:
    # A constant column's variance is rounding error, which must not be scaled up.
    return np.maximum(problem.penalty_bound, (1e-10 * centre) ** 2)


def shared_inverse_root(group: Group, own: Array, diagonal: Array) -> Array:
    """For H = Σ own + diag(diagonal). Rank 0 factors it, and only triangles travel. Collective."""
    upper, matrix = np.triu_indices(len(own)), np.zeros_like(own)
    packed = group.sum_on_root(own[upper])
    if group.is_root:
        matrix[upper] = packed
        packed = _inverse_root(matrix + np.diag(diagonal))[upper]
    matrix[upper] = group.copy_from_root(packed)
    return matrix


def _inverse_root(upper: Array) -> Array:
    """A triangular T with TᵀHT = I, from H's upper triangle. Flat directions are not stretched."""
    size = np.sqrt(np.where(upper.diagonal() > 0, upper.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(upper / size / size[:, None], UPLO="U")
    values[values < NEGLIGIBLE * max(values[-1], 1)] = 1.0
    triangle = np.linalg.qr(np.sqrt(values)[:, None] * vectors.T, mode="r")
    return np.linalg.inv(triangle) / size[:, None]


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
    if not batch:
        return whole
    worst_row = problem.weight * problem.rows * (curvature * _row_norms(problem, variables)).max()
    return whole + float(worst_row) / batch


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
        for span, slab in moments.centred_slabs(problem.data, centre):
            norms[span] = ((slab @ variables.factor[:features, :features]) ** 2).sum(axis=1)
        return norms + (variables.factor[features:] ** 2).sum()
    scale = variables.scale if variables.kind == DIAGONAL else np.ones(problem.width)
    return (
        moments.row_squares(problem.data, scale[:features], centre) + (scale[features:] ** 2).sum()
    )
