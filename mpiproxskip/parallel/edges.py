"""A transport that carries every collective along a spanning tree of the graph.

A sum goes up the tree and then down, in twice its depth in hops. Each edge of the tree carries it
once each way, and all nodes get the same bits.
"""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .transport import Exchange, Ledger, Letter, Operation, Transport, combiner


class Branch(NamedTuple):
    """One node's place in a tree."""

    parents: list[int]  # none at the root
    children: list[int]
    depth: int  # of the whole tree


class Routes(NamedTuple):
    to_centre: Branch  # the shallowest tree, for what all nodes must learn
    to_rank_0: Branch


class AlongEdges(Transport):
    def __init__(self, carrier: Transport, routes: Routes) -> None:
        self._carrier, self._routes = carrier, routes
        self._stand_in_for(carrier)

    @property
    def carrier(self) -> Transport:
        return self._carrier

    @property
    def wards(self) -> list[int]:
        parents, children, _ = self._routes.to_rank_0
        return children + [0] * (parents == [0])

    def over(self, carrier: Transport) -> "AlongEdges":
        return AlongEdges(carrier, self._routes)

    def billed_to(self, ledger: Ledger) -> "AlongEdges":
        return self.over(self._carrier.billed_to(ledger))

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        return self._carrier.exchange(outbox, inbox)

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        self._carrier.swap(outgoing, incoming)

    def post(self, outgoing: Mapping[int, bytes], tag: int = 0) -> dict[int, Letter]:
        return self._carrier.post(outgoing, tag)

    @contextmanager
    def _crossing(self, branch: Branch) -> Iterator[Branch]:
        """A method's way up or down a tree is an exchange for each hop, on every node."""
        ledger, before = self.ledger, self.ledger.exchanges
        yield branch
        ledger.exchanges = before + branch.depth * (ledger.account == "gossip")

    def _up(self, branch: Branch, values: Array, operation: Operation) -> None:
        with self._crossing(branch), np.errstate(all="ignore"):
            parts = {child: np.empty_like(values) for child in branch.children}
            self.swap({}, parts)
            for part in parts.values():
                values[...] = combiner(operation)(values, part)
            self.swap(dict.fromkeys(branch.parents, values), {})

    def _down(self, branch: Branch, values: Array) -> None:
        with self._crossing(branch):
            raw = values.reshape(-1).view(np.uint8)
            self.swap({}, dict.fromkeys(branch.parents, raw))
            self.swap(dict.fromkeys(branch.children, raw), {})

    def all_reduce(self, values: Array, operation: Operation) -> None:
        self._up(self._routes.to_centre, values.reshape(-1), operation)
        self._down(self._routes.to_centre, values)

    def reduce(self, values: Array, operation: Operation) -> None:
        self._up(self._routes.to_rank_0, values.reshape(-1), operation)

    def broadcast(self, values: Array) -> None:
        self._down(self._routes.to_rank_0, values)

    def barrier(self) -> None:
        self.all_reduce(np.zeros(1, np.int8), "max")

    def _send(self, rank: int, parcels: object) -> None:
        message = np.frombuffer(pickle.dumps(parcels), np.uint8)
        self.swap({rank: np.array([len(message)])}, {})
        self.swap({rank: message}, {})

    def _receive(self, rank: int) -> dict[int, bytes]:
        self.swap({}, {rank: (length := np.zeros(1, int))})
        self.swap({}, {rank: (message := np.empty(length[0], np.uint8))})
        return pickle.loads(message.data)

    def gather(self, message: bytes) -> list[bytes]:
        parcels = {self.rank: message}
        with self._crossing(self._routes.to_rank_0) as branch:
            for child in branch.children:
                parcels |= self._receive(child)
            for parent in branch.parents:
                self._send(parent, parcels)
        return [] if self.rank else [parcels[rank] for rank in range(self.size)]

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        """A node knows only its children, so all messages go to all. They are few and short."""
        with self._crossing(self._routes.to_rank_0) as branch:
            parcels = self._receive(*branch.parents) if self.rank else dict(enumerate(messages))
            own = parcels.pop(self.rank)
            for child in branch.children:
                self._send(child, parcels)
        return own
