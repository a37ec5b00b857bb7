"""The loss of a node's rows as a function of their scores (rows, outputs), in NumPy."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from ..arrays import Array
from .kernels.records import LOGISTIC, POISSON, SOFTMAX, SQUARED

NOWHERE = -1e30  # a score with no chance and no curvature


class Loss(ABC):
    """Its values, slopes and curvatures include the rows' ``weights``, which are 1 on average."""

    code: int  # its number in the kernels
    bound: float  # on the second derivative of a row of weight 1
    is_quadratic = False  # then adding a number to the targets only adds it to the intercept
    first_score = 0.0  # of all rows, at the start of a run
    steepest = math.inf

    def __init__(self, targets: Array, weights: Array) -> None:
        self.targets, self.weights = targets, weights

    def on_rows(self, rows: Array | slice) -> Self:
        part = copy.copy(self)
        part.targets, part.weights = self.targets[rows], self.weights[rows]
        return part

    @abstractmethod
    def by_row(self, scores: Array) -> tuple[Array, Array]:
        """The unweighted loss (rows,), and its derivative in the scores."""

    def evaluate(self, scores: Array) -> tuple[float, Array]:
        """The sum over rows, and its derivative in the scores."""
        values, slopes = self.by_row(scores)
        slopes *= self.weights[:, None]
        return float((self.weights * values).sum()), slopes

    @abstractmethod
    def curvature(self, scores: Array) -> Array:
        """A bound on each row's second derivative at these scores, (rows,)."""

    def first_curvature(self) -> Array:
        """What to assume before any score is known."""
        return self.bound * self.weights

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

    def margins(self, scores: Array) -> Array | None:
        """How far each row's own class leads, where the loss falls for ever as they grow."""
        return None

    def intercept_hessian(self, scores: Array) -> Array:
        """The second derivative summed over rows, (outputs, outputs)."""
        return self.curvature(scores).sum().reshape(1, 1)


class Squared(Loss):
    code, bound = SQUARED, 1.0
    is_quadratic = True

    def by_row(self, scores: Array) -> tuple[Array, Array]:
        residuals = scores - self.targets[:, None]
        return residuals[:, 0] ** 2 / 2, residuals

    def curvature(self, scores: Array) -> Array:
        return self.first_curvature()


class Poisson(Loss):
    """Half the deviance. A count y with exposure e is the rate y/e with e times the weight.

    Beyond the score ``steepest``, which no row has at the optimum, it goes on as a parabola. So a
    step that is too long cannot overflow.
    """

    code, bound = POISSON, math.inf

    def by_row(self, scores: Array) -> tuple[Array, Array]:
        rates, tame = self.targets, np.minimum(scores[:, 0], self.steepest)
        beyond, means = scores[:, 0] - tame, np.exp(tame)
        ratios = tame - np.log(np.where(rates > 0, rates, 1))
        values = np.where(rates > 0, rates * (np.expm1(ratios) - ratios), means)
        values += beyond * (means - rates + means * beyond / 2)
        return values, (means * (1 + beyond) - rates)[:, None]

    def curvature(self, scores: Array) -> Array:
        return self.weights * np.exp(np.minimum(scores[:, 0], self.steepest))

    def first_curvature(self) -> Array:
        # A row's mean sets out from the first score's, and heads for its own rate.
        return self.weights * np.maximum(self.targets, math.exp(self.first_score))

    def margins(self, scores: Array) -> Array:
        return np.where(self.targets[:, None] > 0, -np.abs(scores), -scores)


class Logistic(Loss):
    code, bound = LOGISTIC, 0.25

    def by_row(self, scores: Array) -> tuple[Array, Array]:
        signs = 2 * self.targets[:, None] - 1
        margins = signs * scores
        small = np.exp(-np.abs(margins))
        values = np.log1p(small) - np.minimum(margins, 0)
        return values[:, 0], -signs * np.where(margins < 0, 1, small) / (1 + small)

    def curvature(self, scores: Array) -> Array:
        small = np.exp(-np.abs(scores[:, 0]))
        return self.weights * small / (1 + small) ** 2

    def margins(self, scores: Array) -> Array:
        return (2 * self.targets[:, None] - 1) * scores


class Softmax(Loss):
    code, bound = SOFTMAX, 0.5

    def by_row(self, scores: Array) -> tuple[Array, Array]:
        own = np.arange(len(scores)), self.targets.astype(np.intp)
        shifted = scores - scores.max(axis=1, keepdims=True)
        slopes = np.exp(shifted)
        totals = slopes.sum(axis=1, keepdims=True)
        slopes /= totals
        slopes[own] = 0
        slopes[own] = -slopes.sum(axis=1)  # p − 1 would lose a small slope to rounding
        return np.log(totals[:, 0]) - shifted[own], slopes

    def curvature(self, scores: Array) -> Array:
        chances = self.chances(scores)
        # Gershgorin, on diag(p) − ppᵀ.
        return self.weights * 2 * (chances * (1 - chances)).max(axis=1)

    def second_derivative(self, scores: Array) -> Callable[[Array], Array]:
        chances = self.chances(scores)
        likeliest, weighted = chances.argmax(axis=1)[:, None], self.weights[:, None] * chances

        def times(change: Array) -> Array:
            # About the likeliest class, or a chance near 1 would drown the others in rounding.
            change = change - np.take_along_axis(change, likeliest, axis=1)
            return weighted * (change - (chances * change).sum(axis=1, keepdims=True))

        return times

    def intercept_hessian(self, scores: Array) -> Array:
        chances = self.chances(scores)
        weighted = self.weights[:, None] * chances
        return np.diag(weighted.sum(axis=0)) - weighted.T @ chances

    def margins(self, scores: Array) -> Array:
        return np.take_along_axis(scores, self.targets.astype(np.intp)[:, None], axis=1) - scores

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
