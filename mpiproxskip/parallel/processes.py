"""What Linux's /proc tells about this machine's processes. Elsewhere it tells nothing."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .environment import launch

_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")


class Process(NamedTuple):
    pid: int
    name: str
    parent: int
    is_stopped: bool
    ticks: int  # of processor time
    born: int

    @property
    def rank(self) -> int | None:
        with suppress(OSError):
            entries = os.fsdecode(Path(f"/proc/{self.pid}/environ").read_bytes()).split("\0")
            started = launch(dict(entry.partition("=")[::2] for entry in entries))
            return started.task if started else None
        return None


def process(pid: int) -> Process | None:
    """If it is alive."""
    try:
        start, _, rest = os.fsdecode(Path(f"/proc/{pid}/stat").read_bytes()).rpartition(")")
    except OSError:
        return None
    state, parent, *more = rest.split()
    figures = int(parent), state in "Tt", int(more[9]) + int(more[10]), int(more[17])
    return None if state in "ZX" else Process(pid, start.partition("(")[2], *figures)


def descendants(pid: int) -> Iterator[Process]:
    everyone = [*filter(None, (process(int(path.name)) for path in Path("/proc").glob("[0-9]*")))]
    family = [pid]
    for member in family:
        for child in (each for each in everyone if each.parent == member):
            family.append(child.pid)
            yield child


def launcher_above() -> Process | None:
    found = process(os.getppid())
    while found and not found.name.startswith(_LAUNCHERS):
        found = process(found.parent)
    return found
