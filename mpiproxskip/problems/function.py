"""A problem given by the user's own Python gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .steps import LocalSteps, Problem


class FunctionProblem(Problem):
    """Unless ``measured``, monitoring leaves the gradient alone: a call may advance a sampler."""

    def __init__(
        self,
        gradient: Callable[[Array], Any],
        objective: Callable[[Array], Any] | None,
        start: Array,
        measured: bool,
    ) -> None:
        self._gradient = gradient
        self._objective = objective
        self._shape = start.shape
        self._measured = measured
        self.start = start.ravel()

    def _argument(self, x: Array) -> Array:
        return x.astype(self.start.dtype).reshape(self._shape)  # a copy, which the user may keep

    def gradient(self, x: Array) -> Array:
        gradient = np.asarray(self._gradient(self._argument(x)))
        if gradient.shape != self._shape or gradient.dtype.kind not in "fiu":
            raise InputError(
                f"gradient(x) returned {gradient.dtype} values of shape {gradient.shape}; it must "
                f"return real numbers in the shape of x0, {self._shape}."
            )
        return gradient.ravel()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value = float(self._objective(self._argument(x))) if self._objective else math.nan
        return value, self.gradient(x).astype(float) if self._measured else np.empty(0)


class FunctionSteps(LocalSteps):
    def __init__(self, problem: FunctionProblem, step_size: float) -> None:
        self._problem = problem
        self._step_size = step_size
        self._looked_ahead = np.zeros(1, bool)
        self.gradient = np.zeros_like(problem.start)

    def bind(self, u: Array, correction: Array) -> Callable[[int], None]:
        self._u, self._correction = u, correction
        return self._take

    def _take(self, steps: int) -> None:
        for _ in range(steps):
            self._u -= self._step_size * self.look_ahead() + self._correction
            self._looked_ahead[0] = False

    def look_ahead(self) -> Array:
        if not self._looked_ahead[0]:
            self.gradient[:] = self._problem.gradient(self._u)
            self._looked_ahead[0] = True
        return self.gradient

    def split_off_penalty(self) -> tuple[LocalSteps, LocalSteps]:
        nothing = FunctionProblem(np.zeros_like, None, self._problem.start, measured=False)
        return self, FunctionSteps(nothing, self._step_size)  # no penalty is known

    def state(self) -> dict[str, Array]:
        return {"gradient": self.gradient, "looked_ahead": self._looked_ahead}
