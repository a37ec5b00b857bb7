"""The shared change of variables x = Pu, with PᵀHP = I for a pooled curvature H.

Any P will do, provided that all nodes use the same. So it travels in no more bits than it needs.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..arrays import Array, norm
from ..parallel.group import Group
from ..parallel.rounding import rough_copy_from_root, rough_sum_on_root
from . import moments
from .linear import LinearProblem
from .variables import Variables

MOST_ROUGH_STRETCH = 1500.0  # ‖P‖ for a unit diagonal, beyond which float32 cannot resolve H
MOST_SHIFT_STRETCH = 1e3  # or it would magnify rounding
STANDS_OUT = 4.0  # times the typical curvature
COLLINEAR = 1e-12  # a singular value, for columns of length 1
LEAST_CURVATURE = 1e-25  # of a row
WIDEST_FULL_FOR_NEWTON = 1000


def kind_for_newton(problem: LinearProblem) -> str:
    """Of the change of variables in which to solve with the Hessian."""
    return "full" if problem.width <= WIDEST_FULL_FOR_NEWTON and not problem.l1 else "diagonal"


def change_of_variables(
    group: Group,
    problem: LinearProblem,
    kind: str,
    curvature: Array,
    exact: bool = False,
    score_size: float = 0.0,
    evenness: float = 1.0,
) -> Variables:
    """Collective. With ``exact``, P is that of the formula, to the last bits.

    ``curvature`` is the loss's second derivative on each of this rank's rows, or a bound on it.
    For the kind ``coupled`` it is softmax's chances, or a bound on them, (rows, classes).
    If scores are of size ``score_size``, the L1 penalty is counted as a curvature too.
    More ``evenness`` scales more of a very wide model's columns alike.
    """
    if kind == "none":
        return problem.plain_variables
    curvature = np.maximum(curvature, LEAST_CURVATURE)
    weights = curvature if curvature.ndim == 1 else (curvature * _others(curvature)).sum(axis=1)
    weights = weights * (problem.weight / group.size)
    centre, mass = np.zeros(problem.features), np.empty(0)
    if problem.options.intercept:
        # About the weighted mean, the intercept parts from the coefficients in H.
        sums = _pooled(group, np.append(weights @ problem.data, weights.sum()), exact)
        mass = sums[-1:] if group.is_root else np.ones(1)
        centre = rough_copy_from_root(group, sums[:-1] / mass, 0 if exact else 1e-7)
    shift = centre if problem.options.intercept else np.empty(0)
    # Unless ``recentred`` has zeroed it, a constant column's variance is rounding error.
    floor = np.maximum(problem.penalty_bound, exact * (1e-10 * centre) ** 2)
    if score_size:  # l1 over the coefficient that would move the scores that far
        squares = moments.column_squares(problem.data, weights, centre)
        sums = group.sum(np.append(squares, weights.sum()))
        floor += problem.l1 * problem.unit * np.sqrt(sums[:-1] / sums[-1]) / score_size
    if kind == "diagonal":
        squares = _pooled(group, moments.column_squares(problem.data, weights, centre), exact)
        diagonal = np.append(squares + floor, mass)
        if group.is_root and not exact:
            diagonal = np.maximum(diagonal, _common_level(problem, squares, evenness))
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        return Variables(rough_copy_from_root(group, scale, 0 if exact else 2**-8), shift)
    floor = np.append(floor, np.zeros(len(mass)))
    slabs = partial(_weighted_rows, problem, centre, weights)
    if kind == "coupled":
        own = _coupled_gram(problem, centre, curvature * (problem.weight / group.size) ** 0.5)
        spectrum = partial(_spectrum_of_gram, group, own, np.resize(floor, len(own)))
    else:
        own = sum((rows.T @ rows for rows in slabs()), np.zeros((problem.width, problem.width)))
        spectrum = partial(_spectrum_of_rows, group, slabs(), floor)
    collinear = np.empty(0, int)
    factor = None if exact else _rough_factor(group, own, np.resize(floor, len(own)))
    if factor is None:
        factor, collinear = _precise_factor(group, *spectrum())
    if kind == "coupled":
        factor = _from_contrasts(factor, floor)
    return Variables(shift=shift, factor=factor, collinear=np.unique(collinear % problem.width))


def _pooled(group: Group, own: Array, exact: bool) -> Array:
    return group.sum_on_root(own) if exact else rough_sum_on_root(group, own)


def _common_level(problem: LinearProblem, squares: Array, evenness: float) -> Array:
    """With more features than rows, the curvature below which columns are all scaled alike.

    Most directions then have the penalty's curvature alone, and unequal scales would steer the
    iterates into them. Only a column that stands out from the rows' typical eigenvalue gains.
    """
    rows, units = problem.shard.total_rows, problem.unit**2
    if problem.features <= rows or not problem.l2:
        return np.zeros(problem.width)
    typical = np.inf
    for _ in range(50):
        typical = np.minimum(squares / units, typical).sum() / rows
    excess = problem.features / rows
    penalty = problem.l2 * min(excess, 8) ** 2 * (evenness if excess > 2 else 1)
    return STANDS_OUT * np.append((typical + penalty) * units, penalty)[: problem.width]


def _others(chances: Array) -> Array:
    """The sum over the other classes, which 1 − p would lose to rounding."""
    return chances @ (1 - np.eye(chances.shape[1]))


def _weighted_rows(problem: LinearProblem, centre: Array, weights: Array) -> Iterator[Array]:
    for span, rows in moments.centred_slabs(problem.data, centre, problem.width):
        rows *= np.sqrt(weights[span, None])
        yield rows


def _coupled_gram(problem: LinearProblem, centre: Array, chances: Array) -> Array:
    """In a row's scores, softmax's Hessian is the sum over pairs of p_j p_l (e_j − e_l)².

    It is flat along a shift of all classes, so only its part in their contrasts is returned.
    """
    classes, width = problem.outputs, problem.width
    gram, own = np.zeros((classes, width, classes, width)), np.zeros((classes, width, width))
    for span, rows in moments.centred_slabs(problem.data, centre, width, classes):
        spread = (chances[span, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        gram -= (spread.T @ spread).reshape(gram.shape)
        for c, weights in enumerate((chances[span] * _others(chances[span])).T):
            own[c] += (rows.T * weights) @ rows
    gram[range(classes), :, range(classes), :] = own
    contrasts = _class_basis(classes)[1:]
    gram = np.einsum("ac,cidj,bd->aibj", contrasts, gram, contrasts, optimize=True)
    return gram.reshape((classes - 1) * width, -1)


def _from_contrasts(factor: Array, floor: Array) -> Array:
    """Add the shift of all classes, in which only the penalty has any curvature."""
    width = len(floor)
    classes = len(factor) // width + 1
    usual = np.abs(factor.diagonal()).reshape(-1, width).min(axis=0)
    stretch = np.minimum(1 / np.sqrt(np.maximum(floor, 1e-300)), MOST_SHIFT_STRETCH * usual)
    blocks = np.pad(factor, (width, 0))
    blocks[range(width), range(width)] = np.where(floor > 0, stretch, usual)
    return (_class_basis(classes).T @ blocks.reshape(classes, -1)).reshape(classes * width, -1)


def _class_basis(classes: int) -> Array:
    """Orthonormal rows: the shift of all classes, and then their contrasts."""
    from scipy.linalg import helmert

    return helmert(classes, full=True)


def _rough_factor(group: Group, own: Array, floor: Array) -> Array | None:
    """A triangular P for H = Σ own + diag(floor), if float32 resolves H. Only triangles travel."""
    upper, factor = np.triu_indices(len(own)), np.zeros_like(own)
    factor[upper] = rough_sum_on_root(group, own[upper])
    scale, stretch = np.ones(len(own)), np.inf
    if group.is_root:
        gram, scale = _with_unit_diagonal(factor + np.diag(floor))
        try:
            factor = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
            stretch = norm(factor)
        except np.linalg.LinAlgError:
            pass
    if not group.agree(stretch)[0] <= MOST_ROUGH_STRETCH:
        return None
    rtol = 0.2 / stretch
    factor[upper] = rough_copy_from_root(group, factor[upper], rtol, rtol / len(own))
    return np.triu(factor) * rough_copy_from_root(group, scale, 0)[:, None]


def _with_unit_diagonal(upper: Array) -> tuple[Array, Array]:
    """The symmetric matrix with its diagonal scaled to about 1, and the scales: powers of two."""
    gram, diagonal = upper + np.triu(upper, 1).T, upper.diagonal()
    scale = 2.0 ** -np.round(np.log2(np.where(diagonal > 0, diagonal, 1.0)) / 2)
    return gram * scale * scale[:, None], scale


def _spectrum_of_gram(group: Group, own: Array, floor: Array) -> tuple[Array, Array, Array]:
    """On rank 0: scales, and the singular values and vectors of H's root under them."""
    upper, gram = np.triu_indices(len(own)), np.zeros_like(own)
    gram[upper] = group.sum_on_root(own[upper])
    gram, scale = _with_unit_diagonal(gram + np.diag(floor))
    values, vectors = np.linalg.eigh(gram)
    return scale, np.sqrt(np.where(values > 1e-14 * values[-1], values, 0)), vectors.T


