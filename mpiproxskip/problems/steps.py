"""What the solver and the methods need from a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..arrays import Array


class LocalSteps(ABC):
    """One node's gradient steps, in the variables u of the run. All calls are local."""

    gradient: Array  # the one that the last step used

    @abstractmethod
    def bind(self, u: Array, correction: Array) -> Callable[[int], None]:
        """Return ``take(k)``, which k times sets u −= αg(u) + correction."""

    def look_ahead(self, u: Array | None = None) -> Array:
        """The gradient that the next step will use, from u if it is a new array."""
        return self.gradient

    def gradient_at(self, u: Array) -> Array:
        """As a new array, for a method that takes its own steps."""
        raise NotImplementedError

    def prox(self, u: Array, step: float) -> Array:
        """Of the L1 term, as a new array."""
        return u.astype(self.gradient.dtype)

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What a checkpoint saves, and restores in place."""

    def split_off_penalty(self) -> tuple["LocalSteps", "LocalSteps"]:
        """Steps without half of the L2 penalty, and steps on that half alone."""
        raise NotImplementedError

    def point(self, u: Array) -> Array:
        """The iterate x that u stands for, after any prox that the last step left due."""
        return u

    @property
    def row_gradients(self) -> int:
        return 0


class NodeProblem(ABC):
    """One node's function f_i of a flat vector x."""

    start: Array
    rows: int | None = None
    step_seconds = 1.0  # a cautious guess

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[float, Array]:
        """f_i(x), and the exact gradient of its smooth part."""

    def canonical(self, x: Array) -> Array:
        """One point for all that are the same model. May overwrite x."""
        return x

    def in_data_units(self, x: Array) -> Array:
        """The point as the user knows it."""
        return x

    def stationarity(self, x: Array, gradient: Array) -> Array:
        """The smallest subgradient, given the gradient of the smooth part."""
        return gradient
