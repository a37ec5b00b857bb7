"""Finding a script's ranks, under ``mpiexec``, ``srun`` or ``torchrun``."""

import os
import sys
import time
from typing import Any

from torch import distributed

from ..errors import EXPECTED, require
from ..parallel import runtime
from ..parallel.environment import launch
from ..parallel.failure import abort_on_exceptions
from ..parallel.mpi import MPITransport
from .distributed import TorchTransport

World = MPITransport | TorchTransport
_guarded: set[tuple[int, ...]] = set()


def _is_torchrun() -> bool:
    """Which may itself run under srun. Under mpiexec, MPI comes first."""
    started = launch()
    is_named = distributed.is_initialized() or {"RANK", "WORLD_SIZE"} <= os.environ.keys()
    return "TORCHELASTIC_RUN_ID" in os.environ or (
        is_named and not (started and started.tasks != 1)
    )


def place_in(comm: Any) -> tuple[int, int]:
    """This rank, and how many there are. It makes no process group."""
    if isinstance(comm, distributed.ProcessGroup):
        return comm.rank(), comm.size()
    if comm is None and _is_torchrun():
        if distributed.is_initialized():
            return distributed.get_rank(), distributed.get_world_size()
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    require(
        comm is None or hasattr(comm, "Dup"),
        "comm must be an MPI communicator or a torch.distributed group that this rank is in.",
    )
    comm = runtime.default_comm() if comm is None else comm
    return (0, 1) if comm is None else (comm.rank, comm.size)


def private_world(comm: Any) -> World | None:
    """A transport of its own among those ranks, unless this is the only one. Collective."""
    rank, size = place_in(comm)
    if size == 1:
        return None
    world: World
    if isinstance(comm, distributed.ProcessGroup) or (comm is None and _is_torchrun()):
        if not distributed.is_initialized():
            distributed.init_process_group(None if os.path.exists("/dev/nvidiactl") else "gloo")
        world = TorchTransport(distributed.get_process_group_ranks(comm or distributed.group.WORLD))
    else:
        world = MPITransport(comm or runtime.world()).duplicate()
    if world.members not in _guarded:
        _guarded.add(world.members)
        if isinstance(world, MPITransport):
            abort_on_exceptions(world.duplicate())
        else:
            _say_errors_once(rank)
    return world


def _say_errors_once(rank: int) -> None:
    show = sys.excepthook

    def say(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if not isinstance(error, EXPECTED):
            return show(kind, error, trace)
        time.sleep(3 * bool(rank))  # torchrun ends the job at the first failure
        sys.stderr.write(f"error: {error}\n")

    sys.excepthook = say
