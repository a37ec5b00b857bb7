"""Looking at all nodes at once, and the trace of what was seen."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, norm
from ..parallel.group import Group
from ..problems.steps import Problem
from ..problems.variables import Variables
from .node import Counts


@dataclass(frozen=True)
class Observation:
    """At the mean iterate x, in the data's own units."""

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


def observe(group: Group, problem: Problem, own: Array, iteration: int, rounds: int) -> Observation:
    """Collective: two all-reduces of the size of x."""
    own = problem.canonical(own)
    x = group.sum(own.astype(float, copy=False)) / group.size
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


class Trace:
    """Rows hold this rank's seconds and overhead until ``collect`` combines the ranks'."""

    COLUMNS = (
        "iteration",
        "rounds",
        "bytes_sent",
        "seconds",
        "objective",
        "grad_norm_sq",
        "consensus_error",
        "relative_error",
    )

    def __init__(self, reference: Array | None) -> None:
        self._reference = reference
        self.rows: list[list[float]] = []

    def add(self, seen: Observation, counts: Counts, round_bytes: int, overhead: int) -> None:
        if self.rows and self.rows[-1][0] == seen.iteration:
            return
        error = math.nan
        if self._reference is not None:
            size = norm(self._reference) or 1.0
            error = norm(seen.x - self._reference) / size
        counters = [seen.iteration, seen.rounds, seen.rounds * round_bytes, counts.solve_seconds]
        errors = [seen.objective, np.square(seen.residual_norm), seen.consensus_error, error]
        self.rows.append([*counters, *errors, overhead])

    def collect(self, group: Group) -> dict[str, Array]:
        """Collective."""
        table = np.array(self.rows).T
        columns = dict(zip(self.COLUMNS, table, strict=False))
        columns["seconds"] = group.max(columns["seconds"])
        for name in self.COLUMNS[:3]:
            columns[name] = columns[name].astype(np.int64)
        if self._reference is None:
            del columns["relative_error"]
        return columns

    def overhead(self, group: Group) -> Array:
        """Set-up and monitoring bytes up to each row, but for records' and polls'. Collective."""
        return group.sum([int(row[-1]) for row in self.rows])
