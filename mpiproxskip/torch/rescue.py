"""Freeing a rank that waits in a collective for others, which wait for it in a round.

That happens after a skipped step. A thread notices it, and takes the round in the rank's place.
"""

import dis
import re
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from types import CodeType, FrameType

from ..errors import InputError, RunError
from ..parallel.failure import abort
from .lockstep import ARRIVED, Lockstep, everyone

# Seconds without a move, after which a round is taken: in the user's collective, in one of ours
# (where a slow rank is the likelier cause), and anywhere else.
IN_THEIRS, IN_OURS, ELSEWHERE = 1.0, 5.0, 60.0
MISSED_MEETING, LONGEST_ROUND = 30.0, 1800.0
_COLLECTIVE = re.compile(r"(?i)(all_?)?(reduce|gather|scatter|toall)|barrier|bcast|broadcast|recv")


@cache
def start() -> None:
    threading.Thread(target=_watch, args=(threading.get_ident(),), daemon=True).start()


def _watch(thread: int) -> None:
    place, since, pause = None, 0.0, 0.25
    while frame := sys._current_frames().get(thread):
        steps = [getattr(each.member(), "steps", 0) for each in everyone]
        now, patience = (id(frame), frame.f_lasti), _patience(frame)
        del frame
        if (now, steps) != place:
            since, pause = time.monotonic(), 0.25
        for each in list(everyone):
            with suppress(RunError, RuntimeError, ValueError):  # its group may just have ended
                _look_after(each, time.monotonic() - since, patience)
        after = [getattr(each.member(), "steps", 0) for each in everyone]
        if after != steps and time.monotonic() - since > patience:  # more rounds may follow
            pause = 0.001
        place = now, after
        time.sleep(pause)


def _look_after(lockstep: Lockstep, stuck: float, patience: float) -> None:
    world, began = lockstep.world, lockstep.round_began
    if began and min(stuck, time.monotonic() - began) > LONGEST_ROUND:
        abort(world, "its neighbours have not come to a round for 30 minutes. Check them.", 1)
    if stuck < patience or world.has_ended or not lockstep.lock.acquire(blocking=False):
        return
    try:
        lockstep.catch_up()
        is_late = patience == IN_THEIRS and stuck > MISSED_MEETING
        if is_late and (rank := lockstep.who_is_ahead(ARRIVED)) is not None:
            reason = (
                f"it waits in a collective of the program's own, while rank {rank} is in join() or "
                "averaged(), or has ended. Make the same calls on every rank."
            )
            abort(world, reason, InputError.exit_status)
    finally:
        lockstep.lock.release()


def _patience(frame: FrameType) -> float:
    caller: FrameType | None = frame
    while caller and caller.f_globals.get("__name__", "").startswith("torch.distributed"):
        caller = caller.f_back
    if caller and caller.f_globals.get("__name__", "").startswith("mpiproxskip."):
        return IN_OURS
    return (
        IN_THEIRS
        if caller is not frame or _is_collective(frame.f_code, frame.f_lineno)
        else ELSEWHERE
    )


@cache
def _is_collective(code: CodeType, line: int) -> bool:
    """mpi4py's calls have no frame of their own, so go by the names in that line."""
    found = (
        each
        for each in dis.get_instructions(code)
        if each.positions and each.positions.lineno == line
    )
    return any("LOAD" in each.opname and _COLLECTIVE.match(str(each.argval)) for each in found)
