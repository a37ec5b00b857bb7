"""A node's gradient, and the steps u −= αg(u) + correction between two rounds in one call."""

import math

from ...arrays import Array
from ...parallel.compiler import kernel, summing_kernel
from ...parallel.kernels.streams import normal, uniform
from ..losses import to_slopes
from . import products
from .records import (
    ANCHORED,
    DIAGONAL,
    DRAWS,
    FULL,
    LOOKED_AHEAD,
    ROW_GRADIENTS,
    Map,
    Rows,
    Sampling,
    Terms,
    Work,
)


@kernel
def descend(
    rows: Rows,
    terms: Terms,
    variables: Map,
    sampling: Sampling,
    work: Work,
    u: Array,
    correction: Array,
    step_size: float,
    steps: int,
) -> None:
    """Take ``steps`` steps. With none, only prepare the next step's gradient.

    The L1 prox of each step is applied at the start of the next, so a round can come between.
    """
    gradient, size = work.gradient, len(u)
    width = size // (len(work.scores) - 2)
    for _ in range(max(steps, 1)):
        if not work.counts[LOOKED_AHEAD]:
            if terms.l1 > 0:
                for at in range(0, size, width):
                    _shrink(terms, variables, step_size, u[at:])
            _gradient(rows, terms, variables, sampling, work, u, False)
            if sampling.noise > 0:
                add_noise(gradient, sampling.noise, sampling.noise_key, work.counts[DRAWS])
            work.counts[DRAWS] += 1
        work.counts[LOOKED_AHEAD] = steps == 0
        if steps > 0:
            for i in range(size):
                u[i] -= step_size * gradient[i] + correction[i]


@kernel
def add_noise(gradient: Array, deviation: float, key: int, draw: int) -> None:
    for i in range(len(gradient)):
        gradient[i] += deviation * normal(key, draw * len(gradient) + i)


@kernel
def evaluate(
    rows: Rows, terms: Terms, variables: Map, sampling: Sampling, work: Work, u: Array
) -> float:
    """The smooth part's value at u. Its gradient is left in ``work``."""
    return _gradient(rows, terms, variables, sampling, work, u, True)


@kernel
def _gradient(
    rows: Rows, terms: Terms, variables: Map, sampling: Sampling, work: Work, u: Array, valued: bool
) -> float:
    point, gradient, size = work.point, work.gradient, len(u)
    width = size // (len(work.scores) - 2)
    mapped = len(variables.matrix) if variables.kind == FULL else width
    for at in range(0, size, mapped):
        _to_point(variables, u[at : at + mapped], point[at:])
    value = _loss_gradient(rows, terms, sampling, work, width, valued)
    for at in range(0, size, width):
        _add_penalties(terms, point[at:], gradient[at:])
        if valued:
            value += _penalties(terms, point[at:])
    for at in range(0, size, mapped):
        _pull_back(variables, gradient[at : at + mapped], point)
    return value


@kernel
def _loss_gradient(
    rows: Rows, terms: Terms, sampling: Sampling, work: Work, width: int, valued: bool
) -> float:
    """The loss's gradient at ``work.point``: on all rows, a batch, or a batch less its anchor."""
    outputs, has_intercept = len(work.scores) - 2, width > rows.features
    size, draw, gradient = len(rows.targets), work.counts[DRAWS], work.gradient
    reduces = sampling.anchor_prob > 0
    moves_anchor = reduces and (
        not work.counts[ANCHORED] or uniform(sampling.anchor_key, draw) < sampling.anchor_prob
    )
    whole = sampling.batch == 0 or moves_anchor
    blocked = whole and len(rows.blocks) > 0
    wanted = size if whole else sampling.batch
    for i in range(len(gradient)):
        gradient[i] = 0.0
    start, block, value = 0, 0, 0.0
    while start < wanted:
        count = min(len(work.picks), wanted - start)
        if whole:
            _pick_in_order(rows, work, start, count)
        else:
            _pick_at_random(rows, work, sampling.batch_key, draw * wanted + start, count)
        for c in range(outputs):
            w = work.point[c * width :]
            bias = w[rows.features] if has_intercept else 0.0
            if blocked:
                products.block_scores(rows.blocks[block], w, bias, work.scores[c])
            else:
                products.row_scores(rows, work.picks, count, w, bias, work.scores[c])
        for r in range(count if len(rows.weights) else 0):
            work.weights[r] = rows.weights[work.picks[r]]
        value += to_slopes(terms.loss, terms.steepest, work.scores, work.weights, count, valued)
        for c in range(outputs if len(rows.weights) else 0):
            for r in range(count):
                work.scores[c, r] *= work.weights[r]
        if reduces:
            _compare_with_anchor(work, count, moves_anchor)
        for c in range(outputs):
            g = gradient[c * width :]
            if blocked:
                products.add_block(rows.blocks[block], work.scores[c], g)
            else:
                products.add_rows(rows, work.picks, count, work.scores[c], g)
            if has_intercept:
                g[rows.features] += products.total(work.scores[c], count)
        start, block = start + count, block + 1
    weight = terms.weight * (size / max(wanted, 1))
    for i in range(len(gradient)):
        gradient[i] *= weight
    if moves_anchor:
        for i in range(len(gradient)):
            work.anchor_gradient[i] = gradient[i]
    elif reduces:
        for i in range(len(gradient)):
            gradient[i] += work.anchor_gradient[i]
    work.counts[ANCHORED] = 1
    work.counts[ROW_GRADIENTS] += wanted
    return weight * value


