"""One node's time on a modelled network, with a core to itself. Nothing sleeps."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .effort import effort, leave_out_garbage_collection

EAGER_BYTES = 2**16  # of a longer message, MPI over TCP sends the rest only once it is asked to
# Among several neighbours, that request often queues behind other data, and the link idles.
BUSY_SHARE = 0.6


class Link(NamedTuple):
    mbit: float = math.inf  # per second
    delay_ms: float = 0.0  # one way


class Clock:
    """It runs only inside ``with``. Without ``link_to`` nothing is modelled, and it says NaN."""

    kept = ("now", "_free_at")

    def __init__(self, link_to: Callable[[int], Link] | None = None, slowness: float = 1.0) -> None:
        self._link_to, self._slowness = link_to or (lambda rank: Link()), slowness
        self.is_modelled, self.is_running = bool(link_to), False
        self.now = self._free_at = 0.0 if link_to else math.nan
        if link_to:
            leave_out_garbage_collection()

    def __enter__(self) -> None:
        self.is_running, self._since = self.is_modelled, self.is_modelled and effort()

    def __exit__(self, *failure: object) -> None:
        self.read()
        self.is_running = False

    def read(self) -> float:
        if self.is_running:
            before, self._since = self._since, effort()
            self.now += self._slowness * max(self._since - before, 0)
        return self.now

    def skip(self) -> None:
        """The effort since the last reading was the real network's, or other nodes'."""
        self._since = effort()

    def send(self, sizes: Mapping[int, int], receives: bool) -> dict[int, float]:
        """When each of these messages arrives. They share the node's link, once that is free."""
        links = {rank: self._link_to(rank) for rank in sizes}
        crossing = receives and sum(size > EAGER_BYTES for size in sizes.values()) > 1
        per_byte = 8e-6 / (BUSY_SHARE if crossing else 1)
        spans = sorted((per_byte * size / links[rank].mbit, rank) for rank, size in sizes.items())
        self._free_at, arrivals = max(self._free_at, self.now), {}
        for done, (span, rank) in enumerate(spans):
            trips = 3 if sizes[rank] > EAGER_BYTES else 1
            sent = self._free_at + (len(spans) - done) * span
            arrivals[rank] = sent + trips * links[rank].delay_ms / 1e3
            self._free_at += span
        return arrivals

    def wait_until(self, moment: float) -> None:
        self.now = max(self.now, moment)
