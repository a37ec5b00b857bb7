"""A problem given by the user's own Python gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from ..parallel.compiler import machine_code
from .kernels.descent import add_noise
from .steps import LocalSteps, NodeProblem


def starting_point(x0: Any, what: str = "x0 must be") -> Array:
    start = np.asarray(x0)
    real = start.size and start.dtype.kind in "biuf" and np.isfinite(start).all()
    require(real, f"{what} an array of finite real numbers.")
    return np.array(start, np.float32 if start.dtype == np.float32 else np.float64, order="C")


class FunctionProblem(NodeProblem):
    """Unless ``measured``, monitoring leaves the gradient alone: a call may advance a sampler."""

    smoothness: float | None = None
    strong_convexity = 0.0
    place = ""  # of the gradient, with a colon, for messages

    def __init__(
        self,
        gradient: Callable[[Array], Any],
        objective: Callable[[Array], Any] | None,
        start: Array,
        measured: bool,
    ) -> None:
        self._gradient = gradient
        self._objective = objective
        self.shape = start.shape
        self._measured = measured
        self.start = start.ravel()

    def sampler(self, seed: int) -> dict[str, Any]:
        """Begin a run. Returns whatever of the problem its checkpoints must keep."""
        return {}

    def _argument(self, x: Array) -> Array:
        return x.astype(self.start.dtype).reshape(self.shape)  # a copy, which the user may keep

    def gradient(self, x: Array) -> Array:
        gradient = np.asarray(self._gradient(self._argument(x)))
        if gradient.shape != self.shape or gradient.dtype.kind not in "fiu":
            raise InputError(
                f"{self.place}gradient(x) returned {gradient.dtype} values of shape "
                f"{gradient.shape}; it must return real numbers in the shape of x0, {self.shape}."
            )
        return gradient.ravel()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value = float(self._objective(self._argument(x))) if self._objective else math.nan
        return value, self.gradient(x).astype(float) if self._measured else np.empty(0)


class FunctionSteps(LocalSteps):
    def __init__(
        self,
        problem: FunctionProblem,
        step_size: float,
        seed: int,
        noise: tuple[float, int] = (0, 0),
    ) -> None:
        """``noise`` is its standard deviation and its key."""
        self._problem, self._step_size, self._sampler = problem, step_size, problem.sampler(seed)
        self._looked_ahead, self._draws = np.zeros(1, bool), np.zeros(1, np.int64)
        self.gradient, self._noise = np.zeros_like(problem.start), noise
        self._add_noise = machine_code(add_noise, self.gradient, *noise, 0) if noise[0] else None

    def bind(self, u: Array, correction: Array) -> Callable[[int], None]:
        self._u, self._correction = u, correction
        return self._take

    def _take(self, steps: int) -> None:
        for _ in range(steps):
            self._u -= self._step_size * self.look_ahead() + self._correction
            self._looked_ahead[0] = False

    def _draw(self, u: Array) -> Array:
        self.gradient[:], draw = self._problem.gradient(u), self._draws.item()
        if self._add_noise:
            self._add_noise(self.gradient, *self._noise, draw)
        self._draws[0] = draw + 1
        return self.gradient

    def look_ahead(self, u: Array | None = None) -> Array:
        if not self._looked_ahead[0]:
            self._draw(self._u if u is None else u)
            self._looked_ahead[0] = True
        return self.gradient

    def gradient_at(self, u: Array) -> Array:
        return self._draw(u).copy()

    def split_off_penalty(self) -> tuple[LocalSteps, LocalSteps]:
        nothing = FunctionProblem(np.zeros_like, None, self._problem.start, measured=False)
        return self, FunctionSteps(nothing, self._step_size, 0)  # no penalty is known

    @property
    def row_gradients(self) -> int:
        return self._draws.item()

    def state(self) -> dict[str, Any]:
        counts = {"looked_ahead": self._looked_ahead, "draws": self._draws}
        return {"gradient": self.gradient, **counts, **self._sampler}
