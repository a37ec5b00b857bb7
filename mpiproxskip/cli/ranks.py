"""Finding a command's ranks: ``-n`` starts the same command again on that many."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import require
from ..parallel.environment import idle_tasks_warning, launch
from ..parallel.launcher import start_ranks
from ..parallel.runtime import Communicator, default_comm, world

if TYPE_CHECKING:
    from ..parallel.group import Group


def relaunch(ranks: int | None) -> int | None:
    """The job's exit status, or None if this process is already one of its ranks."""
    if ranks is None:
        return None
    started = launch()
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


def load_plugins(group: "Group", paths: Sequence[Path]) -> None:
    """Collective, if there are any."""
    from ..plugins.loading import load_files

    if not paths:
        load_files(paths)
        return
    with group.together():
        load_files(paths)
