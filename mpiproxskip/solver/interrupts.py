"""Agreeing on when to checkpoint or stop, without a collective in every step."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..parallel.group import Group
from ..parallel.signals import StopRequest
from .state import State

# Open MPI's mpiexec gives its ranks half a second's warning of a SIGKILL.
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
        self._saved_at, self._sharers = time.monotonic(), 1

    def begin_run(self, iteration: int, step_seconds: float) -> None:
        """``step_seconds`` is a guess. Collective."""
        self._heard_in, self._stride = iteration, 8
        self._heard_at = time.monotonic() - step_seconds * self._sharers
        self._poll(iteration)

    def wishes(self) -> list[float]:
        now, request = time.monotonic(), self._request
        saves = now - self._saved_at >= self._every or request.warned_at > self._saved_at
        return [request.pending, saves, now - self._heard_at]

    def _poll(self, iteration: int) -> None:
        with self._group.charging("watch"):
            sums = self._group.sum(np.array(self.wishes(), np.float32))
        self.hear(sums.tolist(), iteration, POLL_SECONDS)

    def hear(self, sums: Sequence[float], iteration: int, seconds: float) -> None:
        """The sums of all ranks' ``wishes``. The next poll is that far off, at the same pace."""
        self._stops, self._saves, elapsed = sums
        steps, elapsed = max(iteration - self._heard_in, 1), max(elapsed / self._group.size, 1e-6)
        elapsed /= self._sharers
        wanted = int(steps * min(seconds, self._every) / elapsed)
        self._stride = max(1, min(wanted, 8 * self._stride))
        self._heard_in, self._heard_at = iteration, time.monotonic()
        self._next_poll = iteration + self._stride

    @property
    def next_poll(self) -> int:
        return self._next_poll

    def must_stop(self, iteration: int, state: Callable[[], State]) -> bool:
        """Collective when a poll is due; writes a checkpoint if one is."""
        if iteration >= self._next_poll:
            self._poll(iteration)
        if self._saves and not self._stops and self._save:
            self._save(state())
            self._saves, self._heard_at = 0, time.monotonic()
            self._saved_at = self._heard_at
        return bool(self._stops)


class _AmongSimulatedNodes(Supervisor):
    """It polls as nodes with a core each would. They take turns, so a free one polls between."""

    def __init__(self, group: Group, request: StopRequest, *saving: Any) -> None:
        super().__init__(group, request)
        self._sharers, self._free = group.size, Supervisor(group.unbilled(), request, *saving)

    def begin_run(self, iteration: int, step_seconds: float) -> None:
        super().begin_run(iteration, step_seconds)
        self._free.begin_run(iteration, step_seconds * self._sharers)

    @property
    def next_poll(self) -> int:
        return min(self._next_poll, self._free.next_poll)

    def must_stop(self, iteration: int, state: Callable[[], State]) -> bool:
        return super().must_stop(iteration, state) or self._free.must_stop(iteration, state)


def supervisor_for(group: Group, request: StopRequest, *saving: Any) -> Supervisor:
    return (_AmongSimulatedNodes if group.transport.is_simulated else Supervisor)(
        group, request, *saving
    )
