"""L-BFGS on the mean of the nodes' gradients; with an L1 penalty, within one orthant at a time.

It is no gossip method: every node holds the same point, and each trial costs an all-reduce.
"""

import numpy as np

from ..arrays import Array
from ..options import MethodOptions, flag
from ..problems.quasi_newton import QuasiNewton
from .base import PRECONDITIONING, Algorithm


class LBFGS(Algorithm):
    name = "lbfgs"
    allows, own_options = (PRECONDITIONING,), ("l1",)
    kept = ("point", "gradient", "value", "trial", "search")
    central_topology = "allreduce"

    @classmethod
    def objection(cls, options: MethodOptions, links_change: bool) -> str | None:
        harmless: tuple[str, ...] = (
            "algorithm",
            "precondition",
            "accelerate",
            "as_published",
            "set",
            "seed",
        )
        harmless += ("link", "slow_node")
        if not (others := [name for name in options.given() if name not in harmless]):
            return None
        return (
            f"lbfgs all-reduces exact gradients and finds its own steps. Leave out "
            f"{flag(others[0])}, or use --algorithm proxskip."
        )

    def __init__(self, point: Array, limits: Array, pairs: int) -> None:
        """The L1 penalty is Σ limit · |point|."""
        self.point, self.gradient, self.value = point.copy(), np.zeros_like(point), np.zeros(1)
        self.trial = point.copy()
        self._limits, self._shrinks = limits, bool(limits.any())
        self.search = QuasiNewton(len(point), pairs)

    @property
    def residual(self) -> Array:
        """The smallest subgradient."""
        if not self._shrinks:
            return self.gradient
        at_zero = -np.clip(self.gradient, -self._limits, self._limits)
        away = self._limits * np.sign(self.point)
        return self.gradient + np.where(self.point == 0, at_zero, away)

    def begin(self, value: float, gradient: Array) -> None:
        """Move to ``trial``, where the smooth part has that value and gradient, and propose."""
        self.point[:], self.gradient[:], self.value[0] = self.trial, gradient, value
        self._propose()

    def learn(self, value: float, gradient: Array) -> None:
        """The same, but stay where ``trial`` is no better."""
        step, change = self.trial - self.point, gradient - self.gradient
        rise = value - self.value[0]
        if self._shrinks:
            rise += self._limits @ (np.abs(self.trial) - np.abs(self.point))
            change[step == 0] = 0  # learn the curvature among the coefficients that are free
        if self.search.accepts(step, change, self.residual @ step, rise, value):
            self.begin(value, gradient)
        else:
            self._propose()

    def _propose(self) -> None:
        residual = self.residual
        self.trial[:] = self.point + self.search.step(residual)
        if self._shrinks:
            orthant = np.where(self.point == 0, -residual, self.point)
            self.trial[(np.sign(self.trial) != np.sign(orthant)) & (self._limits > 0)] = 0
