"""How far a linear model is from its optimum, without knowing the optimum.

A small gradient says little when features differ in scale. The distance is the Newton step H⁻¹g,
so it is solved for, and what the solve leaves over is bounded through the L2 penalty. It counts
only the curvature that holds along the step, and what rounding may hide in g.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array, norm
from ...parallel.group import Group
from ...problems import moments
from ...problems.linear import LinearProblem
from ...problems.preconditioning import change_of_variables, kind_for_newton
from ...problems.variables import Variables
from ..records import Observation
from . import conjugate

EPSILON = 2.0**-53
ROUNDING = 1e-13  # a gradient in u that is this small beside the targets
HOLDS = 0.7  # the share of a row's curvature that must be left at the end of the step


class Distance(NamedTuple):
    """Relative to the optimum's size."""

    bound: float  # from above, and may be infinite
    guess: float
    is_close: bool = False  # whether the guess is right to a small factor
    unresolved: Array | None = None  # a direction that rounding hides
    step: Array | None = None  # back to the optimum, where the bound is finite


class Newton:
    """The problem's second-order model at an observation. All methods are collective."""

    def __init__(
        self,
        group: Group,
        problem: LinearProblem,
        seen: Observation,
        variables: Variables,
        size: float,
    ) -> None:
        """``size`` is that of the targets."""
        self._group, self._problem, self._seen = group, problem, seen
        self._variables, self._solved = variables, ROUNDING * size
        self._scores = problem.scores(seen.x)
        self._slopes = problem.loss.evaluate(self._scores)[1]
        self._restrict = problem.restriction(seen.x, seen.residual)
        self._row_squares = moments.row_squares(
            problem.data, 1 / problem.unit, np.zeros(problem.features)
        )
        self._noise = (math.inf, math.inf)  # what rounding may hide, unless a penalty bounds it
        # With no penalty to bound it, the solve must be complete, which takes fresh variables.
        self._use(self._scores, fresh=problem.modulus <= 0)

    def _use(self, scores: Array, fresh: bool) -> None:
        """Take the curvature that the rows have at these scores."""
        group, problem = self._group, self._problem
        self._hessian = problem.hessian(self._seen.x, scores)
        curvature = problem.loss.curvature(scores)
        if problem.modulus > 0:
            self._bound = self._remainder_bound(scores, curvature)
        self._fresh = fresh
        if fresh:
            kind = kind_for_newton(problem)
            exact = kind == "diagonal"
            self._variables = change_of_variables(group, problem, kind, curvature, exact)

    def distance(self, wanted: float) -> Distance:
        """It works no harder than it takes to tell whether the bound is at most ``wanted``."""
        problem, scores, guess = self._problem, self._scores, None
        for _ in range(5):
            found, low, high = self._solve(self._seen.residual, wanted)
            guess = low if guess is None else guess
            if found.flat is not None and high > max(wanted, 3 * low):
                if self._fresh:  # under an L1 penalty the run may just be sliding along it
                    return Distance(math.inf, guess, unresolved=None if problem.l1 else found.flat)
                self._use(scores, fresh=True)
                continue
            if high > wanted > 0:
                return Distance(math.inf, low, unresolved=self._rounding(wanted, low)[1])
            fading, overshoots = self._test(scores, found.step)
            if fading is None:
                break
            # One far row can have nearly all the curvature, and lose it within the step.
            scores = problem.loss.without(scores, fading)
            self._use(scores, self._fresh)
        else:
            return Distance(math.inf, low)
        noise, direction = self._rounding(wanted, low)
        is_close = max(high, noise) <= 3 * guess and not overshoots
        bound = math.inf if overshoots else high + noise
        return Distance(bound, low, is_close, direction, found.step)

    def _solve(self, target: Array, wanted: float) -> tuple[conjugate.Approximation, float, float]:
        """The step, its relative size, and the most that the whole step's can be."""
        group, problem, x = self._group, self._problem, self._seen.x

        def measure(step: Array, remainder: Array) -> list[float]:
            left = self._restrict(remainder)
            if target is self._seen.residual:
                left += self._l1_violation(step, remainder)
            if problem.modulus > 0:
                slack = self._bound(left)
            else:
                whole = norm(self._variables.pull_back(left)) <= self._solved
                slack = (0.0, 0.0) if whole else (math.inf, math.inf)
            sizes = (step, (0, 0)), (step, slack), (0 * step, self._noise)
            return [problem.relative_size(x, *each) for each in sizes]

        parts = self._hessian, target, self._variables, self._restrict
        for count, found in enumerate(conjugate.solve(group, *parts, measure=measure)):
            low, high, self._rounding_bound = found.measures
            hopeless = low > wanted and (high <= 2 * low or count >= (20 if wanted else 200))
            if high <= wanted or hopeless or found.left < 1e-100:
                break
        return found, low, high

    def _l1_violation(self, step: Array, remainder: Array) -> Array:
        """The pull that the step leaves on coefficients at zero, or that it takes past zero."""
        problem, seen = self._problem, self._seen
        if not problem.l1:
            return np.zeros_like(seen.x)
        gradient = seen.gradient - (seen.residual - remainder)
        after = seen.x - step
        left = problem.stationarity(after, gradient)
        signs = np.sign(np.where(seen.x == 0, -seen.residual, seen.x))
        changed = (problem.l1_limits > 0) & ((signs == 0) | (np.sign(after) != signs))
        excess = left - self._restrict(remainder)
        return np.where(changed & (np.abs(excess) > 1e-10 * problem.l1_limits), excess, 0)

    def _test(self, scores: Array, step: Array) -> tuple[Array | None, bool]:
        """Where, if at all, the curvature fades along the step; and whether rows stop it short."""
        problem, loss = self._problem, self._problem.loss
        if loss.is_quadratic:
            return None, False
        change = problem.scores(step)
        fading = loss.fading(scores, scores - change, HOLDS)
        slopes = loss.evaluate(self._scores - change)[1]
        far = np.abs(change).max(axis=1) > 0.1
        climb = problem.weight * np.vdot((self._slopes - slopes)[far], change[far])
        fades, excess = self._group.sum([fading.any(), climb - 3 * abs(step @ self._seen.residual)])
        return fading if fades else None, bool(excess > 0)

    def _rounding(self, wanted: float, found: float) -> tuple[float, Array | None]:
        """How far rounding in the gradient can move the step; and where, if that dominates."""
        group, problem, seen = self._group, self._problem, self._seen
        enough = 0.2 * (wanted or found)
        if self._rounding_bound <= enough:
            return self._rounding_bound, None
        # Sums of the rows' terms err column by column, and scores row by row.
        zero, largest = np.zeros(problem.features), np.abs(self._slopes).max(axis=1, initial=0)
        terms = np.sqrt(problem.rows * moments.column_squares(problem.data, largest**2, zero))
        terms = np.resize(np.append(terms, largest.sum())[: problem.width], len(seen.x))
        weights = np.abs(problem.coefficients(seen.x)).max(axis=0)
        spread = np.sqrt(moments.row_squares(problem.data, weights, zero))[:, None]
        random, probes = np.random.default_rng(group.rank), []
        for _ in range(3):
            errors = (spread + np.abs(self._scores)) * random.normal(size=self._scores.shape)
            own = problem.weighted_rows(problem.loss.second_derivative(self._scores)(errors))
            own += problem.weight * terms * random.normal(size=len(terms))
            probes.append(self._solve(EPSILON * group.sum(own) / group.size, enough))
        worst, low, high = max(probes, key=lambda probe: probe[1])
        return min(high, 2 * low + enough), worst.step if 3 * low > max(found, wanted) else None

    def _remainder_bound(
        self, scores: Array, curvature: Array
    ) -> Callable[[Array], tuple[float, float]]:
        """Bounds the coefficients and the intercept of H⁻¹r, by eliminating the intercept."""
        problem, seen, unit = self._problem, self._seen, self._problem.unit
        pulls = np.abs(self._slopes).sum(axis=1) @ np.sqrt(self._row_squares)
        parts = np.append(
            problem.loss.intercept_hessian(scores), [curvature @ self._row_squares, pulls]
        )
        *intercept_hessian, trace, pulls = self._group.sum(
            parts * (problem.weight / self._group.size)
        )
        firmness, coupling = math.inf, 0.0
        if problem.options.intercept:
            values = np.linalg.eigvalsh(np.reshape(intercept_hessian, (problem.outputs,) * 2))
            firmness = max(values[int(problem.outputs > 1)], 1e-300)  # softmax has a flat direction
            coupling = math.sqrt(trace / firmness)
        w = problem.coefficients(seen.x)

        def bound(in_coefficients: float, in_intercept: float) -> tuple[float, float]:
            pinned = problem.l1 > 0 and not (in_coefficients or w.any())
            scaled = (
                0.0 if pinned else (in_coefficients + coupling * in_intercept) / problem.modulus
            )
            return scaled / unit.min(), in_intercept / firmness + coupling * scaled

        self._noise = bound(EPSILON * (pulls + trace * norm(w * unit)), 0.0)
        return lambda r: bound(norm(problem.coefficients(r) / unit), norm(problem.intercepts(r)))


def optimum_is_zero(group: Group, problem: LinearProblem, seen: Observation, size: float) -> bool:
    """Whether the coefficients and the gradient are mere rounding, for targets of that ``size``.

    No relative accuracy can be had at such an optimum. Collective.
    """
    weights = problem.loss.weights * (problem.weight / group.size)
    spread = np.sqrt(
        group.sum(moments.column_squares(problem.data, weights, np.zeros(problem.features)))
    )
    noise = ROUNDING * size
    small = (np.abs(problem.coefficients(seen.x)) * spread <= noise).all()
    still = (np.abs(problem.coefficients(seen.residual)) <= noise * spread).all()
    return bool(
        group.agree(small and still and norm(problem.intercepts(seen.residual)) <= noise)[0]
    )
