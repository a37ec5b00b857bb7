"""From scores to the loss and its slope, across rows so that it vectorises."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...arrays import Array
from ...parallel.compiler import kernel
from .records import LOGISTIC, POISSON, SQUARED, Terms

ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a double's lowest bits
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@intrinsic  # type: ignore[untyped-decorator]
def _power_of_two(context: Any, rounded: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(64)
        biased = builder.add(builder.bitcast(arguments[0], integer), integer(1023))
        return builder.bitcast(builder.shl(biased, integer(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@kernel
def exp(t: float) -> float:
    """e^t to a few units in the last place, for |t| <= 700. The C library's does not vectorise."""
    t = 700.0 if t > 700.0 else t
    t = -700.0 if t < -700.0 else t
    rounded = t * 1.4426950408889634 + ROUNDER
    twos = rounded - ROUNDER
    r = (t - twos * LN2_HIGH) - twos * LN2_LOW
    # Taylor's series to degree 13, grouped so that its parts run side by side.
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    top = 1 / 479001600 + r * (1 / 6227020800)
    return (low + r4 * (middle + r4 * (high + r4 * top))) * _power_of_two(rounded)


@kernel
def to_slopes(terms: Terms, scores: Array, count: int) -> None:
    """Replace the first ``count`` rows' scores by the loss's derivatives in them."""
    loss, outputs = terms.loss, len(scores) - 2
    first, labels, scratch = scores[0], scores[outputs], scores[outputs + 1]
    if loss == LOGISTIC:
        for r in range(count):
            sign = 2.0 * labels[r] - 1.0
            first[r] = -sign / (1.0 + exp(sign * first[r]))
    elif loss == SQUARED:
        for r in range(count):
            first[r] -= labels[r]
    elif loss == POISSON:
        for r in range(count):
            score = terms.steepest if first[r] > terms.steepest else first[r]
            first[r] = exp(score) * (1.0 + (first[r] - score)) - labels[r]
    else:
        for r in range(count):
            scratch[r] = first[r]
        for c in range(1, outputs):
            for r in range(count):
                scratch[r] = scores[c, r] if scores[c, r] > scratch[r] else scratch[r]
        for c in range(outputs):
            for r in range(count):
                scores[c, r] = exp(scores[c, r] - scratch[r])
        for r in range(count):
            scratch[r] = first[r]
        for c in range(1, outputs):
            for r in range(count):
                scratch[r] += scores[c, r]
        for r in range(count):
            scratch[r] = 1.0 / scratch[r]
        for c in range(outputs):
            for r in range(count):
                scores[c, r] = scores[c, r] * scratch[r] - (labels[r] == c)


@kernel
def total_loss(terms: Terms, scores: Array, weights: Array, count: int) -> float:
    """Over the first ``count`` rows."""
    loss, outputs = terms.loss, len(scores) - 2
    first, labels, scratch = scores[0], scores[outputs], scores[outputs + 1]
    total, product = 0.0, 1.0
    if loss == SQUARED:
        for r in range(count):
            total += weights[r] * (first[r] - labels[r]) ** 2 / 2
        return total
    if loss == POISSON:
        for r in range(count):
            total += weights[r] * _half_deviance(first[r], labels[r], terms.steepest)
        return total
    if loss == LOGISTIC:
        for r in range(count):
            scratch[r] = 1.0 + exp(-abs(first[r]))
        for r in range(count):
            total += weights[r] * max((1.0 - 2.0 * labels[r]) * first[r], 0.0)
    else:
        for r in range(count):
            top, scratch[r] = first[r], 0.0
            for c in range(1, outputs):
                top = max(top, scores[c, r])
            for c in range(outputs):
                scratch[r] += exp(scores[c, r] - top)
            total += weights[r] * (top - scores[int(labels[r]), r])
    for r in range(count):
        if weights[r] != 1.0:
            total += weights[r] * math.log(scratch[r])
            continue
        product *= scratch[r]  # one logarithm serves many rows
        if product > 1e200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def _half_deviance(score: float, rate: float, steepest: float) -> float:
    beyond = max(score - steepest, 0.0)
    score = min(score, steepest)
    value = mean = exp(score)
    if rate > 0:
        ratio = score - math.log(rate)
        value = rate * (math.expm1(ratio) - ratio)
    return value + beyond * (mean - rate + mean * beyond / 2)
