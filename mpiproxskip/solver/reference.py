"""The optimum, to measure runs against."""

from ..arrays import Array
from ..errors import RunError
from ..network.network import Network
from ..options import MethodOptions, StopOptions
from ..parallel.group import Group
from ..problems.linear import LinearProblem
from .assembly import build_solver


def reference_optimum(group: Group, problem: LinearProblem) -> Array:
    """Proved to 1e-11, if rounding allows; a local one if f is not convex. Collective."""
    options = MethodOptions("lbfgs"), StopOptions(iterations=100_000, tol=1e-12)
    result = build_solver(group, Network(group, "allreduce"), problem, *options).solve()
    if result.status not in ("converged", "stalled") or "separable" in result.message:
        raise RunError(f"the reference solve found no optimum: {result.message.split(': ', 1)[-1]}")
    return result.x
