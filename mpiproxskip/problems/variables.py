"""A linear change of variables x = Pu, shared by all nodes and all outputs."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from .kernels.records import DIAGONAL, FULL, IDENTITY, Map

_none = partial(np.empty, 0)


@dataclass(frozen=True)
class Variables:
    """coefficients = T u_w, and intercept = s · u_b − shift · coefficients.

    T and s are the diagonal ``scale`` (width,), or make up ``factor``, which acts on each output
    (width, width) or on all at once. The shift (features,) centres the data without touching it.
    With neither, u is x. Vectors are flat.
    """

    scale: Array = field(default_factory=_none)
    shift: Array = field(default_factory=_none)
    factor: Array = field(default_factory=_none)
    collinear: Array = field(default_factory=_none)  # columns that ``factor`` found to be so

    @property
    def kind(self) -> int:
        return FULL if self.factor.size else DIAGONAL if self.scale.size else IDENTITY

    def _times(self, vector: Array, factor: Array, scale: Array) -> Array:
        if self.kind == FULL:
            return (vector.reshape(-1, len(factor)) @ factor).ravel()
        return (vector.reshape(-1, len(scale)) * scale).ravel() if scale.size else vector.copy()

    def _shift_intercepts(self, x: Array, sign: int) -> Array:
        if self.shift.size:
            outputs = x.reshape(-1, len(self.shift) + 1)
            outputs[:, -1] += sign * (outputs[:, :-1] @ self.shift)
        return x

    def to_point(self, u: Array) -> Array:
        """Pu."""
        return self._shift_intercepts(self._times(u, self.factor.T, self.scale), -1)

    def from_point(self, x: Array) -> Array:
        """P⁻¹x."""
        return self._times(self._shift_intercepts(x.copy(), 1), self._inverse.T, 1 / self.scale)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.factor) if self.kind == FULL else self.factor

    def pull_back(self, gradient: Array) -> Array:
        """Pᵀg: the gradient with respect to u."""
        if self.shift.size:
            gradient = gradient.reshape(-1, len(self.shift) + 1).copy()
            gradient[:, :-1] -= gradient[:, -1:] * self.shift
        return self._times(gradient, self.factor, self.scale)

    def push_forward(self, pulled: Array) -> Array:
        """Undoes ``pull_back``."""
        gradient = self._times(pulled, self._inverse, 1 / self.scale)
        if self.shift.size:
            outputs = gradient.reshape(-1, len(self.shift) + 1)
            outputs[:, :-1] += outputs[:, -1:] * self.shift
        return gradient

    def point_from(self, other: "Variables", u: Array) -> Array:
        return self.from_point(other.to_point(u))

    def gradient_from(self, other: "Variables", pulled: Array) -> Array:
        return self.pull_back(other.push_forward(pulled))

    def for_kernel(self) -> Map:
        matrix = np.empty((0, 0))
        if self.kind == FULL:
            matrix = np.ascontiguousarray(self._shift_intercepts(self.factor.T.copy(), -1).T)
        return Map(self.kind, self.scale, self.shift, matrix)
