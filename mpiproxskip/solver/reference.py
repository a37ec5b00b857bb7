"""The optimum by Newton's method across the ranks, to measure runs against."""

import numpy as np

from ..arrays import Array, norm
from ..errors import RunError
from ..parallel.group import Group
from ..problems.centring import recentred
from ..problems.linear import LinearProblem
from ..problems.preconditioning import change_of_variables, kind_for_newton
from .observation import Observation, observe
from .stopping import conjugate


def reference_optimum(group: Group, problem: LinearProblem) -> Array:
    """The minimiser to about machine precision; a local one if f is not convex. Collective.

    Damped Newton, kept within an orthant under an L1 penalty. No row leaves its rank.
    """
    problem = recentred(group, problem)
    return problem.in_data_units(_newton(group, problem))


def _newton(group: Group, problem: LinearProblem) -> Array:
    kind = kind_for_newton(problem)
    seen, first, change = observe(group, problem, problem.start, 0, 0), 0.0, np.inf
    for _ in range(500):
        curvature = problem.loss.curvature(problem.scores(seen.x))
        variables = change_of_variables(group, problem, kind, curvature)
        (slope,) = group.agree(norm(variables.pull_back(seen.residual)))
        first = first or slope
        if slope == 0:
            return seen.x
        # Damping keeps the step finite where the Hessian is singular, and fades near the optimum.
        damping = max(1e-10, 0.1 * slope / first * (problem.modulus <= 0))
        hessian, restrict = problem.hessian(seen.x), problem.restriction(seen.x, seen.residual)
        solves = conjugate.solve(group, hessian, seen.residual, variables, restrict, damping)
        for approximation in solves:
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
