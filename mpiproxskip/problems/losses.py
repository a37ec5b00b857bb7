"""Losses of the scores (rows, outputs) against the targets (rows,), in NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .kernels.records import LOGISTIC, SOFTMAX, SQUARED


class Loss(ABC):
    code: int  # its number in the kernels
    bound: float  # on the second derivative

    @abstractmethod
    def evaluate(self, scores: Array, targets: Array) -> tuple[float, Array]:
        """The sum over rows, and its derivative in the scores."""

    @abstractmethod
    def curvature(self, scores: Array) -> Array:
        """A bound on each row's second derivative at these scores, (rows,)."""

    def second_derivative(self, scores: Array) -> Callable[[Array], Array]:
        """Maps a change in the scores to the change in the derivative."""
        curvature = self.curvature(scores)[:, None]
        return lambda change: curvature * change

    def intercept_hessian(self, scores: Array) -> Array:
        """The second derivative summed over rows, (outputs, outputs)."""
        return self.curvature(scores).sum().reshape(1, 1)


class Squared(Loss):
    code, bound = SQUARED, 1.0

    def evaluate(self, scores: Array, targets: Array) -> tuple[float, Array]:
        residuals = scores - targets[:, None]
        return 0.5 * float(np.vdot(residuals, residuals)), residuals

    def curvature(self, scores: Array) -> Array:
        return np.ones(len(scores))


class Logistic(Loss):
    code, bound = LOGISTIC, 0.25

    def evaluate(self, scores: Array, targets: Array) -> tuple[float, Array]:
        signs = 2 * targets[:, None] - 1
        margins = signs * scores
        small = np.exp(-np.abs(margins))
        value = np.log1p(small).sum() - np.minimum(margins, 0).sum()
        return float(value), -signs * np.where(margins < 0, 1, small) / (1 + small)

    def curvature(self, scores: Array) -> Array:
        small = np.exp(-np.abs(scores[:, 0]))
        return small / (1 + small) ** 2


class Softmax(Loss):
    code, bound = SOFTMAX, 0.5

    def evaluate(self, scores: Array, targets: Array) -> tuple[float, Array]:
        own = np.arange(len(scores)), targets.astype(np.intp)
        shifted = scores - scores.max(axis=1, keepdims=True)
        slopes = np.exp(shifted)
        totals = slopes.sum(axis=1, keepdims=True)
        slopes /= totals
        slopes[own] -= 1
        return float(np.log(totals).sum() - shifted[own].sum()), slopes

    def curvature(self, scores: Array) -> Array:
        chances = self.chances(scores)
        return 2 * (chances * (1 - chances)).max(axis=1)  # Gershgorin, on diag(p) − ppᵀ

    def second_derivative(self, scores: Array) -> Callable[[Array], Array]:
        chances = self.chances(scores)
        return lambda change: chances * (change - (chances * change).sum(axis=1, keepdims=True))

    def intercept_hessian(self, scores: Array) -> Array:
        chances = self.chances(scores)
        return np.diag(chances.sum(axis=0)) - chances.T @ chances

    @staticmethod
    def chances(scores: Array) -> Array:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)
