"""Keeping the ranks' rounds in step when their loops are not.

Rounds and meetings are announced to the neighbours by empty messages. A rank that has run out of
batches waits at a meeting, and meanwhile takes part in every round that it hears of.
"""

import atexit
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..errors import EXPECTED, InputError, require
from ..parallel.failure import abort
from .world import World

PURPOSES = (
    "has reached the end of its program",
    "is in join()",
    "is in averaged()",
    "has begun to train further parameters",
    "is in load_state_dict()",
)
EXIT, JOIN, AVERAGE, ENLIST, LOAD = range(5)
ROUND, ARRIVED, LEFT = range(3)  # what is announced
everyone: list["Lockstep"] = []  # a program may have several optimizers, and is waited for in each


class Member(Protocol):
    steps: int

    def take_round(self) -> None: ...


class Lockstep:
    """Building one is collective. Whoever takes a round or touches the weights holds ``lock``."""

    def __init__(self, world: World, neighbours: Sequence[int], member: Member) -> None:
        self.world, self.member = world.duplicate(), weakref.ref(member)
        self.keep_alive: Member | None = member  # from a step until the next meeting
        self.lock, self.round_began = threading.RLock(), 0.0
        self._neighbours = neighbours or sorted({(world.rank + s) % world.size for s in (1, -1)})
        self._told = [0, 0, 0]
        if not everyone:
            atexit.unregister(_meet_at_exit)
            atexit.register(_meet_at_exit)
        everyone.append(self)

    def _tell(self, event: int) -> None:
        self._told[event] += 1
        self.world.nudge_all(self._neighbours, event)

    @contextmanager
    def in_round(self) -> Iterator[None]:
        self._tell(ROUND)
        self.round_began = time.monotonic()
        try:
            yield
        finally:
            self.round_began = 0.0

    def who_is_ahead(self, event: int) -> int | None:
        """Not one that has left the meeting at which this rank still is."""
        for rank in self._neighbours:
            is_ahead = self.world.nudges(rank, event) > self._told[event]
            if is_ahead and self.world.nudges(rank, LEFT) <= self._told[LEFT]:
                return rank
        return None

    def catch_up(self, rounds: int = 0) -> None:
        with self.lock:
            while self._told[ROUND] < rounds or self.who_is_ahead(ROUND) is not None:
                if (member := self.member()) is None:
                    reason = "it has dropped an optimizer that other ranks still use. Keep it."
                    abort(self.world, reason, InputError.exit_status)
                member.take_round()

    def meet(self, purpose: int, steps: int) -> int:
        """Wait for all ranks, and return the most steps that any has taken. Collective."""
        with self.lock:
            return _meet([self], purpose, steps)

    def _arrive(self, purpose: int, steps: int) -> tuple[Callable[[], bool], Array]:
        self._tell(ARRIVED)
        who = purpose * self.world.size + self.world.rank
        most = np.array([self._told[ROUND], steps, who, -who])
        return self.world.begin_max(most), most

    def _leave(self, most: Array) -> None:
        rounds, _, last, first = np.abs(most).tolist()
        (one, rank), (other, peer) = (divmod(who, self.world.size) for who in (first, last))
        self.catch_up(rounds)
        self.keep_alive = None
        if one != EXIT or other != EXIT:
            self._tell(LEFT)
        require(
            one == other,
            f"rank {rank} {PURPOSES[one]} while rank {peer} {PURPOSES[other]}. Do the same on "
            "every rank.",
        )

    def close(self) -> None:
        """Collective."""
        with self.lock:
            everyone.remove(self)
            for event, count in enumerate(self._told):
                for rank in self._neighbours:
                    self.world.nudges(rank, event, at_least=count)
            self.world.free()


def _meet(locksteps: Sequence[Lockstep], purpose: int, steps: int) -> int:
    waiting = {each: each._arrive(purpose, steps) for each in locksteps}
    while waiting:
        for each in everyone if purpose != EXIT else waiting:
            each.catch_up()
        for each, (is_done, most) in list(waiting.items()):
            if is_done():
                del waiting[each]
                each._leave(most)
                steps = int(most[1])
        time.sleep(1e-4 * bool(waiting))
    return steps


def _meet_at_exit() -> None:
    if hasattr(sys, "last_value"):  # all have ended with one error, or are about to be ended
        return
    try:
        _meet(open_ones := [each for each in everyone if not each.world.has_ended], EXIT, 0)
    except EXPECTED as error:
        sys.excepthook(type(error), error, None)
        return
    for each in open_ones:
        each.close()
