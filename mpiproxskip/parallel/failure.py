"""Ending the whole job when one rank fails, where MPI alone would leave the others waiting."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, Protocol

from ..errors import EXPECTED
from ..plugins.blame import blaming
from . import notes
from .group import Group
from .memory import out_of_memory
from .mpi import MPITransport
from .runtime import Communicator, mpi, one_thread
from .transport import Transport

PATIENCE_SECONDS = 5.0
SPEAKING = 1  # a tag


@contextmanager
def guarded(comm: "Communicator | None") -> Iterator[Group]:
    """Yield a group on a private copy of ``comm``. Collective.

    An expected error that all ranks raise is passed on. Anything else aborts the job.
    """
    if comm is None or comm.size == 1:
        with blaming():
            yield Group()
        return
    world = MPITransport(comm)
    private, roll_call = world.duplicate(), _for_roll_call(world)
    group = Group(private)
    try:
        with one_thread(comm.size), blaming():
            yield group
    except EXPECTED as error:
        if not _all_arrive(group.transport.over(roll_call)):
            _leave_the_word_to_one(roll_call)
            abort(world, str(error), error.exit_status)
        raise
    except MemoryError:
        abort(world, out_of_memory(), 1)
    except (
        mpi().Exception
    ) as error:  # as a rule because another rank has died, so no status is left
        abort(world, f"MPI could not go on: {str(error).splitlines()[0]}", None)
    except BaseException as error:
        traceback.print_exc()
        abort(world, f"{type(error).__name__}: {error}", 1)
    finally:
        private.close()
        roll_call.close()


def abort_on_exceptions(world: MPITransport) -> None:
    """The same for the rest of the program, whose own code runs between our calls. Collective."""
    roll_call, show = _for_roll_call(world), getattr(sys.excepthook, "show", sys.excepthook)

    def end_job(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        if not isinstance(error, EXPECTED):
            show(kind, error, trace)
            abort(world, f"{kind.__name__}: {error}", 1)
        if not _all_arrive(roll_call):
            abort(world, str(error), error.exit_status)
        if world.rank == 0:
            sys.stderr.write(f"error: {error}\n")

    end_job.show = show  # type: ignore[attr-defined]
    sys.excepthook = end_job


def _for_roll_call(world: MPITransport) -> MPITransport:
    roll_call = world.duplicate()
    roll_call.patience = PATIENCE_SECONDS
    return roll_call


def _all_arrive(roll_call: Transport) -> bool:
    try:
        roll_call.barrier()
    except TimeoutError:
        return False
    return True


def _leave_the_word_to_one(roll_call: MPITransport) -> None:
    """Of several ranks that have failed, the first goes on at once, and the others much later."""
    others = [rank for rank in range(roll_call.size) if rank != roll_call.rank]

    def hears(ranks: list[int]) -> bool:
        # Twice, since a first probe may only let the library catch up.
        return any(roll_call.nudges(rank, SPEAKING) for rank in 2 * ranks)

    if not hears(others):
        roll_call.nudge_all(others, SPEAKING)
        time.sleep(0.3)
        if not hears(others[: roll_call.rank]):
            return
    time.sleep(PATIENCE_SECONDS)


class Abortable(Protocol):
    rank: int

    def abort(self, status: int) -> NoReturn: ...


def abort(world: Abortable, reason: str, status: int | None) -> NoReturn:
    if status:
        notes.leave(notes.STATUS, status)
    sys.stderr.write(f"error: rank {world.rank} failed: {reason}\n")
    sys.stderr.flush()
    time.sleep(0.2)  # launchers drop output that is still on its way
    world.abort(status or 1)
