"""A linear change of variables x = Pu, shared by all nodes and all outputs."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from .kernels.records import DIAGONAL, FULL, IDENTITY, Map


def _none() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Variables:
    """coefficients = T u_w, and intercept = s · u_b − shift · coefficients.

    T and s are the diagonal ``scale`` (width,), or make up ``factor`` (width, width). The shift
    (features,) centres the data without touching it. With neither, u is x. Vectors are flat.
    """

    scale: Array = field(default_factory=_none)
    shift: Array = field(default_factory=_none)
    factor: Array = field(default_factory=_none)

    @property
    def kind(self) -> int:
        return FULL if self.factor.size else DIAGONAL if self.scale.size else IDENTITY

    def _rows(self, vector: Array) -> Array:
        return vector.reshape(-1, len(self.scale) or len(self.factor))

    def to_point(self, u: Array) -> Array:
        """Pu."""
        if self.kind == IDENTITY:
            return u.copy()
        x = self._rows(u) @ self.factor.T if self.kind == FULL else self._rows(u) * self.scale
        if self.shift.size:
            x[:, -1] -= x[:, :-1] @ self.shift
        return x.ravel()

    def from_point(self, x: Array) -> Array:
        """P⁻¹x."""
        if self.kind == IDENTITY:
            return x.copy()
        u = self._rows(x).copy()
        if self.shift.size:
            u[:, -1] += u[:, :-1] @ self.shift
        if self.kind == DIAGONAL:
            return (u / self.scale).ravel()
        return np.linalg.solve(self.factor, u.T).T.ravel()

    def pull_back(self, gradient: Array) -> Array:
        """Pᵀg: the gradient with respect to u."""
        if self.kind == IDENTITY:
            return gradient.copy()
        g = self._rows(gradient).copy()
        if self.shift.size:
            g[:, :-1] -= g[:, -1:] * self.shift
        return (g @ self.factor if self.kind == FULL else g * self.scale).ravel()

    def for_kernel(self) -> Map:
        matrix = np.empty((0, 0))
        if self.kind == FULL:
            matrix = self.factor.copy()
            if self.shift.size:
                matrix[-1] -= self.shift @ matrix[:-1]
        return Map(self.kind, self.scale, self.shift, matrix)
