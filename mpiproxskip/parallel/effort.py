"""The processor time that a node's own work takes, however busy the machine is."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from time import thread_time

_aside = [0.0]  # seconds


def effort() -> float:
    """Seconds since any fixed moment."""
    return thread_time() - _aside[0]


@contextmanager
def set_aside() -> Iterator[None]:
    """For what a process does once, such as compiling."""
    before = effort()
    try:
        yield
    finally:
        _aside[0] = thread_time() - before


def _collecting(phase: str, details: object) -> None:
    _aside[0] += thread_time() * (1 if phase == "stop" else -1)


def leave_out_garbage_collection() -> None:
    """One simulated node would pay for looking through all the others' objects."""
    if _collecting not in gc.callbacks:
        gc.callbacks.append(_collecting)
