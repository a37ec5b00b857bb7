"""Ending the whole job when one rank fails, where MPI alone would leave the others waiting."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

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
            abort(comm, str(error), error.exit_status)
        raise
    except MemoryError:
        abort(comm, out_of_memory(), 1)
    except BaseException as error:
        traceback.print_exc()
        abort(comm, f"{type(error).__name__}: {error}", 1)
    finally:
        private.Free()
        roll_call.Free()


def abort_on_exceptions(comm: "Intracomm") -> None:
    """The same for the rest of the program, whose own code runs between our calls. Collective."""
    roll_call, show = comm.Dup(), getattr(sys.excepthook, "show", sys.excepthook)

    def end_job(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if not isinstance(error, EXPECTED):
            show(kind, error, trace)
            abort(comm, f"{kind.__name__}: {error}", 1)
        if not _all_arrive(roll_call):
            abort(comm, str(error), error.exit_status)
        if comm.rank == 0:
            sys.stderr.write(f"error: {error}\n")

    end_job.show = show  # type: ignore[attr-defined]
    sys.excepthook = end_job


def _all_arrive(comm: "Intracomm") -> bool:
    request = comm.Ibarrier()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def abort(comm: "Intracomm", reason: str, status: int) -> NoReturn:
    sys.stderr.write(f"error: rank {comm.rank} failed: {reason}\n")
    sys.stderr.flush()
    time.sleep(0.2)  # launchers drop output that is still on its way
    comm.Abort(status)
