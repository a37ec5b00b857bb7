"""How far a linear model is from its optimum, without knowing the optimum.

A small gradient says little when features differ in scale. The distance is the Newton step H⁻¹g,
so it is solved for, and what the solve leaves over is bounded through the L2 penalty.
"""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array, norm
from ..parallel.group import Group
from ..problems import moments
from ..problems.curvature import change_of_variables
from ..problems.linear import LinearProblem
from ..problems.variables import Variables
from .monitor import Observation
from .newton import newton_steps

# The Newton step is the distance only if the curvature holds along it. While no score changes by
# more than this, the curvature changes by a factor of at most e^0.5.
TRUSTED_SCORE_CHANGE = 0.25
ROUNDING = 1e-13


def relative_size(
    problem: LinearProblem, x: Array, step: Array, slack: tuple[float, float] = (0.0, 0.0)
) -> float:
    """The larger of ‖step‖/‖x − step‖ over the coefficients alone and with the intercept.

    ``slack`` bounds a further, unknown step in the coefficients and in the intercept.
    """
    in_coefficients = norm(problem.coefficients(step)) + slack[0]
    in_all = math.hypot(in_coefficients, norm(problem.intercepts(step)) + slack[1])
    sizes = (in_coefficients, norm(problem.coefficients(x))), (in_all, norm(x))
    return max(
        error and (error / (size - error) if size > error else math.inf) for error, size in sizes
    )


def distance(
    group: Group, problem: LinearProblem, seen: Observation, variables: Variables, wanted: float
) -> float:
    """The relative distance: an upper bound if at most ``wanted``, else an estimate. Collective."""
    bound = _remainder_bound(group, problem, seen) if problem.modulus > 0 else None
    if bound is None and variables is problem.plain_variables:
        # With no bound the solve must be complete, which it is only in well-scaled variables.
        variables = change_of_variables(group, problem, "diagonal", np.ones(problem.rows))
    solved = None
    for count, (step, remainder, left) in enumerate(newton_steps(group, problem, seen, variables)):
        if bound is None:
            solved = solved or max(1e-8 * left, 1e-15 * math.sqrt(seen.objective))
            slack = (0.0, 0.0) if left <= solved else (math.inf, math.inf)
        else:
            slack = bound(remainder)
        low, high = group.agree(*(relative_size(problem, seen.x, step, s) for s in ((0, 0), slack)))
        if high <= wanted:
            change = np.abs(problem.scores(step)).max() * (problem.options.loss != "squared")
            return high if group.max(change) <= TRUSTED_SCORE_CHANGE else 2 * wanted
        if low > wanted and (high <= 2 * low or count >= 20):
            return low
    return high


def _remainder_bound(
    group: Group, problem: LinearProblem, seen: Observation
) -> Callable[[Array], tuple[float, float]]:
    """Bounds the coefficients and the intercept of H⁻¹r, by eliminating the intercept."""
    unit, modulus = problem.unit, problem.modulus
    firmness, coupling = math.inf, 0.0
    if problem.options.intercept:
        scores = problem.scores(seen.x)
        sizes = moments.row_squares(problem.data, 1 / unit, np.zeros(problem.features))
        parts = np.append(
            problem.loss.intercept_hessian(scores), problem.loss.curvature(scores) @ sizes
        )
        parts = group.sum(parts * (problem.weight / group.size))
        values = np.linalg.eigvalsh(parts[:-1].reshape(problem.outputs, problem.outputs))
        firmness = max(values[int(problem.outputs > 1)], 1e-300)  # softmax has one flat direction
        coupling = math.sqrt(parts[-1] / firmness)
    all_pinned = not (
        problem.coefficients(seen.x).any() or problem.coefficients(seen.residual).any()
    )
    all_pinned &= problem.l1 > 0

    def bound(remainder: Array) -> tuple[float, float]:
        in_intercept = norm(problem.intercepts(remainder))
        pull = norm(problem.coefficients(remainder) / unit) + coupling * in_intercept
        scaled = 0.0 if all_pinned else pull / modulus
        return scaled / unit.min(), in_intercept / firmness + coupling * scaled

    return bound


def optimum_is_zero(group: Group, problem: LinearProblem, seen: Observation, size: float) -> bool:
    """Whether the coefficients and the gradient are mere rounding, for targets of that ``size``.

    No relative accuracy can be had at such an optimum. Collective.
    """
    weights = np.full(problem.rows, problem.weight / group.size)
    spread = np.sqrt(
        group.sum(moments.column_squares(problem.data, weights, np.zeros(problem.features)))
    )
    noise = ROUNDING * size
    small = (np.abs(problem.coefficients(seen.x)) * spread <= noise).all()
    still = (np.abs(problem.coefficients(seen.residual)) <= noise * spread).all()
    return bool(
        group.agree(small and still and norm(problem.intercepts(seen.residual)) <= noise)[0]
    )