def _spectrum_of_rows(
    group: Group, slabs: Iterator[Array], floor: Array
) -> tuple[Array, Array, Array]:
    """The same by QR, which never squares the rows and so resolves twice the digits."""
    upper = np.triu_indices(len(floor))

    def unpacked(packed: Array) -> Array:
        triangle = np.zeros((len(floor), len(floor)))
        triangle[upper] = packed
        return triangle

    def stacked(first: Array, second: Array) -> Array:
        return np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))

    root = np.diag(np.sqrt(floor) * group.is_root)
    for rows in slabs:
        root = stacked(root, rows)
    root = unpacked(group.fold(root[upper], lambda a, b: stacked(unpacked(a), unpacked(b))[upper]))
    lengths = np.linalg.norm(root, axis=0)
    scale = 1 / np.where(lengths > 0, lengths, 1.0)
    _, values, vectors = np.linalg.svd(root * scale)
    return scale, values, vectors


def _precise_factor(
    group: Group, scale: Array, values: Array, vectors: Array
) -> tuple[Array, Array]:
    """Rank 0's triangular P, and the columns of the flat directions, which are not stretched."""
    flat = values < COLLINEAR
    triangle = np.linalg.qr(np.where(flat, 1.0, values)[:, None] * vectors, mode="r")
    upper, factor = np.triu_indices(len(scale)), np.zeros_like(vectors)
    factor[upper] = group.copy_from_root((np.linalg.inv(triangle) * scale[:, None])[upper])
    return factor, group.broadcast(np.flatnonzero((vectors[flat] ** 2).sum(axis=0) > 1e-6))
