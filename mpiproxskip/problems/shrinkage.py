"""The L1 penalty's prox in the variables u: the w that minimises l1(Pw) + (r/2)‖w − v‖².

It is v − Pᵀσ/r for a subgradient σ, and the point Pw has exact zeros.
"""

import numpy as np

from ..arrays import Array
from .kernels.records import FULL
from .linear import LinearProblem
from .variables import Variables


class Shrinkage:
    """Under a full P the prox is a small lasso, solved from the last signs."""

    def __init__(self, problem: LinearProblem, variables: Variables) -> None:
        self._variables = variables
        self._limits = problem.l1_limits  # of σ
        self.signs = (self._limits == 0).astype(np.int8)
        self._matrix = variables.for_kernel().matrix
        self._factored: dict[int, tuple[bytes, Array, Array]] = {}

    def __call__(self, v: Array, stiffness: float, remember: bool = True) -> tuple[Array, Array]:
        """Pw, and Pᵀσ."""
        variables, limits = self._variables, self._limits
        if variables.kind != FULL:
            scale = np.resize(variables.scale, len(v)) if variables.scale.size else 1.0
            subgradient = np.clip(stiffness * v, -limits * scale, limits * scale)
            free = subgradient != stiffness * v
            w = np.where(free | (limits == 0), v - subgradient / stiffness, 0)
            return variables.to_point(w), subgradient
        signs, width = self.signs if remember else self.signs.copy(), len(self._matrix)
        spans = [slice(at, at + width) for at in range(0, len(v), width)]
        parts = [self._lasso(s.start, stiffness * v[s], limits[s], signs[s]) for s in spans]
        point, subgradient = np.hstack(parts)
        return point / stiffness, subgradient

    def _lasso(self, block: int, v: Array, limits: Array, signs: Array) -> tuple[Array, Array]:
        """For r = 1, by Lawson and Hanson's active sets: σ stays within its limits and improves."""
        pulls, seen = limits * signs, set()
        while True:
            pinned = signs == 0
            basis, inverse = self._factor(block, pinned)
            best = limits * signs
            known = best @ self._matrix
            held = (v - known) @ basis
            best[pinned] = inverse @ held
            beyond = np.flatnonzero(np.abs(best) > limits * (1 + 1e-11))
            if len(beyond):  # go as far as the first limit, whose coefficient leaves zero
                ends = limits[beyond] * np.sign(best[beyond])
                shares = (ends - pulls[beyond]) / (best - pulls)[beyond]
                pulls += max(shares.min(), 0) * (best - pulls)
                signs[beyond[shares.argmin()]] = np.sign(ends[shares.argmin()])
                continue
            pulls, subgradient = best, known + basis @ held
            x = np.where(pinned, 0, self._matrix @ (v - subgradient))
            wrong = x * signs * limits < 0
            if not wrong.any() or signs.tobytes() in seen:  # only rounding leads back
                return x, subgradient
            seen.add(signs.tobytes())
            signs[wrong] = 0

    def _factor(self, block: int, pinned: Array) -> tuple[Array, Array]:
        """Q and R⁻¹ for the pinned coefficients' rows of P."""
        if self._factored.get(block, (None,))[0] != pinned.tobytes():
            basis, triangle = np.linalg.qr(self._matrix[pinned].T)
            self._factored[block] = pinned.tobytes(), basis, np.linalg.inv(triangle)
        return self._factored[block][1:]
