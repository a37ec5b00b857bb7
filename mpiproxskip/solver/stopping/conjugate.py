"""Conjugate gradients across the ranks."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...parallel.group import Group
from ...problems.variables import Variables

FLAT = 1e-15  # curvature, relative to the largest met


class Approximation(NamedTuple):
    step: Array
    left: float  # the norm in u of target − H · step, in the directions that are free
    measures: Sequence[float]
    flat: Array | None = None  # in the last: a direction without curvature that ended the solve


def solve(
    group: Group,
    hessian: Callable[[Array], Array],
    target: Array,
    variables: Variables,
    restrict: Callable[[Array], Array],
    measure: Callable[[Array, Array], Sequence[float]] = lambda step, remainder: (),
) -> Iterator[Approximation]:
    """Ever better solutions of H · step = target, from zero. Each costs two collectives.

    H is the mean of the ranks' ``hessian``, within the directions that ``restrict`` leaves.
    All ranks get rank 0's ``measure`` of each step and its whole remainder, to decide from.
    """
    step, remainder = np.zeros_like(target), target
    direction, dual = np.zeros_like(step), np.zeros_like(step)  # dual = (PPᵀ)⁻¹ direction
    previous, steepest = np.inf, 0.0
    for _ in range(50 + min(20 * len(step), 5000)):
        free = restrict(remainder)
        pulled = variables.pull_back(free)
        size, *measures = group.agree(pulled @ pulled, *measure(step, remainder))
        yield (found := Approximation(step, size**0.5, measures))
        if not size > 0:
            return
        direction = restrict(variables.to_point(pulled)) + size / previous * direction
        dual = free + size / previous * dual
        own = hessian(direction)
        means = group.sum(np.append(own, [direction @ own, direction @ dual])) / group.size
        product, (curvature, length) = means[:-2], means[-2:]
        if not (length > 0 and curvature > FLAT * steepest * length):
            yield found._replace(flat=direction)
            return
        steepest = max(steepest, curvature / length)
        step = step + size / curvature * direction
        remainder = remainder - size / curvature * product
        previous = size
