"""Finding a command's ranks: ``-n`` starts the same command again on that many."""

import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import require
from ..parallel.environment import idle_tasks_warning, launch
from ..parallel.launcher import start_ranks
from ..parallel.runtime import Communicator, default_comm, world

if TYPE_CHECKING:
    from ..parallel.group import Group

T = TypeVar("T")


def relaunch(ranks: int | None, simulated: int | None = None) -> int | None:
    """The job's exit status, or None if this process is already one of its ranks."""
    started = launch()
    require(not (ranks and simulated), "--simulate takes the place of -n. Give one of them.")
    require(
        not (simulated and started and started.fewest_tasks > 1),
        "--simulate runs all nodes in one process. Start it without a launcher, or leave it out.",
    )
    if ranks is None:
        return None
    tasks = (started.tasks or world().size) if started else 1
    if ranks == tasks:
        return None
    require(
        started is None or started.tasks == 1,
        f"-n {ranks} was given to a job that already has {tasks} ranks. Leave it out.",
    )
    return start_ranks(ranks, sys.argv[1:])


def join(ranks: int | None) -> "Communicator | None":
    if ranks is None and (warning := idle_tasks_warning()):
        sys.stderr.write(f"warning: {warning}, or give -n.\n")
    return default_comm(warn=False)


def on_each_node(values: Mapping[str, Any], work: Callable[["Group"], T]) -> T:
    """On this rank, or on all simulated nodes; with the plug-ins loaded."""
    comm = None if values["simulate"] else join(values["n"])  # before the slow imports

    from ..parallel import once
    from ..parallel.failure import guarded
    from ..plugins.loading import load_files

    def with_plugins(group: "Group") -> T:
        with group.together() if values["plugin"] else nullcontext():
            once.done("plug-ins", lambda: load_files(values["plugin"]))
        return work(group)

    if values["simulate"]:
        from ..parallel.simulation import simulate

        return simulate(values["simulate"], with_plugins)
    with guarded(comm) as group:
        return with_plugins(group)
