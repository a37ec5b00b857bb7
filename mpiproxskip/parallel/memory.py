"""How much memory a rank may use, and what sets that limit."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..errors import require
from . import once

PROCESS_BYTES, SIMULATED_NODE_BYTES = 300_000_000, 200_000  # with no data, measured


class Allowance(NamedTuple):
    bytes: int
    cause: str

    def __str__(self) -> str:
        return f"a rank has {self.bytes / 1e9:.3g} GB ({self.cause})"


def allowance(ranks: int = 1, in_one_process: bool = False) -> Allowance:
    """For one of that many ranks on this machine."""
    among, own = f", shared by {ranks:,} ranks" * (ranks > 1), [*_process_limits()]
    shared = [*once.done("limits", lambda: [*_shared_limits()]), *own * in_one_process]
    return min([*own, *(Allowance(size // ranks, cause + among) for size, cause in shared)])


def check_simulation_fits(nodes: int, node_bytes: int = 0, fix: str = "") -> None:
    """``node_bytes`` are those of a node's arrays."""
    room, each = once.done("room", allowance), SIMULATED_NODE_BYTES + node_bytes
    most = max(room.bytes - PROCESS_BYTES, 0) // each
    require(
        nodes <= max(most, 1),
        f"{nodes:,} simulated nodes need about {(PROCESS_BYTES + nodes * each) / 1e9:,.1f} GB, and "
        f"there are {room.bytes / 1e9:.3g} GB ({room.cause}). Simulate at most {most:,}{fix}.",
    )


def _process_limits() -> Iterator[Allowance]:
    for limit, flag in ((resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d")):
        if (size := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            yield Allowance(size, f"the cap on the process, ulimit {flag}")


def _shared_limits() -> Iterator[tuple[int, str]]:
    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine's memory"
    with suppress(KeyError, ValueError):
        megabytes = int(os.environ.get("SLURM_MEM_PER_NODE") or 0)
        megabytes = megabytes or int(os.environ["SLURM_MEM_PER_CPU"]) * int(
            os.environ["SLURM_CPUS_ON_NODE"]
        )
        yield megabytes << 20, "the SLURM job's --mem"
    yield from ((size, "the cap on the job or container") for size in _cgroup_limits())


@cache
def _cgroup_limits() -> list[int]:
    sizes = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            own = Path("/sys/fs/cgroup", controllers, name.lstrip("/"))
            for folder in (own, *own.parents):
                for file in ("memory.max", "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        sizes.append(int((folder / file).read_text()))
    return sizes


def out_of_memory() -> str:
    room = allowance()
    return (
        f"out of memory, with {room.bytes / 1e9:.3g} GB ({room.cause}). Raise that, spread the "
        "rows over more machines, or use fewer features."
    )
