"""``minimize``: any of the methods on a gradient of the user's own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .algorithms import wiring_for
from .arrays import Array
from .errors import require
from .network.network import Network
from .options import MethodOptions, StopOptions
from .parallel.failure import guarded
from .parallel.runtime import Communicator, default_comm
from .problems.function import FunctionProblem
from .solver.assembly import build_solver
from .solver.result import Result


def minimize(
    gradient: Callable[[Array], ArrayLike],
    x0: ArrayLike,
    *,
    comm: "Communicator | None" = None,
    topology: str = "ring",
    step_size: float,
    comm_prob: float | None = None,
    iterations: int,
    algorithm: str = "proxskip",
    local_steps: int | None = None,
    chi: float = 1.0,
    compress: str = "none",
    tol: float = 0.0,
    objective: Callable[[Array], float] | None = None,
    record_every: int | None = None,
    seed: int = 0,
) -> Result:
    """Minimize the mean of the ranks' functions. Collective.

    Each rank passes its own ``gradient(x)``, which may be stochastic, and the same options. All
    start from rank 0's ``x0``, of any shape; if it is float32, so are the steps and the messages.
    Monitoring calls ``gradient`` only if ``tol`` or ``record_every`` is given. An exception in
    ``gradient`` aborts the whole MPI job.
    """
    given = dict(locals())
    with guarded(default_comm() if comm is None else comm) as group:
        with group.together():
            options, stop = MethodOptions.pick(given), StopOptions.pick(given)
            require(
                options.probability,
                "give comm_prob, the chance of a round after a step, or local_steps, its inverse.",
            )
            require(options.step_size, "step_size must be a number above 0, such as 1/L.")
            start = _starting_point(x0)
        shared = vars(options) | vars(stop) | {"topology": topology, "seed": None}
        group.check_same(
            shared | {"the shape of x0": start.shape, "the type of x0": start.dtype.name}
        )
        options = replace(options, seed=group.broadcast(int(options.seed)))
        measured = bool(tol or record_every)
        problem = FunctionProblem(gradient, objective, group.copy_from_root(start), measured)
        with Network(group, wiring_for(algorithm, str(topology)), options.seed) as network:
            result = build_solver(group, network, problem, options, stop).solve()
    return replace(result, x=result.x.reshape(start.shape))


def _starting_point(x0: Any) -> Array:
    start = np.asarray(x0)
    real = start.size and start.dtype.kind in "biuf" and np.isfinite(start).all()
    require(real, "x0 must be an array of finite real numbers.")
    return np.array(start, np.float32 if start.dtype == np.float32 else np.float64, order="C")
