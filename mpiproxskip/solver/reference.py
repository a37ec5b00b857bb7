"""The optimum, to measure runs against."""

import numpy as np

from ..algorithms.lbfgs import LBFGS
from ..arrays import Array, norm
from ..errors import RunError
from ..network.network import Network
from ..options import MethodOptions, StopOptions
from ..parallel.group import Group
from ..problems.function import FunctionProblem
from ..problems.linear import LinearProblem
from .assembly import build_solver
from .stopping.advice import ROUNDING_HIDES

MOST_STEPS, PATIENCE = 100_000, 500
ENOUGH = 1e-9  # a relative accuracy, for a search that can get no further


def reference_optimum(group: Group, problem: LinearProblem) -> Array:
    """Proved to 1e-11, if rounding allows; a local one if f is not convex. Collective."""
    options = MethodOptions("lbfgs"), StopOptions(iterations=MOST_STEPS, tol=1e-12)
    solver = build_solver(group, Network(group, "allreduce"), problem, *options)
    result, criterion = solver.solve(), solver.rule.criterion
    is_found = result.status == "converged" or ROUNDING_HIDES in result.message
    if result.status == "stalled" and not is_found:
        criterion.tol = ENOUGH
        ending, _ = criterion.verify(solver.node.observe(), solver.tuner.plan.variables)
        is_found = bool(ending and (ending.status == "converged" or ROUNDING_HIDES in ending.cause))
    if not is_found:
        raise RunError(f"the reference solve found no optimum: {result.message.split(': ', 1)[-1]}")
    return result.x


def stationary_point(group: Group, problem: FunctionProblem) -> Array:
    """By L-BFGS on gradients alone, for as long as they shrink. Collective."""
    start = problem.start.astype(float)
    search, own = LBFGS(start, np.zeros_like(start), pairs=50), problem.evaluate(start)[1]
    search.begin(0.0, group.sum(own) / group.size)
    first, best, least, found_in = group.max(norm(own)), start, norm(search.gradient), 0
    for count in range(MOST_STEPS):
        if count - found_in > (5 if least <= ENOUGH * first else PATIENCE):
            break
        trial = group.copy_from_root(search.trial)
        gradient = group.sum(problem.evaluate(trial)[1]) / group.size
        if norm(gradient) < least:
            best, least, found_in = trial.copy(), norm(gradient), count
        rise = (gradient + search.gradient) @ (trial - search.point) / 2  # exact for a quadratic
        search.value[0] = 0.0
        search.learn(float(rise), gradient)
    if not least <= max(ENOUGH, 10 * np.finfo(problem.start.dtype).eps) * first:
        raise RunError(
            f"{problem.place}the search for the optimum lowered the gradient only to "
            f"{least / first:.0e} of its size, as with a random one. Set self.optimum in start."
        )
    return best