@kernel
def _pick_in_order(rows: Rows, work: Work, start: int, count: int) -> None:
    labels, targets = work.scores[-2], rows.targets[start:]
    for r in range(count):
        work.picks[r] = start + r
        labels[r] = targets[r]


@kernel
def _pick_at_random(rows: Rows, work: Work, key: int, position: int, count: int) -> None:
    labels = work.scores[-2]
    for r in range(count):
        work.picks[r] = int(uniform(key, position + r) * len(rows.targets))
    for r in range(count):
        labels[r] = rows.targets[work.picks[r]]


@kernel
def _compare_with_anchor(work: Work, count: int, moves_anchor: bool) -> None:
    # A linear model's row gradient is a slope times the row, so the anchor's need no second pass.
    for c in range(len(work.anchor_slopes)):
        for r in range(count):
            if moves_anchor:
                work.anchor_slopes[c, work.picks[r]] = work.scores[c, r]
            else:
                work.scores[c, r] -= work.anchor_slopes[c, work.picks[r]]


@summing_kernel
def _penalties(terms: Terms, w: Array) -> float:
    squares = bounded = 0.0
    for j in range(len(terms.unit)):
        squares += (terms.unit[j] * w[j]) ** 2
    if terms.nonconvex > 0:
        for j in range(len(terms.unit)):
            bounded += 1 - 1 / (1 + (terms.unit[j] * w[j]) ** 2)
    return terms.l2 / 2 * squares + terms.nonconvex * bounded


@kernel
def _add_penalties(terms: Terms, w: Array, gradient: Array) -> None:
    unit = terms.unit
    for j in range(len(unit)):
        gradient[j] += terms.l2 * unit[j] * unit[j] * w[j]
    if terms.nonconvex > 0:
        for j in range(len(unit)):
            v = unit[j] * w[j]
            gradient[j] += 2 * terms.nonconvex * unit[j] * v / ((1 + v * v) * (1 + v * v))


@kernel
def _shrink(terms: Terms, variables: Map, step_size: float, u: Array) -> None:
    for j in range(len(terms.unit)):
        scale = variables.scale[j] if variables.kind == DIAGONAL else 1.0
        excess = abs(u[j]) - step_size * terms.l1 * terms.unit[j] * scale
        u[j] = 0.0 if excess <= 0 else math.copysign(excess, u[j])


@kernel
def _to_point(variables: Map, u: Array, x: Array) -> None:
    width = len(u)
    if variables.kind == FULL:
        for j in range(width):
            x[j] = products.dot(variables.matrix[j], u, width)
    elif variables.kind == DIAGONAL:
        for j in range(width):
            x[j] = variables.scale[j] * u[j]
        x[width - 1] -= products.dot(variables.shift, x, len(variables.shift))
    else:
        for j in range(width):
            x[j] = u[j]


@kernel
def _pull_back(variables: Map, gradient: Array, scratch: Array) -> None:
    """gradient = Pᵀ gradient."""
    width = len(gradient)
    if variables.kind == FULL:
        for j in range(width):
            scratch[j], gradient[j] = gradient[j], 0.0
        for i in range(width):
            row, factor = variables.matrix[i], scratch[i]
            for j in range(width):
                gradient[j] += factor * row[j]
    elif variables.kind == DIAGONAL:
        last = gradient[width - 1]
        for j in range(len(variables.shift)):
            gradient[j] -= variables.shift[j] * last
        for j in range(width):
            gradient[j] *= variables.scale[j]
