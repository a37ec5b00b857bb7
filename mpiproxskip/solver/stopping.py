"""Deciding, at a check, whether a run has converged or diverged, and when to check next."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import norm
from ..options import MethodOptions
from ..parallel.group import Group
from ..problems.linear import LinearProblem
from ..problems.steps import Problem
from ..problems.variables import Variables
from .distance import ROUNDING, distance, optimum_is_zero, relative_size
from .monitor import Observation

# `converged` promises 10 · tol. The rest is room for the curvature to change on the way.
CERTIFIED = 5.0
WORTH_CERTIFYING = 2.0


@dataclass
class Verdicts:
    """What earlier checks found."""

    first_objective: float = math.nan
    first_residual: float = math.nan
    first_slope: float = math.nan  # the steepest node's: a start at the optimum has no residual
    error: float = math.inf  # estimated, on the scale of tol
    calibration: float = 1.0  # by how much the quick estimate was too low
    times_worse: int = 0  # checks in a row with an objective far above the first


class Judge:
    """For any function: the gradient fell by tol, the nodes agree, and the way left looks short."""

    def __init__(self, group: Group, problem: Problem, tol: float, noisy: bool) -> None:
        self.group, self.tol = group, tol
        self._start, self._noisy = problem.start, noisy
        self.past = Verdicts()

    def begin(self, seen: Observation) -> None:
        """Collective."""
        slope = float(self.group.max(norm(seen.own_gradient)))
        self.past = Verdicts(seen.objective, seen.residual_norm, slope)

    def blew_up(self, seen: Observation) -> bool:
        """Collective."""
        finite = np.isfinite(seen.x @ seen.x + seen.consensus_error + seen.gradient @ seen.gradient)
        steep = seen.residual_norm > 1e8 * self.past.first_slope > 0 and not self._noisy
        return bool(self.group.agree(not finite or steep)[0])

    def is_worse(self, seen: Observation) -> bool:
        return seen.objective > 2 * self.past.first_objective > 0

    def stays_worse(self, seen: Observation) -> bool:
        """A bounded gradient never overflows, however long the step: the run just stays astray."""
        self.past.times_worse = self.past.times_worse + 1 if self.is_worse(seen) else 0
        return self.past.times_worse >= 4

    def converged(self, seen: Observation, variables: Variables, curvature: float) -> bool:
        """``curvature`` is the μ met so far, in u. Collective."""
        size = max(norm(seen.x), norm(seen.x - self._start), 1e-300)
        way_left = norm(variables.to_point(variables.pull_back(seen.residual))) / curvature
        errors = self._fall(seen), math.sqrt(seen.consensus_error) / size, way_left / size
        (self.past.error,) = self.group.agree(max(errors))
        return self.past.error <= self.tol

    def _fall(self, seen: Observation) -> float:
        return seen.residual_norm and seen.residual_norm / max(self.past.first_residual, 1e-300)

    def shortfall(self, seen: Observation, variables: Variables) -> str:
        """How far an unconverged run got. Collective."""
        return f"the gradient norm is {self._fall(seen):.0e} of its first value"


class ConvexJudge(Judge):
    """For a convex linear model: a quick estimate says when to prove the distance small."""

    def __init__(self, group: Group, problem: LinearProblem, tol: float, noisy: bool) -> None:
        super().__init__(group, problem, tol, noisy)
        self._problem = problem

    def converged(self, seen: Observation, variables: Variables, curvature: float) -> bool:
        problem, past = self._problem, self.past
        restrict = problem.restriction(seen.x, seen.residual)
        pulled = variables.pull_back(seen.residual)
        quick = relative_size(problem, seen.x, restrict(variables.to_point(pulled)) / curvature)
        error = quick * past.calibration / WORTH_CERTIFYING
        if problem.modulus <= 0:  # perhaps not strongly convex, so keep that promise too
            spread = math.sqrt(seen.consensus_error) / max(norm(seen.x), 1e-300)
            error = max(error, self._fall(seen), spread)
        size = math.sqrt(2 * past.first_objective)
        at_rest = norm(pulled) <= ROUNDING * size
        quick, past.error, resting = self.group.agree(quick, error, at_rest)
        if past.error > self.tol:
            return bool(resting) and optimum_is_zero(self.group, problem, seen, size)
        found = distance(self.group, problem, seen, variables, CERTIFIED * self.tol)
        if found <= CERTIFIED * self.tol:
            return True
        past.error = min(found, 1e3 * self.tol) / WORTH_CERTIFYING
        past.calibration = WORTH_CERTIFYING * past.error / quick if quick else past.calibration
        return False

    def shortfall(self, seen: Observation, variables: Variables) -> str:
        found = distance(self.group, self._problem, seen, variables, 0.0)
        if found > 0.3:
            return "the coefficients are still far from the optimum"
        return f"the coefficients are an estimated {found:.0e} (relative) from the optimum"


def judge_for(group: Group, problem: Problem, tol: float, noisy: bool) -> Judge:
    if isinstance(problem, LinearProblem) and (problem.modulus > 0 or not problem.nonconvex):
        return ConvexJudge(group, problem, tol, noisy)
    return Judge(group, problem, tol, noisy)


@dataclass(frozen=True)
class Spacing:
    """Checks grow apart geometrically, so that their share of the bytes keeps falling."""

    least: int  # rounds
    growth: float

    @classmethod
    def of(cls, check_in_rounds: float, options: MethodOptions) -> "Spacing":
        least = max(4, math.ceil(7 * check_in_rounds))
        if options.noisy:
            return cls(least, 0.2)  # each check is a chance to lower the step size
        # Checks are not compressed, so they weigh more beside rounds that are.
        return cls(least, 0.75) if options.compress == "none" else cls(least, 1.25)

    def rounds_to_next(self, rounds: int, rounds_to_tol: float) -> int:
        usual = max(self.least, self.growth * rounds)
        return math.ceil(min(usual, max(self.least / 2, 1.05 * rounds_to_tol)))


def rounds_to_reach(tol: float, before: float, now: float, rounds_between: int) -> float:
    """If the error goes on falling as it did."""
    if not 0 < tol < now < before < math.inf:
        return math.inf
    return rounds_between * math.log(now / tol) / math.log(before / now)
