"""Ending the whole job when one rank fails, where MPI alone would leave the others waiting."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from ..errors import EXPECTED
from .group import Group
from .memory import out_of_memory
from .runtime import one_thread

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

PATIENCE_SECONDS = 5.0


@contextmanager
def guarded(comm: "Intracomm | None") -> Iterator[Group]:
    """Yield a group on a private copy of ``comm``. Collective.

    An expected error that all ranks raise is passed on. Anything else aborts the job.
    """
    if comm is None or comm.size == 1:
        yield Group(comm)
        return
    private, roll_call = comm.Dup(), comm.Dup()
    try:
        with one_thread(comm.size):
            yield Group(private)
    except EXPECTED as error:
        if not _all_arrive(roll_call):
            _abort(comm, str(error), error.exit_status)
        raise
    except MemoryError:
        _abort(comm, out_of_memory(), 1)
    except BaseException as error:
        traceback.print_exc()
        _abort(comm, f"{type(error).__name__}: {error}", 1)
    finally:
        private.Free()
        roll_call.Free()


def _all_arrive(comm: "Intracomm") -> bool:
    request = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort(comm: "Intracomm", reason: str, status: int) -> NoReturn:
    sys.stderr.write(f"error: rank {comm.rank} failed: {reason}\n")
    sys.stderr.flush()
    time.sleep(0.2)  # launchers drop output that is still on its way
    comm.Abort(status)
