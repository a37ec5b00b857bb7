"""``-n``: starting the same command again on that many ranks."""

import sys

from ..errors import require
from ..parallel.launcher import start_ranks
from ..parallel.runtime import launch


def relaunch(ranks: int | None) -> int | None:
    """The job's exit status, or None if this process is already one of its ranks."""
    started = launch()
    if ranks is None or ranks == (started.tasks if started else 1):
        return None
    require(
        started is None or started.tasks == 1,
        f"-n {ranks} was given to a job that already has {started and started.tasks} ranks. Leave "
        "it out.",
    )
    return start_ranks(ranks, sys.argv[1:])
