"""Noticing a rank that has gone silent, where MPI alone would wait for ever.

Each rank has a thread that answers for it, however long it loads or computes, and that now and then
asks after another rank. Time is counted in the thread's own ticks, so suspending the whole job
costs none.
"""

import os
import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from . import notes
from .processes import descendants
from .runtime import Communicator, mpi
from .signals import StopRequest

DEFAULT_SECONDS, WHEN_STOPPING = 600.0, 15.0
TICK = 0.25
ASK, ASK_FOR_HOST, ANSWER = 32_001, 32_002, 32_003  # tags
IDLE = 0.01  # of a core
_HOST = socket.gethostname().encode(errors="replace")


@dataclass(frozen=True)
class Patience:
    given: float | None
    request: StopRequest

    @property
    def seconds(self) -> float:
        seconds = self.given or DEFAULT_SECONDS
        return min(seconds, WHEN_STOPPING) if self.request.pending else seconds

    @property
    def between_questions(self) -> float:
        return self.seconds / 10

    @property
    def at_the_latest(self) -> float:
        """By then the ranks have spoken, if they can."""
        return self.seconds + self.between_questions + 4

    def complaint(self, rank: int | None, host: str, symptom: str) -> str:
        return (
            f"rank {rank} on {host} {symptom}, and has been silent for {self.seconds:g} s "
            f"(--stall-seconds), so the job ends. Check that host. {self.request.remedy}."
        )


@dataclass
class _Ward:
    host: str = ""
    quiet: float = 0.0  # seconds since it was asked, or else since it answered
    is_asked: bool = False
    ticks: int | None = None  # of its processor time


class Watch:
    """Only building it is collective. ``group`` says whom to ask, once there is one."""

    group: Any = None

    def __init__(self, comm: Communicator, patience: Patience) -> None:
        # A copy that is never freed: the last question may stay unread, and MPICH gives up
        # finalizing a rank that has such a message on the world, while srun's others wait for it.
        self._comm: Any = comm.Dup()
        self._patience, self._wards = patience, dict[int, _Ward]()
        self._idle, self._effort = 0.0, 0.0
        self._done, self._thread = (
            threading.Event(),
            threading.Thread(target=self._run, daemon=True),
        )

    def __enter__(self) -> Self:
        if mpi().Query_thread() == mpi().THREAD_MULTIPLE:
            self._thread.start()
        elif self._patience.given and not self._comm.rank:
            sys.stderr.write("warning: --stall-seconds needs an MPI library that allows threads.\n")
        return self

    def __exit__(self, *failure: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        while not self._done.wait(TICK):
            self._listen()
            following = [(self._comm.rank + 1) % self._comm.size]
            ranks = self.group.transport.wards if self.group else following
            self._wards = {rank: self._wards.get(rank) or _Ward() for rank in ranks}
            for rank, ward in self._wards.items():
                self._look_after(rank, ward)
            if self._patience.given:
                self._look_at_itself(self._patience.given)

    def _listen(self) -> None:
        comm, status = self._comm, mpi().Status()
        # Twice, since a first probe may only let the library catch up.
        for tag in 2 * (ASK, ASK_FOR_HOST, ANSWER):
            while message := comm.Improbe(tag=tag, status=status):
                message.Recv(host := bytearray(status.count))
                if tag != ANSWER:
                    comm.Isend(_HOST if tag == ASK_FOR_HOST else b"", status.source, ANSWER).Free()
                elif ward := self._wards.get(status.source):
                    self._wards[status.source] = _Ward(host.decode() or ward.host)

    def _look_after(self, rank: int, ward: _Ward) -> None:
        patience, ward.quiet = self._patience, ward.quiet + TICK
        is_near = bool(self.group) and rank in self.group.transport.housemates
        ward.host = _HOST.decode() if is_near else ward.host
        if not ward.is_asked:
            if ward.quiet >= patience.between_questions or (self.group and not ward.host):
                self._comm.Isend(b"", rank, ASK if ward.host else ASK_FOR_HOST).Free()
                ward.is_asked, ward.quiet = True, 0.0
        elif ward.quiet >= patience.seconds + self._turn * (len(self._wards) > 1 or rank == 0):
            self._end(rank, ward.host or "another host", "does not answer")
        elif ward.quiet >= patience.seconds / 2 and self._computes(rank, ward):
            ward.quiet = 0.0

    @property
    def _turn(self) -> float:
        """Where several ranks may notice the same, one is to speak first."""
        return 2 * TICK * min(self._comm.rank, 4)

    def _computes(self, rank: int, ward: _Ward) -> bool:
        """Compiled code may keep a rank's thread from answering. On this host, that shows."""
        own = next((each for each in descendants(os.getppid()) if each.rank == rank), None)
        before, ward.ticks = ward.ticks, own.ticks if own else None
        return bool(own and not own.is_stopped and before not in (None, own.ticks))

    def _look_at_itself(self, seconds: float) -> None:
        """A rank that hangs on a disk or a lock still answers, but uses no processor."""
        before, self._effort = self._effort, time.process_time() - time.thread_time()
        frame = sys._current_frames()[threading.main_thread().ident or 0]
        awaits_others = frame.f_globals.get("__package__") == __package__
        is_idle = self._effort - before < IDLE * TICK and not awaits_others
        self._idle = self._idle + TICK if is_idle else 0.0
        if self._idle >= seconds + self._turn:
            self._end(self._comm.rank, _HOST.decode(), "is doing nothing")

    def _end(self, rank: int, host: str, symptom: str) -> None:
        notes.leave(notes.STALLED)
        with suppress(OSError):  # not through sys.stderr, which the main thread may hold
            os.write(2, os.fsencode(f"error: {self._patience.complaint(rank, host, symptom)}\n"))
        time.sleep(0.2)  # launchers drop output that is still on its way
        self._comm.Abort(1)
