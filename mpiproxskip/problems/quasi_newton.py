"""L-BFGS steps, one evaluation each, so that a run can pause after any of them."""

import math
from functools import partial

import numpy as np

from ..arrays import Array
from ..parallel.compiler import machine_code
from .kernels.recursion import inverse_times


class QuasiNewton:
    """Remembers the curvature met along the last steps. A step that fails shortens the next."""

    def __init__(self, size: int, pairs: int, curvature: float = 1.0) -> None:
        """``curvature`` is assumed until some is met."""
        self._steps, self._changes = np.zeros((2, pairs, size))
        self._products = np.zeros(pairs)  # step · change
        self._count = np.zeros(1, np.int64)
        self._reach = np.array([math.inf])  # the longest step
        self._curvature = np.array([curvature], float)
        bound = (self._steps, self._changes, self._products, self._count, np.zeros(pairs))
        self._inverse = partial(machine_code(inverse_times, *bound, 1.0, self._reach), *bound)

    def step(self, gradient: Array) -> Array:
        step = -gradient
        self._inverse(self._curvature[0].item(), step)
        length = math.sqrt(step @ step)
        if length > self._reach[0]:
            step *= self._reach[0] / length
        return step

    def accepts(self, step: Array, change: Array, slope: float, rise: float, size: float) -> bool:
        """Learn from a step, and say whether it went downhill.

        The gradient changed by ``change``, and the function, of about that ``size``, by ``rise``.
        ``slope`` is the first gradient times the step.
        """
        product = float(step @ change)
        if 1e-250 < product < math.inf:
            slot = self._count[0] % len(self._products)
            self._steps[slot], self._changes[slot], self._products[slot] = step, change, product
            self._curvature[0] = change @ change / product
            self._count[0] += 1
        # Near the optimum the rise is lost in rounding, and the slopes at both ends tell it better.
        downhill = slope + product / 2 <= 0 if abs(rise) <= 1e-8 * size else rise < 0
        if downhill or (slope + product <= 0 < product):
            self._reach[0] = min(4 * self._reach[0], 1e300)
            return True
        # The least of the parabola that fits, within bounds.
        share = slope / (2 * (slope - rise)) if slope < 0 < rise < math.inf else 0.1
        self._reach[0] = max(math.sqrt(step @ step) * min(max(share, 0.1), 0.5), 1e-150)
        return False

    def state(self) -> dict[str, Array]:
        names = ("steps", "changes", "products", "count", "reach", "curvature")
        return {name: getattr(self, f"_{name}") for name in names}
