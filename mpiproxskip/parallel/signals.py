"""Turning signals and a time limit into a request to stop."""

import math
import signal
import time
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
GRACE_SECONDS = 3


class StopRequest:
    """Listens from the moment it is made, so that a signal during loading is not lost.

    One that ``is_brisk`` raises KeyboardInterrupt if the process outlives a Ctrl-C for long.
    """

    def __init__(self, is_brisk: bool = False) -> None:
        self.began = time.monotonic()
        self.max_seconds, self._is_brisk = math.inf, is_brisk
        self._received: set[int] = set()
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._received.add(number)
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, signal.SIG_DFL)
        if number == signal.SIGINT and self._is_brisk:
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            signal.alarm(GRACE_SECONDS)

    @property
    def pending(self) -> bool:
        return bool(self._received) or time.monotonic() - self.began >= self.max_seconds
