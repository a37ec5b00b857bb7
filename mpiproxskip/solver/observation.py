"""Looking at all nodes at once."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, norm
from ..parallel.group import Group
from ..problems.steps import Problem
from ..problems.variables import Variables


@dataclass(frozen=True)
class Observation:
    """At the mean iterate x. It costs vectors."""

    iteration: int
    rounds: int
    x: Array
    objective: float
    gradient: Array  # of the smooth part
    own_gradient: Array  # this node's
    residual: Array  # the smallest subgradient
    consensus_error: float  # the mean of ‖x_i − x‖²

    @property
    def residual_norm(self) -> float:
        return norm(self.residual) if self.residual.size else math.nan


@dataclass(frozen=True)
class Pulse:
    """What a few scalars tell. It has the same bits on every rank."""

    error: float  # a guess at the relative distance to the optimum; NaN after an overflow
    residual: float  # the optimality conditions' norm in u, over the root of the first objective
    unsolved: float = 0.0  # the share of the squared residual that more local steps would remove
    balance: float = 1.0  # the nodes' squared disagreement over their squared steps
    curvature: float = 1.0  # met in u since the last pulse


def observe(
    group: Group, problem: Problem, own: Array, iteration: int, rounds: int, agreed: bool = False
) -> Observation:
    """Collective: two all-reduces of the size of x, or one if all nodes hold the same point."""
    own = problem.canonical(own).astype(float, copy=False)
    x = own.copy() if agreed else group.sum(own) / group.size
    value, own_gradient = problem.evaluate(x)
    means = group.sum(np.append(own_gradient, [value, ((own - x) ** 2).sum()])) / group.size
    gradient, (objective, consensus_error) = means[:-2], means[-2:].tolist()
    residual = problem.stationarity(x, gradient)
    return Observation(
        iteration, rounds, x, objective, gradient, own_gradient, residual, consensus_error
    )


def curvature_met(before: Observation, now: Observation, variables: Variables) -> float:
    """The mean curvature in u along the way travelled, or NaN.

    The slowest direction is the last to settle, so this approaches the μ that sets the pace.
    """
    move = now.x - before.x
    length = norm(variables.from_point(move))
    if not (length and now.gradient.size):
        return math.nan
    curvature = float((now.gradient - before.gradient) @ move / length / length)
    return curvature if 0 < curvature < math.inf else math.nan
