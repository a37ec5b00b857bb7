"""From a shard's labels, weights and exposures to the loss of its rows."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..data.shard import Shard
from ..errors import InputError, require
from ..limits import MAGNITUDE
from ..options import ModelOptions
from ..parallel.group import Group
from .losses import Logistic, Loss, Poisson, Softmax, Squared


def checked_weights(given: ArrayLike, rows: int, name: str = "sample_weight") -> Array:
    weights = np.array(given, float)
    weights = weights if weights.ndim else np.full(rows, weights)
    require(weights.shape == (rows,), f"{name} has the shape {weights.shape}. Give it {(rows,)}.")
    for row in np.flatnonzero(~((weights >= 0) & (weights <= MAGNITUDE))).tolist():
        raise InputError(
            f"{name} is {weights[row]} in place {row}. Give a finite number of 0 or more."
        )
    return weights


def row_weights(group: Group, shard: Shard, options: ModelOptions) -> tuple[Array, float]:
    """This rank's, and their sum over all ranks. Collective."""
    weights, total = shard.weights, float(shard.total_rows)
    if weights is None:
        weights = np.broadcast_to(1.0, len(shard.targets))  # takes no memory
    else:
        total = float(group.sum(weights.sum()))
    if options.class_weight and shard.classes is not None:
        classes = shard.targets.astype(np.intp)
        masses = group.sum(np.bincount(classes, weights, len(shard.classes)))
        weights = weights * (total / len(masses) / masses)[classes]
    return weights, total


def loss_of(
    group: Group, shard: Shard, options: ModelOptions, weights: Array, total: float
) -> tuple[Loss, float]:
    """The loss, and the factor that makes its sum this node's f_i. Collective."""
    targets, mean = shard.targets, total / shard.total_rows
    uniform = options.node_weights == "uniform"
    factor = 1 / float(weights.sum()) if uniform else group.size / total
    if shard.exposure is not None:
        targets, weights = targets / shard.exposure, weights * shard.exposure
        mean = float(group.sum(weights.sum())) / shard.total_rows
    weights, factor = weights if mean == 1 else weights / mean, factor * mean
    if shard.classes is not None:
        return (Softmax if len(shard.classes) > 2 else Logistic)(targets, weights), factor
    if options.loss != "poisson":
        return Squared(targets, weights), factor
    return _poisson(group, Poisson(targets, weights), factor, options.intercept), factor


def _poisson(group: Group, loss: Poisson, factor: float, intercept: bool) -> Poisson:
    shares = factor * loss.weights
    events, time = group.sum([shares @ loss.targets, shares.sum()]).tolist()
    require(events, "every count is 0, so there is no rate to fit. Check the label.")
    loss.first_score = math.log(events / time) if intercept else 0.0
    # A row's loss is at least mean/2 − rate, and at the optimum at most all rows' at the start.
    first = group.sum(factor * loss.evaluate(np.full((len(shares), 1), loss.first_score))[0])
    highest = group.max((2 * (loss.targets + first / shares)).max(initial=0))
    loss.steepest = math.log(min(float(highest), MAGNITUDE**2))
    return loss
