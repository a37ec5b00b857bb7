"""Losses of the scores (rows, outputs) against the targets (rows,), in NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .kernels.records import LOGISTIC, SOFTMAX, SQUARED

NOWHERE = -1e30  # a score with no chance and no curvature


class Loss(ABC):
    code: int  # its number in the kernels
    bound: float  # on the second derivative
    is_quadratic = False  # then adding a number to the targets only adds it to the intercept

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

    def fading(self, scores: Array, later: Array, share: float) -> Array:
        """Where less than that share of the curvature is left at the later scores."""
        return (self.curvature(later) < share * self.curvature(scores))[:, None]

    def without(self, scores: Array, fading: Array) -> Array:
        """Scores at which there is no more curvature than here, and none where it is fading."""
        return np.where(fading, NOWHERE, scores)

    def margins(self, scores: Array, targets: Array) -> Array | None:
        """How far each row's own class leads, where the loss falls for ever as they grow."""
        return None

    def intercept_hessian(self, scores: Array) -> Array:
        """The second derivative summed over rows, (outputs, outputs)."""
        return self.curvature(scores).sum().reshape(1, 1)


class Squared(Loss):
    code, bound = SQUARED, 1.0
    is_quadratic = True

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

    def margins(self, scores: Array, targets: Array) -> Array:
        return (2 * targets[:, None] - 1) * scores


class Softmax(Loss):
    code, bound = SOFTMAX, 0.5

    def evaluate(self, scores: Array, targets: Array) -> tuple[float, Array]:
        own = np.arange(len(scores)), targets.astype(np.intp)
        shifted = scores - scores.max(axis=1, keepdims=True)
        slopes = np.exp(shifted)
        totals = slopes.sum(axis=1, keepdims=True)
        slopes /= totals
        slopes[own] = 0
        slopes[own] = -slopes.sum(axis=1)  # p − 1 would lose a small slope to rounding
        return float(np.log(totals).sum() - shifted[own].sum()), slopes

    def curvature(self, scores: Array) -> Array:
        chances = self.chances(scores)
        return 2 * (chances * (1 - chances)).max(axis=1)  # Gershgorin, on diag(p) − ppᵀ

    def second_derivative(self, scores: Array) -> Callable[[Array], Array]:
        chances = self.chances(scores)
        likeliest = chances.argmax(axis=1)[:, None]

        def times(change: Array) -> Array:
            # About the likeliest class, or a chance near 1 would drown the others in rounding.
            change = change - np.take_along_axis(change, likeliest, axis=1)
            return chances * (change - (chances * change).sum(axis=1, keepdims=True))

        return times

    def intercept_hessian(self, scores: Array) -> Array:
        chances = self.chances(scores)
        return np.diag(chances.sum(axis=0)) - chances.T @ chances

    def margins(self, scores: Array, targets: Array) -> Array:
        return np.take_along_axis(scores, targets.astype(np.intp)[:, None], axis=1) - scores

    def fading(self, scores: Array, later: Array, share: float) -> Array:
        # Class by class, since one rival's rise can hide another's fall.
        return self.chances(later) < share * self.chances(scores)

    def without(self, scores: Array, fading: Array) -> Array:
        # A likely class would hand its chance to the others: then only one may remain.
        whole = (fading & (self.chances(scores) > 1e-3)).any(axis=1, keepdims=True)
        return np.where(
            whole, NOWHERE * np.arange(scores.shape[1]), super().without(scores, fading)
        )

    @staticmethod
    def chances(scores: Array) -> Array:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)
