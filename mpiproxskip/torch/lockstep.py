"""Keeping the ranks' rounds in step when their loops are not, so that nothing hangs.

Each round is announced to the neighbours by an empty message. A rank that has run out of batches
waits at a meeting, and meanwhile takes part in every round that it hears of.
"""

import atexit
import sys
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from ..parallel.failure import abort
from ..parallel.mpi import MPITransport

PURPOSES = (
    "has reached the end of its program",
    "is in join()",
    "is in averaged()",
    "has begun to train further parameters",
)
EXIT, JOIN, AVERAGE, ENLIST = range(4)
_all: list["Lockstep"] = []  # a program may have several optimizers, and is waited for in each


class Member(Protocol):
    def take_round(self) -> None: ...


class Lockstep:
    """Building one is collective."""

    def __init__(self, world: MPITransport, neighbours: Sequence[int], member: Member) -> None:
        self._world, self._member = world.duplicate(), weakref.ref(member)
        self.keep_alive: Member | None = member  # from a step until the next meeting
        ring = {(world.rank + 1) % world.size, (world.rank - 1) % world.size}
        self._heard = dict.fromkeys(neighbours or ring, 0)
        self._begun = 0  # rounds, in this process
        self._tag = 0  # flips at each meeting, so that no rank takes a later round for an earlier
        if not _all:
            atexit.register(_meet_at_exit)
        _all.append(self)

    def announce(self) -> None:
        self._begun += 1
        for rank in self._heard:
            self._world.nudge(rank, self._tag)
        self._listen()

    def _listen(self, until: int = 0) -> None:
        for rank in self._heard:
            while self._world.was_nudged(rank, self._tag, wait=self._heard[rank] < until):
                self._heard[rank] += 1

    def _catch_up(self, rounds: int = 0) -> None:
        self._listen()
        while self._begun < max(rounds, *self._heard.values()):
            if (member := self._member()) is None:
                reason = "it has dropped an optimizer that other ranks still use. Keep it."
                abort(self._world, reason, InputError.exit_status)
            member.take_round()

    def meet(self, purpose: int, steps: int) -> int:
        """Wait for all ranks, and return the most steps that any has taken. Collective."""
        return _meet([self], purpose, steps)

    def _arrive(self, purpose: int, steps: int) -> tuple[Callable[[], bool], Array]:
        who = purpose * self._world.size + self._world.rank
        most = np.array([self._begun, steps, who, -who])
        return self._world.begin_max(most), most

    def _leave(self, most: Array) -> None:
        rounds, _, last, first = np.abs(most).tolist()
        self._catch_up(rounds)
        self._listen(until=rounds)
        self.keep_alive, self._tag = None, 1 - self._tag
        (one, rank), (other, peer) = (divmod(who, self._world.size) for who in (first, last))
        require(
            one == other,
            f"rank {rank} {PURPOSES[one]} while rank {peer} {PURPOSES[other]}. Do the same on "
            "every rank.",
        )


def _meet(locksteps: Sequence[Lockstep], purpose: int, steps: int) -> int:
    waiting = {each: each._arrive(purpose, steps) for each in locksteps}
    while waiting:
        for each in _all:
            each._catch_up()
        for each, (is_done, most) in list(waiting.items()):
            if is_done():
                del waiting[each]
                each._leave(most)
                steps = int(most[1])
        time.sleep(1e-4 * bool(waiting))
    return steps


def _meet_at_exit() -> None:
    if _all[0]._world.has_ended or hasattr(sys, "last_value"):  # or all have ended with one error
        return
    try:
        _meet(_all, EXIT, 0)
    except InputError as error:
        sys.excepthook(InputError, error, None)
