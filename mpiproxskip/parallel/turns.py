"""Nodes that take turns in one thread. Each runs until it has to wait for another."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

from ..errors import RunError

T = TypeVar("T")
_OUT_OF_STEP = "In each iteration, all nodes must make the same calls."


class Turns:
    def __init__(self, size: int) -> None:
        self.size, self.running = size, 0
        self._ready = deque(range(size))
        self._mail: list[dict[int, list[Any]]] = [defaultdict(list) for _ in range(size)]
        self._awaited: list[set[int]] = [set() for _ in range(size)]
        self._brought: dict[int, Any] = {}  # to the meeting that is gathering
        self._purpose, self._outcome = "", list[Any]()

    def run(self, work: Callable[[int], T]) -> T:
        """``work(rank)`` for each; returns that of rank 0. An exception in one ends all."""
        self._hub, results = getcurrent(), {}
        nodes = [greenlet(partial(work, rank)) for rank in range(self.size)]
        for node in nodes:
            node.gr_context = copy_context()
        try:
            while self._ready:
                self.running = rank = self._ready.popleft()
                result = nodes[rank].switch()
                if rank == 0:
                    results[0] = result
            if stuck := [rank for rank, node in enumerate(nodes) if not node.dead]:
                raise RunError(f"node {stuck[0]} waits for ever for another. {_OUT_OF_STEP}")
        finally:
            for node in filter(None, nodes):
                node.throw()
        return results[0]

    def send(self, parcels: Iterable[tuple[int, Any]]) -> None:
        """It never waits, so the parcels must be copies."""
        source, mail, awaited = self.running, self._mail, self._awaited
        for rank, parcel in parcels:
            mail[rank][source].append(parcel)
            if source in awaited[rank]:
                awaited[rank].remove(source)
                if not awaited[rank]:
                    self._ready.append(rank)

    def receive(self, sources: Collection[int]) -> list[Any]:
        mail = self._mail[self.running]
        if missing := {source for source in sources if not mail[source]}:
            self._awaited[self.running] = missing
            self._hub.switch()
        return [mail[source].pop(0) for source in sources]

    def meet(self, purpose: str, own: Any, settle: Callable[[list[Any]], T]) -> T:
        """Once all have come, ``settle`` runs once on what they brought."""
        if self._brought and purpose != self._purpose:
            raise RunError(f"a {purpose} met another node's {self._purpose}. {_OUT_OF_STEP}")
        self._brought[self.running], self._purpose = own, purpose
        if len(self._brought) == self.size:
            self._outcome = [settle([self._brought.pop(rank) for rank in range(self.size)])]
            self._ready.extend(range(self.size))
        self._hub.switch()
        return self._outcome[0]
