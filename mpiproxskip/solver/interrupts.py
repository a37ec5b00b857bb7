"""Agreeing on when to checkpoint or stop, without a collective in every step."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from ..parallel.group import Group
from ..parallel.signals import StopRequest
from .state import State

# Open MPI's mpiexec gives its ranks one second between SIGTERM and SIGKILL.
POLL_SECONDS, AFTER_A_CHECK = 0.2, 0.5


class Supervisor:
    """Its wishes ride with each check. In between it polls, in the same iteration on all ranks."""

    def __init__(
        self,
        group: Group,
        request: StopRequest,
        save: Callable[[State], None] | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        self._group, self._request, self._save = group, request, save
        self._every = checkpoint_every or math.inf
        self._saved_at = time.monotonic()

    def begin_run(self, iteration: int, step_seconds: float) -> None:
        """``step_seconds`` is a guess. Collective."""
        self._heard_in, self._stride = iteration, 8
        self._heard_at = time.monotonic() - step_seconds
        self._poll(iteration)

    def wishes(self) -> list[float]:
        now = time.monotonic()
        return [self._request.pending, now - self._saved_at >= self._every, now - self._heard_at]

    def _poll(self, iteration: int) -> None:
        with self._group.charging("watch"):
            sums = self._group.sum(np.array(self.wishes(), np.float32))
        self.hear(sums.tolist(), iteration, POLL_SECONDS)

    def hear(self, sums: Sequence[float], iteration: int, seconds: float) -> None:
        """The sums of all ranks' ``wishes``. The next poll is that far off, at the same pace."""
        self._stops, self._saves, elapsed = sums
        steps, elapsed = max(iteration - self._heard_in, 1), max(elapsed / self._group.size, 1e-6)
        wanted = int(steps * min(seconds, self._every) / elapsed)
        self._stride = max(1, min(wanted, 8 * self._stride))
        self._heard_in, self._heard_at = iteration, time.monotonic()
        self.next_poll = iteration + self._stride

    def must_stop(self, iteration: int, state: Callable[[], State]) -> bool:
        """Collective when a poll is due; writes a checkpoint if one is."""
        if iteration >= self.next_poll:
            self._poll(iteration)
        if self._saves and not self._stops and self._save:
            self._save(state())
            self._saves, self._heard_at = 0, time.monotonic()
            self._saved_at = self._heard_at
        return bool(self._stops)
