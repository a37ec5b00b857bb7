"""Agreeing on when to checkpoint or stop, without a collective in every step."""

import time
from collections.abc import Callable

import numpy as np

from ..parallel.group import Group
from ..parallel.signals import StopRequest
from .state import State

# Open MPI's mpiexec gives its ranks one second between SIGTERM and SIGKILL.
POLL_SECONDS = 0.2


class Supervisor:
    """Polls at iteration numbers that all ranks work out alike, about POLL_SECONDS apart."""

    def __init__(
        self,
        group: Group,
        request: StopRequest,
        save: Callable[[State], None] | None = None,
        checkpoint_every: float | None = None,
    ) -> None:
        self._group, self._request, self._save = group, request, save
        self._every = checkpoint_every or float("inf")
        self._polled_at = self._saved_at = time.monotonic()
        self._stride, self._comm_prob = 1, 1.0
        self.next_poll = 0

    def begin_run(self) -> None:
        """For a further run, whose iterations count from 0."""
        self.next_poll = 0

    def must_stop(self, iteration: int, comm_prob: float, state: Callable[[], State]) -> bool:
        """Collective when a poll is due; writes a checkpoint if one is."""
        if comm_prob > 2 * self._comm_prob:  # on a slow link, iterations now take that much longer
            self._stride = max(1, int(self._stride * self._comm_prob / comm_prob))
        elif iteration < self.next_poll:
            return False
        now = time.monotonic()
        own = [self._request.pending, now - self._saved_at >= self._every, now - self._polled_at]
        stop, due, elapsed = self._group.max(np.array(own, np.float32)).tolist()
        self._polled_at, self._comm_prob = now, comm_prob
        if due and not stop and self._save:
            self._save(state())
            self._polled_at = self._saved_at = time.monotonic()
        interval = min(POLL_SECONDS, self._every)
        self._stride = max(1, int(self._stride * min(8, interval / max(elapsed, 1e-6))))
        self.next_poll = iteration + self._stride
        return bool(stop)
