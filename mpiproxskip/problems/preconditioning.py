"""The shared change of variables x = Pu, with PᵀHP = I for a pooled curvature H.

Any P will do, provided that all nodes use the same. So H is added up in float32, rank 0
answers in 16 bits, and only where that does not resolve H is it done again in float64.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..arrays import Array, norm
from ..parallel.effort import set_aside
from ..parallel.group import Group
from . import moments
from .linear import LinearProblem
from .variables import Variables

MOST_ROUGH_STRETCH = 1500.0  # ‖P‖ for a unit diagonal, beyond which float32 cannot resolve H
LEAST_ROUGH_VARIANCE = 1e-4  # over the mean square, likewise
MOST_SHIFT_STRETCH = 1e3  # or it would magnify rounding
STANDS_OUT = 4.0  # times the typical curvature
CONSTANT = 1e-10  # a deviation this small beside the mean is rounding error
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
    earlier: Variables | None = None,
) -> Variables:
    """Collective. With ``exact``, P is that of the formula, to the last bits.

    ``curvature`` is the loss's second derivative on each of this rank's rows, or a bound on it.
    For the kind ``coupled`` it is softmax's chances, or a bound on them, (rows, classes).
    If scores are of size ``score_size``, the L1 penalty is counted as a curvature too.
    More ``evenness`` scales more of a very wide model's columns alike. An ``earlier`` change saves
    finding a centre.
    """
    if kind == "none":
        return problem.plain_variables
    curvature = np.maximum(curvature, LEAST_CURVATURE)
    weights = curvature if curvature.ndim == 1 else (curvature * _others(curvature)).sum(axis=1)
    weights = weights * (problem.weight / group.size)
    is_known = earlier is not None and earlier.shift.size
    centre = earlier.shift if earlier and is_known else np.zeros(problem.features)
    if score_size or not (is_known or kind == "diagonal"):
        centre = _centre(group, problem, weights)
    floor = problem.penalty_bound
    if score_size:  # l1 over the coefficient that would move the scores that far
        squares = moments.column_squares(problem.data, weights, centre)
        sums = group.sum(np.append(squares, weights.sum()))
        floor += problem.l1 * problem.unit * np.sqrt(sums[:-1] / sums[-1]) / score_size
    if kind == "diagonal":
        found = None if exact else _rough_scales(group, problem, weights, centre, floor, evenness)
        return found or _precise_scales(group, problem, weights, floor, 0 if exact else evenness)
    floor = np.append(floor, np.zeros(problem.width - problem.features))

    def gram() -> Array:
        if kind == "coupled":
            return _coupled_gram(problem, centre, curvature * (problem.weight / group.size) ** 0.5)
        slabs = _weighted_rows(problem, centre, weights)
        return sum((rows.T @ rows for rows in slabs), np.zeros((problem.width, problem.width)))

    factor, collinear = None if exact else _rough_factor(group, gram(), floor), np.empty(0, int)
    if factor is None:
        centre = _centre(group, problem, weights) if earlier else centre
        floor[: len(centre)] = np.maximum(floor[: len(centre)], exact * (CONSTANT * centre) ** 2)
        if kind == "coupled":
            spectrum = _spectrum_of_gram(group, gram(), floor)
        else:
            spectrum = _spectrum_of_rows(group, _weighted_rows(problem, centre, weights), floor)
        factor, collinear = _precise_factor(group, *spectrum)
    return Variables(
        shift=centre if problem.options.intercept else np.empty(0),
        factor=_from_contrasts(factor, floor) if kind == "coupled" else factor,
        collinear=np.unique(collinear % problem.width),
    )


def _centre(group: Group, problem: LinearProblem, weights: Array) -> Array:
    """About the weighted mean, the intercept parts from the coefficients in H."""
    if not problem.options.intercept:
        return np.zeros(problem.features)
    sums = group.sum(np.append(weights @ problem.data, weights.sum()))
    return sums[:-1] / sums[-1]


def _rough_sum(group: Group, values: Array) -> Array:
    """On rank 0, in float32; with a NaN if that lacks the range."""
    sizes = np.abs(values[values != 0])
    fits = sizes.max(initial=1) < 1e34 and sizes.min(initial=1) > 1e-37
    return group.reduce((values if fits else values * np.nan).astype(np.float32)).astype(float)


def _scales(
    problem: LinearProblem, squares: Array, mass: float, floor: Array, evenness: float
) -> Array:
    diagonal = np.append(squares + floor, mass)[: problem.width]
    if evenness:
        diagonal = np.maximum(diagonal, _common_level(problem, squares, evenness))
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _precise_scales(
    group: Group, problem: LinearProblem, weights: Array, floor: Array, evenness: float
) -> Variables:
    centre = _centre(group, problem, weights)
    sums = group.sum(
        np.append(moments.column_squares(problem.data, weights, centre), weights.sum())
    )
    floor = floor if evenness else np.maximum(floor, (CONSTANT * centre) ** 2)
    scale = _scales(problem, sums[:-1], sums[-1], floor, evenness)
    return Variables(scale, centre if problem.options.intercept else np.empty(0))


def _rough_scales(
    group: Group, problem: LinearProblem, weights: Array, near: Array, floor: Array, evenness: float
) -> Variables | None:
    """From sums about a centre ``near`` the true one, if it is near enough."""
    features, moved = problem.features, problem.features * problem.options.intercept
    offsets = (weights @ problem.data - weights.sum() * near)[:moved]
    own = [moments.column_squares(problem.data, weights, near), offsets, [weights.sum()]]
    squares, offsets, (mass,) = np.split(_rough_sum(group, np.concatenate(own)), [features, -1])
    answer = np.zeros(1 + problem.width + moved, np.uint16)
    scale_bits, moves = answer[1 : 1 + problem.width], answer[1 + problem.width :].view(np.float16)

    def scale() -> Array:  # a float64's exponent, and five bits more
        return (scale_bits.astype(np.uint64) << np.uint64(47)).view(float)

    if group.is_root:
        spread = squares - (offsets**2 / mass if moved else 0)
        wanted = _scales(problem, np.maximum(spread, 0), mass, floor, evenness)
        scale_bits[:] = (wanted.view(np.uint64) + np.uint64(2**46)) >> np.uint64(47)
        moves[:] = offsets / mass * scale()[:moved] / scale()[-1]  # in standard deviations
        resolved = (spread + floor >= LEAST_ROUGH_VARIANCE * squares).all()
        # A rounded centre leads out of the rows' span, which a weak penalty is slow to undo.
        rows = problem.shard.total_rows
        strays = moved > rows and not (spread / floor).sum() < rows
        answer[0] = resolved and np.isfinite(moves).all() and not strays
    if not group.copy_from_root(answer)[0]:
        return None
    return Variables(scale(), near[:moved] + moves * (scale()[-1] / scale()[:moved]))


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
    with set_aside():
        from scipy.linalg import helmert

    return helmert(classes, full=True)


def _rough_factor(group: Group, own: Array, floor: Array) -> Array | None:
    """A triangular P for H = Σ own + diag(floor), if float32 resolves H. Only triangles travel."""
    size, upper, factor = len(own), np.triu_indices(len(own)), np.zeros_like(own)
    factor[upper] = _rough_sum(group, own[upper])
    answer = np.zeros(1 + size + len(upper[0]), np.int16)  # first, how many parts P needs
    powers, first_part = answer[1 : 1 + size], answer[1 + size :].view(np.float16)
    rest: Array = np.zeros(len(first_part))
    if group.is_root and np.isfinite(factor).all():
        gram, scale = _with_unit_diagonal(factor + np.diag(np.resize(floor, size)))
        with suppress(np.linalg.LinAlgError):
            rest = np.linalg.inv(np.linalg.cholesky(gram, upper=True))[upper]
        if 0 < (stretch := norm(rest)) <= MOST_ROUGH_STRETCH:
            powers[:], first_part[:] = np.log2(scale).round(), rest
            answer[0] = 2 - np.allclose(first_part, rest, 0.2 / stretch, 0.2 / stretch / size)
            rest -= first_part
    if not group.copy_from_root(answer)[0]:
        return None
    factor[upper] = first_part
    if answer[0] == 2:
        factor[upper] += group.copy_from_root((rest * 2**11).astype(np.float16)) / np.float64(2**11)
    return np.ldexp(factor, powers[:, None])


def _with_unit_diagonal(upper: Array) -> tuple[Array, Array]:
    """The symmetric matrix with its diagonal scaled to about 1, and the scales: powers of two."""
    gram, diagonal = upper + np.triu(upper, 1).T, upper.diagonal()
    scale = 2.0 ** -np.round(np.log2(np.where(diagonal > 0, diagonal, 1.0)) / 2)
    return gram * scale * scale[:, None], scale


def _spectrum_of_gram(group: Group, own: Array, floor: Array) -> tuple[Array, Array, Array]:
    """On rank 0: scales, and the singular values and vectors of H's root under them."""
    upper, gram = np.triu_indices(len(own)), np.zeros_like(own)
    gram[upper] = group.reduce(own[upper])
    gram, scale = _with_unit_diagonal(gram + np.diag(np.resize(floor, len(own))))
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
    root = unpacked(group.reduce(root[upper], lambda *two: stacked(*map(unpacked, two))[upper]))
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
    loose = (vectors[flat] ** 2).sum(axis=0) > 1e-6
    answer = np.append((np.linalg.inv(triangle) * scale[:, None])[upper], loose)
    factor[upper], loose = np.split(group.copy_from_root(answer), [-len(scale)])
    return factor, np.flatnonzero(loose)
