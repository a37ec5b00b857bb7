"""The exponential and the logarithm, in forms that are quick across many rows."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...arrays import Array
from ...parallel.compiler import kernel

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
def sum_of_log1p(values: Array, weights: Array, count: int) -> float:
    """Σ weight · log(1 + value) over the first ``count``. One logarithm serves many rows."""
    total = excess = 0.0  # of the product over 1, which would drown small values
    for r in range(count):
        if weights[r] != 1.0:
            total += weights[r] * math.log1p(values[r])
            continue
        excess = excess * (1.0 + values[r]) + values[r]
        if excess > 1e200:
            total, excess = total + math.log1p(excess), 0.0
    return total + math.log1p(excess)
