"""Turning signals and a time limit into a request to stop."""

import math
import signal
import time
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
GRACE_SECONDS = 3


def hold() -> None:
    """Keep them waiting, since their default is to kill."""
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)


def release() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def ignore() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class StopRequest:
    """It also hears the signals that were held. One that ``is_brisk`` raises KeyboardInterrupt if
    the process outlives a Ctrl-C for long.
    """

    def __init__(self, is_brisk: bool = False, max_seconds: float | None = None) -> None:
        self.began = time.monotonic()
        self.max_seconds, self._is_brisk = max_seconds or math.inf, is_brisk
        self.signals = 0
        self.warned_at = -math.inf  # that a kill may follow, so that a checkpoint is due
        self.remedy = "Repeat the command"  # how to go on, as things stand
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)
        release()

    def count(self, number: int, frame: FrameType | None) -> None:
        self.signals += 1

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.count(number, frame)
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, signal.SIG_DFL)
        if number == signal.SIGINT and self._is_brisk:
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            signal.alarm(GRACE_SECONDS)

    @property
    def pending(self) -> bool:
        return bool(self.signals) or time.monotonic() - self.began >= self.max_seconds
