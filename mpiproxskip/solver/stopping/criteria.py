"""Whether an observation shows that the run has converged, has diverged, or cannot converge."""

import math

import numpy as np

from ...arrays import Array, norm
from ...parallel.group import Group
from ...problems import moments
from ...problems.linear import LinearProblem
from ...problems.steps import NodeProblem
from ...problems.variables import Variables
from ..records import Observation
from ..result import Ending
from . import advice
from .distance import ROUNDING, Newton, optimum_is_zero
from .separation import separating_direction

# `converged` promises 10 · tol. The rest is room for the curvature to change on the way.
CERTIFIED = 5.0
WORTH_CERTIFYING = 2.0
Finding = tuple[Ending | None, float]  # and the error, on the scale of tol


class Criterion:
    """For any function: the gradient fell by tol, and the nodes agree. Methods are collective."""

    kept = ("first_objective", "first_residual", "first_slope")
    first_objective = first_residual = first_slope = math.nan

    def __init__(self, group: Group, problem: NodeProblem, tol: float, noisy: bool) -> None:
        self.group, self.tol, self._problem, self._noisy = group, tol, problem, noisy
        self.closer: Array | None = None  # to the optimum than x, if proving convergence found one

    def begin(self, seen: Observation) -> None:
        self.first_objective, self.first_residual = seen.objective, seen.residual_norm
        self.first_slope = seen.slope  # a start at the optimum has no residual

    @property
    def has_begun(self) -> bool:
        """Before the first check, only a warm start has."""
        return not math.isnan(self.first_slope)

    def blew_up(self, seen: Observation) -> bool:
        finite = math.isfinite(norm(seen.x) + seen.consensus_error + norm(seen.gradient))
        return not finite or (seen.residual_norm > 1e8 * self.first_slope > 0 and not self._noisy)

    def got_worse(self, seen: Observation) -> bool:
        return seen.objective > self.first_objective + 1e-9 * abs(self.first_objective)

    def _fall(self, seen: Observation) -> float:
        return seen.residual_norm and seen.residual_norm / max(self.first_residual, 1e-300)

    def _size(self, seen: Observation) -> float:
        return max(norm(seen.x), norm(seen.x - self._problem.start), 1e-300)

    def _unrest(self, seen: Observation) -> float:
        return max(self._fall(seen), math.sqrt(seen.consensus_error) / self._size(seen))

    def guess(self, seen: Observation, variables: Variables, curvature: float) -> float:
        """A quick estimate of the error, from the μ met so far in u."""
        way_left = norm(variables.to_point(variables.pull_back(seen.residual))) / curvature
        return self.group.agree(max(self._unrest(seen), way_left / self._size(seen)))[0]

    def verify(self, seen: Observation, variables: Variables) -> Finding:
        """For when the error seems to be within tol."""
        (error,) = self.group.agree(self._unrest(seen))
        return Ending("converged") if error <= self.tol else None, error

    def obstacle(self, seen: Observation) -> Ending | None:
        """A reason why the run can never converge, if one is cheap to see."""
        return None

    def shortfall(self, seen: Observation, variables: Variables) -> str:
        """How far an unconverged run got, in words."""
        return f"the gradient norm is {self._fall(seen):.0e} of its first value"


class ConvexCriterion(Criterion):
    """For a convex linear model, the distance to the optimum is proved small."""

    _problem: LinearProblem

    @property
    def _target_size(self) -> float:
        return math.sqrt(2 * self.first_objective)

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

    def verify(self, seen: Observation, variables: Variables) -> Finding:
        group, problem = self.group, self._problem
        if ending := self._separation(seen, proven=False):
            return ending, 0.0
        wanted = CERTIFIED * self.tol
        found = Newton(group, problem, seen, variables, self._target_size).distance(wanted)
        unrest = super().verify(seen, variables)[1] if problem.modulus <= 0 else 0.0
        if found.bound <= wanted and unrest <= self.tol:
            self.closer = seen.x - found.step
            loose = [] if problem.l2 or problem.l1 else problem.column_names(variables.collinear)
            return Ending("converged", advice.collinear(loose)), 0.0
        (resting,) = group.agree(self._at_rest(seen, variables))
        if resting and optimum_is_zero(group, problem, seen, self._target_size):
            return Ending("converged"), 0.0
        if found.unresolved is not None:
            return Ending("stalled", advice.rounding(self._columns(found.unresolved), problem)), 0.0
        return None, max(max(found.guess, wanted) / WORTH_CERTIFYING, unrest)

    def obstacle(self, seen: Observation) -> Ending | None:
        return self._separation(seen, proven=True)

    def _separation(self, seen: Observation, proven: bool) -> Ending | None:
        direction = separating_direction(self.group, self._problem, seen.x, proven)
        if direction is None:
            return None
        chief = direction is seen.x  # then every column plays some part
        named = self._problem.options.inference or not chief
        columns = self._columns(direction, chief) if named else []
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


def criterion_for(group: Group, problem: NodeProblem, tol: float, noisy: bool) -> Criterion:
    convex = isinstance(problem, LinearProblem) and (problem.modulus > 0 or not problem.nonconvex)
    return (ConvexCriterion if convex else Criterion)(group, problem, tol, noisy)
