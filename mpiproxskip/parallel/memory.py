"""How much memory a rank may use, and what sets that limit."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Allowance(NamedTuple):
    bytes: int
    cause: str

    def __str__(self) -> str:
        return f"a rank has {self.bytes / 1e9:.3g} GB ({self.cause})"


def allowance(ranks: int = 1) -> Allowance:
    """For one of that many ranks on this machine."""
    among = f", shared by {ranks} ranks" * (ranks > 1)
    shared = [Allowance(size // ranks, cause + among) for size, cause in _shared_limits()]
    for limit, flag in ((resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d")):
        if (size := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            shared.append(Allowance(size, f"the cap on the process, ulimit {flag}"))
    return min(shared)


def _shared_limits() -> Iterator[tuple[int, str]]:
    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine's memory"
    with suppress(KeyError, ValueError):
        megabytes = int(os.environ.get("SLURM_MEM_PER_NODE") or 0)
        megabytes = megabytes or int(os.environ["SLURM_MEM_PER_CPU"]) * int(
            os.environ["SLURM_CPUS_ON_NODE"]
        )
        yield megabytes << 20, "the SLURM job's --mem"
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            own = Path("/sys/fs/cgroup", controllers, name.lstrip("/"))
            for folder in (own, *own.parents):
                for file in ("memory.max", "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        yield int((folder / file).read_text()), "the cap on the job or container"


def out_of_memory() -> str:
    room = allowance()
    return (
        f"out of memory, with {room.bytes / 1e9:.3g} GB ({room.cause}). Raise that, spread the "
        "rows over more machines, or use fewer features."
    )
