"""What passes between a solver's parts: a node's measurements, and the tuner's decisions."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algorithms.peer import Curvature, Rates
from ..arrays import Array, norm
from ..parallel.group import Group
from ..problems.steps import NodeProblem
from ..problems.variables import Variables


@dataclass(frozen=True)
class Observation:
    """At the mean iterate x. It costs vectors."""

    iteration: int
    x: Array
    objective: float
    gradient: Array  # of the smooth part
    own_gradient: Array  # this node's
    residual: Array  # the smallest subgradient
    consensus_error: float = 0.0  # the mean of ‖x_i − x‖²
    slope: float = 0.0  # the mean of the nodes' gradient norms

    @property
    def residual_norm(self) -> float:
        return norm(self.residual) if self.residual.size else math.nan


def observe(
    group: Group, problem: NodeProblem, own: Array, iteration: int = 0, agreed: bool = False
) -> Observation:
    """Collective: two all-reduces of the size of x, or one if all nodes hold the same point."""
    own = problem.canonical(own).astype(float, copy=False)
    x = own.copy() if agreed else group.sum(own) / group.size
    value, own_gradient = problem.evaluate(x)
    scalars = [value, ((own - x) ** 2).sum(), norm(own_gradient)]
    means = group.sum(np.append(own_gradient, scalars)) / group.size
    gradient, (objective, *spreads) = means[:-3], means[-3:].tolist()
    residual = problem.stationarity(x, gradient)
    return Observation(iteration, x, objective, gradient, own_gradient, residual, *spreads)


class Reading(NamedTuple):
    """What a node measures at a check. Its numbers have the same bits on every rank."""

    iteration: int
    rounds: int
    round_bytes: int  # over all ranks, on average
    staleness: float  # the sums of the numbers that it was given to take along
    wishes: list[float]
    # A guess at the relative distance to the optimum; NaN after an overflow. A node that has
    # none has observed the mean instead.
    error: float | None = None
    curvature: float = 1.0  # met in u since the last check
    unsolved: float = 0.0  # the share of the squared residual that more local steps would remove
    balance: float = 1.0  # the nodes' squared disagreement over their squared steps
    gram: Array | None = None  # of the last rounds' residuals
    observations: tuple[Observation, ...] = ()  # of explicit steps: the last check's and this one's


class Plan(NamedTuple):
    """How a node is to go on."""

    variables: Variables
    rates: Rates
    changed_in: int = 0  # the round of the last change of variables
    stiffness: float = 1.0  # r, of implicit steps
    safe_step: float = math.nan  # the method's default α, where L is known
    phase: int = 0  # each restart has random numbers of its own
    restart: Observation | None = None  # the mean from which to begin afresh
    curvature: Curvature = Curvature()

    @property
    def oversteps(self) -> bool:
        return self.rates.step_size > 1.01 * self.safe_step
