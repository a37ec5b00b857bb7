"""The L1 penalty's prox in the variables u: the w that minimises l1(Pw) + (r/2)‖w − v‖².

It is v − Pᵀσ/r for a subgradient σ, and the point Pw has exact zeros.
"""

import numpy as np

from ..arrays import Array
from .kernels.records import FULL
from .linear import LinearProblem
from .variables import Variables

MOST_PIVOTS = 200


class Shrinkage:
    """Under a full P the prox is a small lasso, solved by block pivoting from the last signs."""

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
        parts = [self._pivot(s.start, stiffness * v[s], limits[s], signs[s]) for s in spans]
        point, subgradient = np.hstack(parts)
        return point / stiffness, subgradient

    def _pivot(self, block: int, v: Array, limits: Array, signs: Array) -> tuple[Array, Array]:
        """For r = 1. Changes all wrong signs at once while that helps, else only the last."""
        fewest, chances = len(v) + 1, 3
        for _ in range(MOST_PIVOTS):
            pinned = signs == 0
            basis, inverse = self._factor(block, pinned)
            known = (limits * signs) @ self._matrix
            held = (v - known) @ basis
            subgradient = known + basis @ held
            x, pulls = self._matrix @ (v - subgradient), np.zeros(len(v))
            x[pinned], pulls[pinned] = 0, inverse @ held
            wrong = np.flatnonzero((x * signs * limits < 0) | (abs(pulls) > limits * (1 + 1e-11)))
            if not len(wrong):
                break
            fewest, chances = (len(wrong), 3) if len(wrong) < fewest else (fewest, chances - 1)
            wrong = wrong if chances > 0 else wrong[-1:]
            signs[wrong] = np.sign(pulls[wrong])
        return x, subgradient

    def _factor(self, block: int, pinned: Array) -> tuple[Array, Array]:
        """Q and R⁻¹ for the pinned coefficients' rows of P."""
        if self._factored.get(block, (None,))[0] != pinned.tobytes():
            basis, triangle = np.linalg.qr(self._matrix[pinned].T)
            self._factored[block] = pinned.tobytes(), basis, np.linalg.inv(triangle)
        return self._factored[block][1:]
