"""Whether an observation shows that the run has converged, has diverged, or cannot converge."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, norm
from ...parallel.group import Group
from ...problems import moments
from ...problems.linear import LinearProblem
from ...problems.steps import Problem
from ...problems.variables import Variables
from ..observation import Observation
from ..result import Ending
from . import advice
from .distance import ROUNDING, Newton, optimum_is_zero
from .separation import separating_direction

# `converged` promises 10 · tol. The rest is room for the curvature to change on the way.
CERTIFIED = 5.0
WORTH_CERTIFYING = 2.0


@dataclass
class Baseline:
    """At the start."""

    objective: float = math.nan
    residual: float = math.nan
    slope: float = math.nan  # the steepest node's: a start at the optimum has no residual


class Verdict(NamedTuple):
    ending: Ending | None
    error: float = 0.0  # on the scale of tol


class Criterion:
    """For any function: the gradient fell by tol, and the nodes agree. Methods are collective."""

    def __init__(self, group: Group, problem: Problem, tol: float) -> None:
        self.group, self.tol, self._start = group, tol, problem.start
        self.first = Baseline()
        self.closer: Array | None = None  # to the optimum than x, if proving convergence found one

    def begin(self, seen: Observation) -> None:
        slope = float(self.group.max(norm(seen.own_gradient)))
        self.first = Baseline(seen.objective, seen.residual_norm, slope)

    @property
    def has_begun(self) -> bool:
        """Before the first check, only a warm start has."""
        return not math.isnan(self.first.slope)

    def blew_up(self, seen: Observation, noisy: bool) -> bool:
        finite = np.isfinite(seen.x @ seen.x + seen.consensus_error + seen.gradient @ seen.gradient)
        steep = seen.residual_norm > 1e8 * self.first.slope > 0 and not noisy
        return bool(self.group.agree(not finite or steep)[0])

    def _fall(self, seen: Observation) -> float:
        return seen.residual_norm and seen.residual_norm / max(self.first.residual, 1e-300)

    def _size(self, seen: Observation) -> float:
        return max(norm(seen.x), norm(seen.x - self._start), 1e-300)

    def _unrest(self, seen: Observation) -> float:
        return max(self._fall(seen), math.sqrt(seen.consensus_error) / self._size(seen))

    def guess(self, seen: Observation, variables: Variables, curvature: float) -> float:
        """A quick estimate of the error, from the μ met so far in u."""
        way_left = norm(variables.to_point(variables.pull_back(seen.residual))) / curvature
        return self.group.agree(max(self._unrest(seen), way_left / self._size(seen)))[0]

    def verify(self, seen: Observation, variables: Variables) -> Verdict:
        """For when the error seems to be within tol."""
        (error,) = self.group.agree(self._unrest(seen))
        return Verdict(Ending("converged") if error <= self.tol else None, error)

    def obstacle(self, seen: Observation, variables: Variables) -> Ending | None:
        """A reason why the run can never converge, if one is cheap to see."""
        return None

    def shortfall(self, seen: Observation, variables: Variables) -> str:
        """How far an unconverged run got, in words."""
        return f"the gradient norm is {self._fall(seen):.0e} of its first value"


class ConvexCriterion(Criterion):
    """For a convex linear model, the distance to the optimum is proved small."""

    def __init__(self, group: Group, problem: LinearProblem, tol: float) -> None:
        super().__init__(group, problem, tol)
        self._problem = problem

    @property
    def _target_size(self) -> float:
        return math.sqrt(2 * self.first.objective)

    def _at_rest(self, seen: Observation, variables: Variables) -> bool:
        return norm(variables.pull_back(seen.residual)) <= ROUNDING * self._target_size

    def guess(self, seen: Observation, variables: Variables, curvature: float) -> float:
        problem = self._problem
        step = variables.to_point(variables.pull_back(seen.residual)) / curvature
        error = problem.relative_size(seen.x, problem.restriction(seen.x, seen.residual)(step))
        error /= WORTH_CERTIFYING
        if problem.modulus <= 0:  # perhaps not strongly convex, so keep that promise too
            error = max(error, self._unrest(seen))
        return self.group.agree(0.0 if self._at_rest(seen, variables) else error)[0]

    def verify(self, seen: Observation, variables: Variables) -> Verdict:
        group, problem = self.group, self._problem
        resting, unrest = group.agree(self._at_rest(seen, variables), self._unrest(seen))
        if resting and optimum_is_zero(group, problem, seen, self._target_size):
            return Verdict(Ending("converged"))
        if ending := self._separation(seen, proven=False):
            return Verdict(ending)
        wanted = CERTIFIED * self.tol
        found = Newton(group, problem, seen, variables, self._target_size).distance(wanted)
        unrest *= problem.modulus <= 0
        if found.bound <= wanted and unrest <= self.tol:
            self.closer = seen.x - found.step
            loose = [] if problem.l2 or problem.l1 else problem.column_names(variables.collinear)
            return Verdict(Ending("converged", advice.collinear(loose)))
        if found.unresolved is not None:
            cause = advice.rounding(self._columns(found.unresolved), problem)
            return Verdict(Ending("stalled", cause))
        return Verdict(None, max(max(found.guess, wanted) / WORTH_CERTIFYING, unrest))

    def obstacle(self, seen: Observation, variables: Variables) -> Ending | None:
        return self._separation(seen, proven=True)

    def _separation(self, seen: Observation, proven: bool) -> Ending | None:
        direction = separating_direction(self.group, self._problem, seen.x, proven)
        if direction is None:
            return None
        if direction is not seen.x:
            columns = self._columns(direction)
        else:  # then every column plays some part
            columns = (
                self._columns(direction, chief=True) if self._problem.options.inference else []
            )
        return Ending("stalled", advice.separable(columns, self._problem))

    def _columns(self, direction: Array, chief: bool = False) -> list[str]:
        """Those that move the scores along it; or the ``chief`` ones that spread them."""
        problem, ones = self._problem, np.ones(self._problem.rows)
        centre = np.zeros(problem.features)
        if chief:
            centre = self.group.sum(ones @ problem.data) / problem.shard.total_rows
        squares = self.group.sum(moments.column_squares(problem.data, ones, centre))
        sizes = np.abs(problem.coefficients(direction)).max(axis=0) * np.sqrt(squares)
        chosen = np.flatnonzero(sizes >= (0.3 if chief else 0.02) * sizes.max())
        chosen = chosen[np.argsort(-sizes[chosen], kind="stable")][:20]
        return problem.column_names(self.group.broadcast(sorted(chosen.tolist())))

    def shortfall(self, seen: Observation, variables: Variables) -> str:
        found = Newton(self.group, self._problem, seen, variables, self._target_size).distance(0)
        if found.is_close and found.guess <= 0.3:
            return (
                f"the coefficients are an estimated {found.guess:.0e} (relative) from the optimum"
            )
        return "the coefficients may still be far from the optimum"


def criterion_for(group: Group, problem: Problem, tol: float) -> Criterion:
    if isinstance(problem, LinearProblem) and (problem.modulus > 0 or not problem.nonconvex):
        return ConvexCriterion(group, problem, tol)
    return Criterion(group, problem, tol)
