"""The loss of a node's rows as a function of their scores (rows, outputs).

Each has one kernel for its value and slope, which serves the steps and the checks alike. It takes
a block with a row of scores for each output, then the labels, then scratch. It turns the first
``count`` scores into slopes, and if ``valued`` returns the weighted sum of the losses.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from ..arrays import Array
from ..parallel.compiler import kernel, machine_code
from .kernels.exponential import exp, sum_of_log1p

LOGISTIC, SOFTMAX, SQUARED, POISSON = range(4)
NOWHERE = -1e30  # a score with no chance and no curvature


class Loss(ABC):
    """Its values, slopes and curvatures include the rows' ``weights``, which are 1 on average."""

    code: int  # by which ``to_slopes`` knows it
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

    def evaluate(self, scores: Array) -> tuple[float, Array]:
        """The sum over rows, and its derivative in the scores."""
        rows, outputs = scores.shape
        block, weights = np.empty((outputs + 2, rows)), self.weights.astype(float)
        block[:outputs], block[outputs] = scores.T, self.targets
        arguments = self.code, float(self.steepest), block, weights, rows, True
        value = machine_code(to_slopes, *arguments)(*arguments)
        return value, (block[:outputs] * weights).T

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

    def curvature(self, scores: Array) -> Array:
        return self.first_curvature()


@kernel
def _squared(block: Array, weights: Array, count: int, valued: bool) -> float:
    scores, labels, total = block[0], block[1], 0.0
    for r in range(count):
        scores[r] -= labels[r]
    for r in range(count if valued else 0):
        total += weights[r] * scores[r] ** 2 / 2
    return total


class Poisson(Loss):
    """Half the deviance. A count y with exposure e is the rate y/e with e times the weight.

    Beyond the score ``steepest``, which no row has at the optimum, it goes on as a parabola. So a
    step that is too long cannot overflow.
    """

    code, bound = POISSON, math.inf

    def curvature(self, scores: Array) -> Array:
        return self.weights * np.exp(np.minimum(scores[:, 0], self.steepest))

    def first_curvature(self) -> Array:
        # A row's mean sets out from the first score's, and heads for its own rate.
        return self.weights * np.maximum(self.targets, math.exp(self.first_score))

    def margins(self, scores: Array) -> Array:
        return np.where(self.targets[:, None] > 0, -np.abs(scores), -scores)


@kernel
def _poisson(block: Array, weights: Array, count: int, valued: bool, steepest: float) -> float:
    scores, rates, total = block[0], block[1], 0.0
    for r in range(count if valued else 0):
        tame, beyond = min(scores[r], steepest), max(scores[r] - steepest, 0.0)
        value = mean = exp(tame)
        if rates[r] > 0:
            ratio = tame - math.log(rates[r])
            value = rates[r] * (math.expm1(ratio) - ratio)
        total += weights[r] * (value + beyond * (mean - rates[r] + mean * beyond / 2))
    for r in range(count):
        tame = steepest if scores[r] > steepest else scores[r]
        scores[r] = exp(tame) * (1.0 + (scores[r] - tame)) - rates[r]
    return total


class Logistic(Loss):
    code, bound = LOGISTIC, 0.25

    def curvature(self, scores: Array) -> Array:
        small = np.exp(-np.abs(scores[:, 0]))
        return self.weights * small / (1 + small) ** 2

    def margins(self, scores: Array) -> Array:
        return (2 * self.targets[:, None] - 1) * scores


@kernel
def _logistic(block: Array, weights: Array, count: int, valued: bool) -> float:
    scores, labels, scratch, total = block[0], block[1], block[2], 0.0
    if valued:
        for r in range(count):
            scratch[r] = exp(-abs(scores[r]))
        for r in range(count):
            total += weights[r] * max((1.0 - 2.0 * labels[r]) * scores[r], 0.0)
        total += sum_of_log1p(scratch, weights, count)
    for r in range(count):
        sign = 2.0 * labels[r] - 1.0
        scores[r] = -sign / (1.0 + exp(sign * scores[r]))
    return total


class Softmax(Loss):
    code, bound = SOFTMAX, 0.5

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


@kernel
def _softmax(block: Array, weights: Array, count: int, valued: bool) -> float:
    classes, labels, scratch, total = len(block) - 2, block[-2], block[-1], 0.0
    for r in range(count):
        scratch[r] = block[0, r]
    for c in range(1, classes):
        for r in range(count):
            scratch[r] = block[c, r] if block[c, r] > scratch[r] else scratch[r]
    for r in range(count if valued else 0):
        total += weights[r] * (scratch[r] - block[int(labels[r]), r])
    for c in range(classes):
        for r in range(count):
            block[c, r] = exp(block[c, r] - scratch[r])
    for r in range(count):
        scratch[r] = 0.0
    for c in range(classes):
        for r in range(count):
            scratch[r] += 0.0 if labels[r] == c else block[c, r]
    for r in range(count):
        own, others = block[int(labels[r]), r], scratch[r]
        block[int(labels[r]), r] = -others  # p − 1 would lose a small slope to rounding
        labels[r], scratch[r] = others + (own - 1.0), 1.0 / (others + own)
    for c in range(classes):
        for r in range(count):
            block[c, r] *= scratch[r]
    return total + sum_of_log1p(labels, weights, count if valued else 0)


@kernel
def to_slopes(
    code: int, steepest: float, block: Array, weights: Array, count: int, valued: bool
) -> float:
    if code == LOGISTIC:
        return _logistic(block, weights, count, valued)
    if code == SQUARED:
        return _squared(block, weights, count, valued)
    if code == POISSON:
        return _poisson(block, weights, count, valued, steepest)
    return _softmax(block, weights, count, valued)
