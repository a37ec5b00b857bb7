"""``minimize``: any of the methods on a gradient of the user's own."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .algorithms import algorithm_named, wiring_for
from .algorithms.base import Method
from .arrays import Array
from .errors import require
from .network.compressors import compressor_named
from .network.network import Network
from .options import MethodOptions, StopOptions
from .parallel.failure import guarded
from .parallel.runtime import Communicator, default_comm
from .plugins.choices import chosen
from .problems.function import FunctionProblem, starting_point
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
    algorithm: str | type[Method] = "proxskip",
    local_steps: int | None = None,
    chi: float = 1.0,
    compress: str = "none",
    tol: float = 0.0,
    objective: Callable[[Array], float] | None = None,
    record_every: int | None = None,
    seed: int = 0,
    gossip_steps: int | str | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimize the mean of the ranks' functions. Collective.

    Each rank passes its own ``gradient(x)``, which may be stochastic, and the same options. All
    start from rank 0's ``x0``, of any shape; if it is float32, so are the steps and the messages.
    Monitoring calls ``gradient`` only if ``tol`` or ``record_every`` is given. An exception in
    ``gradient`` aborts the whole MPI job. ``options`` are those of the method and the compressor,
    as ``--set`` gives them.
    """
    given = dict(locals())
    with guarded(default_comm() if comm is None else comm) as group:
        with group.together():
            kind = algorithm_named(algorithm)
            choices = chosen(options or {}, (kind, compressor_named(compress or "none")))
            method, stop = MethodOptions.pick(given | {"set": choices}), StopOptions.pick(given)
            require(
                method.probability or (issubclass(kind, Method) and kind.writes("step")),
                "give comm_prob, the chance of a round after a step, or local_steps, its inverse.",
            )
            require(method.step_size, "step_size must be a number above 0, such as 1/L.")
            start = starting_point(x0)
        shared = vars(method) | vars(stop) | {"algorithm": method.name, "topology": topology}
        shared |= {"seed": None, "the shape of x0": start.shape, "the type of x0": start.dtype.name}
        group.check_same(shared)
        method = replace(method, seed=group.broadcast(int(method.seed)))
        measured = bool(tol or record_every)
        problem = FunctionProblem(gradient, objective, group.copy_from_root(start), measured)
        with Network(group, wiring_for(kind, str(topology)), method.seed) as network:
            result = build_solver(group, network, problem, method, stop).solve()
    return replace(result, x=result.x.reshape(start.shape))
