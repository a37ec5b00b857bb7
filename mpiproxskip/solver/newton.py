"""Newton steps by conjugate gradients across the ranks, and the reference optimum they lead to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, norm
from ..errors import RunError
from ..parallel.group import Group
from ..problems.curvature import AUTO_FULL_WIDTH, change_of_variables
from ..problems.linear import LinearProblem
from ..problems.variables import Variables
from .monitor import Observation, observe

FLAT = 1e-15  # curvature, relative to the largest met


class Approximation(NamedTuple):
    step: Array  # x − step is the Newton point
    remainder: Array  # residual − H · step
    left: float  # the remainder's norm in u; 0 once only flat directions are left


def newton_steps(
    group: Group,
    problem: LinearProblem,
    seen: Observation,
    variables: Variables,
    damping: float = 0,
) -> Iterator[Approximation]:
    """Ever better solutions of H · step = residual, from zero. Each costs an all-reduce."""
    hessian = problem.hessian(seen.x)
    restrict = problem.restriction(seen.x, seen.residual)
    step, remainder = np.zeros_like(seen.x), restrict(seen.residual)
    direction, dual = np.zeros_like(step), np.zeros_like(step)  # dual = (PPᵀ)⁻¹ direction
    previous, steepest = np.inf, 0.0
    for _ in range(50 + min(20 * len(step), 5000)):
        pulled = variables.pull_back(remainder)
        (size,) = group.agree(pulled @ pulled)
        yield Approximation(step, remainder, size**0.5)
        if not size > 0:
            return
        direction = restrict(variables.to_point(pulled)) + size / previous * direction
        dual = remainder + size / previous * dual
        product = restrict(group.sum(hessian(direction)) / group.size) + damping * dual
        curvature, length = group.agree(direction @ product, direction @ dual)
        if not (length > 0 and curvature > FLAT * steepest * length):
            yield Approximation(step, remainder, 0.0)
            return
        steepest = max(steepest, curvature / length)
        step = step + size / curvature * direction
        remainder = remainder - size / curvature * product
        previous = size


def reference_optimum(group: Group, problem: LinearProblem) -> Array:
    """The minimiser to about machine precision; a local one if f is not convex. Collective.

    Damped Newton, kept within an orthant under an L1 penalty. No row leaves its rank.
    """
    kind = "full" if problem.width <= AUTO_FULL_WIDTH and not problem.l1 else "diagonal"
    seen, first, change = observe(group, problem, problem.start, 0, 0), 0.0, np.inf
    for _ in range(500):
        curvature = problem.loss.curvature(problem.scores(seen.x)) + 1e-9
        variables = change_of_variables(group, problem, kind, curvature)
        (slope,) = group.agree(norm(variables.pull_back(seen.residual)))
        first = first or slope
        if slope == 0:
            return seen.x
        # Damping keeps the step finite where the Hessian is singular, and fades near the optimum.
        damping = max(1e-10, 0.1 * slope / first * (problem.modulus <= 0))
        for approximation in newton_steps(group, problem, seen, variables, damping):
            if approximation.left <= 1e-3 * slope:
                break
        step = approximation.step
        if group.agree(not step.any())[0]:  # negative curvature at once: go downhill
            step = variables.to_point(variables.pull_back(seen.residual))
        before, seen = seen, _line_search(group, problem, seen, step)
        relative = norm(step) / max(norm(before.x), 1e-300)
        previous, (change,) = change, group.agree(relative)
        at_rounding = change > previous / 2 and (change < 1e-9 or slope < 1e-11 * first)
        if change < 1e-13 or at_rounding:
            return seen.x
    raise RunError(
        "the reference solve found no optimum. Separable data has none without a penalty: "
        "raise --l2."
    )


def _line_search(
    group: Group, problem: LinearProblem, seen: Observation, step: Array
) -> Observation:
    orthant = problem.coefficients(np.where(seen.x != 0, seen.x, -seen.residual))
    for halvings in range(50):
        x = seen.x - step / 2**halvings
        if problem.l1:
            problem.coefficients(x)[problem.coefficients(x) * orthant <= 0] = 0
        trial = observe(group, problem, x, 0, 0)
        allowed = seen.objective * (1 + 1e-11) + 1e-4 * seen.residual @ (x - seen.x)
        if group.agree(trial.objective <= allowed)[0]:
            break
    return trial
