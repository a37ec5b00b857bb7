"""``minimize``: any of the methods on a gradient of the user's own."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .algorithms import algorithm_named, wiring_for
from .algorithms.base import Method
from .arrays import Array
from .errors import require
from .network.compressors import compressor_named
from .network.costs import modelling_in
from .network.network import Network
from .options import MethodOptions, StopOptions
from .parallel import simulation
from .parallel.failure import guarded
from .parallel.group import Group
from .parallel.runtime import Communicator, default_comm
from .plugins.choices import chosen
from .problems.function import FunctionProblem, starting_point
from .solver.assembly import build_solver
from .solver.result import Result


def minimize(
    gradient: Callable[..., ArrayLike] | Sequence[Callable[[Array], ArrayLike]],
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
    objective: Callable[..., float] | Sequence[Callable[[Array], float]] | None = None,
    record_every: int | None = None,
    seed: int = 0,
    gossip_steps: int | str | None = None,
    options: Mapping[str, Any] | None = None,
    simulate: int | None = None,
    link: str | None = None,
    slow_node: Mapping[int, float] | None = None,
) -> Result:
    """Minimize the mean of the ranks' functions. Collective.

    Each rank passes its own ``gradient(x)``, which may be stochastic, and the same options. All
    start from rank 0's ``x0``, of any shape; if it is float32, so are the steps and the messages.
    Monitoring calls ``gradient`` only if ``tol`` or ``record_every`` is given. An exception in
    ``gradient`` aborts the whole MPI job. ``options`` are those of the method and the compressor,
    as ``--set`` gives them.

    ``simulate`` runs that many nodes in this process. ``gradient`` and ``objective`` are then
    functions of ``(x, rank)``, or lists with a function for each node.
    """
    given = dict(locals())
    if simulate is None:
        with guarded(default_comm() if comm is None else comm) as group:
            return _minimize(group, given)
    require(comm is None, "simulate takes the place of comm. Give one of them.")

    def on_node(group: Group) -> Result:
        own = {name: _own(name, given[name], group) for name in ("gradient", "objective")}
        return _minimize(group, given | own)

    return simulation.simulate(simulate, on_node)


def _own(name: str, given: Any, group: Group) -> Any:
    """A simulated node's function of x alone."""
    if isinstance(given, Sequence):
        require(
            len(given) == group.size,
            f"{name} lists {len(given)} functions. Give one for each of the {group.size} nodes.",
        )
        return given[group.rank]
    try:
        _, *others = inspect.signature(given).parameters.values()
    except (TypeError, ValueError):
        return given
    if any(each.name == "rank" for each in others):
        return partial(given, rank=group.rank)
    needs_more = any(e.default is e.empty and e.kind <= e.POSITIONAL_OR_KEYWORD for e in others)
    return (lambda x: given(x, group.rank)) if needs_more else given


def _minimize(group: Group, given: dict[str, Any]) -> Result:
    with group.together():
        kind, topology = algorithm_named(given["algorithm"]), given["topology"]
        choices = chosen(
            given["options"] or {}, (kind, compressor_named(given["compress"] or "none"))
        )
        method = MethodOptions.pick(given | {"set": choices} | modelling_in(given))
        stop, start = StopOptions.pick(given), starting_point(given["x0"])
        require(
            method.probability or (issubclass(kind, Method) and kind.writes("step")),
            "give comm_prob, the chance of a round after a step, or local_steps, its inverse.",
        )
        require(method.step_size, "step_size must be a number above 0, such as 1/L.")
        require(
            callable(given["gradient"]), "gradient must be a function, or with simulate a list."
        )
    shared = vars(method) | vars(stop) | {"algorithm": method.name, "topology": topology}
    shared |= {"seed": None, "the shape of x0": start.shape, "the type of x0": start.dtype.name}
    group.check_same(shared)
    method = replace(method, seed=group.broadcast(int(method.seed)))
    functions, measured = (
        (given["gradient"], given["objective"]),
        bool(stop.tol or stop.record_every),
    )
    problem = FunctionProblem(*functions, group.copy_from_root(start), measured)
    with Network(group, wiring_for(kind, str(topology)), method.seed) as network:
        result = build_solver(group, network, problem, method, stop).solve()
    return replace(result, x=result.x.reshape(start.shape))
