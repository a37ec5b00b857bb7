"""Finding a command's ranks: ``-n`` starts the same command again on that many."""

import os
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import require
from ..options import check_count, check_number
from ..parallel import notes
from ..parallel.environment import idle_tasks_warning, is_first_task, launch
from ..parallel.farewell import prepare_for_mpiexec
from ..parallel.job import run_job
from ..parallel.runtime import Communicator, default_comm, world
from ..parallel.signals import StopRequest
from ..parallel.silence import Patience, Watch

if TYPE_CHECKING:
    from ..parallel.group import Group

T = TypeVar("T")


def listen(values: Mapping[str, Any]) -> StopRequest:
    for name in ("max_seconds", "stall_seconds"):
        check_number(name, values.get(name), positive=True)
    request = StopRequest(bool(values["simulate"]), values.get("max_seconds"))
    request.began -= float(os.environ.get(notes.ELAPSED, 0))
    prepare_for_mpiexec(request)
    return request


def relaunch(values: Mapping[str, Any], request: StopRequest) -> int | None:
    """The job's exit status, or None if this process is already one of its ranks."""
    ranks, simulated, restarts = (values[name] for name in ("n", "simulate", "restarts"))
    started = launch()
    check_count("restarts", restarts, least=0)
    require(not (ranks and simulated), "--simulate takes the place of -n. Give one of them.")
    require(
        not (simulated and started and started.fewest_tasks > 1),
        "--simulate runs all nodes in one process. Start it without a launcher, or leave it out.",
    )
    if notes.is_supervised() and started:
        return None
    tasks = (started.tasks or world().size) if started and ranks else 1
    require(
        not restarts or (ranks and tasks == 1),
        "--restarts needs -n, which starts the ranks. Under SLURM, use slurm/requeue.sbatch.",
    )
    if ranks is None or (ranks == tasks and not restarts):
        return None
    require(
        started is None or started.tasks == 1,
        f"-n {ranks} was given to a job that already has {tasks} ranks. Leave it out.",
    )
    patience = Patience(values["stall_seconds"], request)
    return run_job(ranks, sys.argv[1:], request, patience, restarts or 0)


def join(ranks: int | None) -> "Communicator | None":
    if ranks is None and (warning := idle_tasks_warning()):
        sys.stderr.write(f"warning: {warning}, or give -n.\n")
    comm = default_comm(warn=False)
    if is_first_task():  # MPI has started, so every rank has got this far
        notes.leave(notes.LISTENING)
    return comm


def on_each_node(
    values: Mapping[str, Any], request: StopRequest, work: Callable[["Group"], T]
) -> T:
    """On this rank, or on all simulated nodes; with the plug-ins loaded."""
    comm = None if values["simulate"] else join(values["n"])  # before the slow imports
    with ExitStack() as stack:
        watch = None
        if comm is not None and comm.size > 1:
            watch = stack.enter_context(Watch(comm, Patience(values["stall_seconds"], request)))

        from ..parallel import once
        from ..parallel.failure import guarded
        from ..plugins.loading import load_files

        def with_plugins(group: "Group") -> T:
            if watch:
                watch.group = group
            with group.together() if values["plugin"] else nullcontext():
                once.done("plug-ins", lambda: load_files(values["plugin"]))
            return work(group)

        if values["simulate"]:
            from ..parallel.simulation import simulate

            return simulate(values["simulate"], with_plugins)
        return with_plugins(stack.enter_context(guarded(comm)))
