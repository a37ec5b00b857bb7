"""All that the package asks of a network, and the ledger in which it is counted."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ..arrays import Array
from .memory import Allowance, allowance

ACCOUNTS = ("gossip", "monitor", "setup", "load")
_zeros = dict.fromkeys((*ACCOUNTS, "watch"), 0).copy  # a Counter would slow each round
# For an all-reduce, a function must give the same bits whichever operand comes first.
Operation = Literal["sum", "max"] | Callable[[Array, Array], Array]


def combiner(operation: Operation) -> Callable[[Array, Array], Array]:
    return operation if callable(operation) else np.add if operation == "sum" else np.maximum


@dataclass
class Ledger:
    """What one rank has sent. Only transports write in it."""

    account: str = "setup"  # that is being charged
    outer: "Ledger | None" = None  # of the whole job, which learns of the collectives too
    sent: dict[str, int] = field(default_factory=_zeros)  # bytes
    collectives: dict[str, int] = field(default_factory=_zeros)
    exchanges: int = 0  # times that the method waited for other nodes
    waited: float = 0.0  # seconds in those
    home: Collection[int] = ()  # the ranks on this host, if there are other hosts
    between_hosts: int = 0  # bytes of the gossip

    def leaving(self, sizes: Mapping[int, int]) -> int:
        """Of these bytes for each rank, those for other hosts."""
        return sum(n for rank, n in sizes.items() if rank not in self.home) if self.home else 0

    def note(self, nbytes: int, seconds: float, collectives: int = 0, leaving: int = 0) -> None:
        self.sent[self.account] += nbytes
        if self.account == "gossip":
            self.exchanges += 1
            self.waited += seconds
            self.between_hosts += leaving
        ledger = self if collectives else None
        while ledger:
            ledger.collectives[self.account] += collectives
            ledger = ledger.outer

    @contextmanager
    def sharing(self, account: str, riders: int, others: int) -> Iterator[None]:
        """Messages of that many numbers carry ``riders`` more, which that account pays for."""
        before, crossed = self.sent[self.account], self.between_hosts
        yield
        self.between_hosts -= (self.between_hosts - crossed) * riders // (riders + others)
        share = (self.sent[self.account] - before) * riders // (riders + others)
        self.sent[self.account] -= share
        self.sent[account] += share

    def counts(self) -> dict[str, int]:
        """For a checkpoint."""
        counters = {"sent": self.sent, "collectives": self.collectives}
        named = {f"{kind}.{a}": n for kind, each in counters.items() for a, n in each.items()}
        return named | {"exchanges": self.exchanges, "between_hosts": self.between_hosts}

    def add(self, counts: Mapping[str, Any]) -> None:
        """Those of the run that this one continues. Its loading and set-up were really repeated."""
        self.exchanges += int(counts.get("exchanges", 0))
        self.between_hosts += int(counts.get("between_hosts", 0))
        for kind, counter in (("sent", self.sent), ("collectives", self.collectives)):
            counter |= {a: n + int(counts.get(f"{kind}.{a}", 0)) for a, n in counter.items()}


def by_account(counts: dict[str, int]) -> dict[str, int]:
    """Records and polls are charged to ``watch``, which users see as part of ``monitor``."""
    return {a: counts[a] + counts["watch"] * (a == "monitor") for a in ACCOUNTS}


class Exchange(NamedTuple):
    """The same buffers, swapped again and again."""

    run: Callable[[], None]
    close: Callable[[], None] = lambda: None


class Letter(NamedTuple):
    tag: int
    payload: bytes


class Transport:
    """This one is a single node's, and sends nothing. Arrays are contiguous and filled in place.

    All ranks make the same calls in the same order, except ``swap`` and ``post``, which pairs of
    ranks make.
    """

    rank, size, is_simulated = 0, 1, False
    housemates: Sequence[int] = (0,)  # the ranks on this machine, itself included

    def __init__(self) -> None:
        self.ledger = Ledger()

    def _stand_in_for(self, inner: "Transport") -> None:
        self.rank, self.size, self.ledger = inner.rank, inner.size, inner.ledger
        self.housemates, self.is_simulated = inner.housemates, inner.is_simulated

    def allowance(self) -> Allowance:
        return allowance(len(self.housemates), self.is_simulated)

    def billed_to(self, ledger: Ledger) -> Self:
        twin = copy.copy(self)
        twin.ledger = ledger
        return twin

    def over(self, carrier: "Transport") -> "Transport":
        """The same routes on another transport."""
        return carrier

    @property
    def carrier(self) -> "Transport":
        """The one that moves the bytes, without any routes."""
        return self

    @property
    def wards(self) -> list[int]:
        """The ranks whose silence this one is to notice."""
        return [(self.rank + 1) % self.size]

    def among(self, neighbours: Sequence[int]) -> "Transport":
        """A transport whose ``exchange`` is with these ranks. ``close`` it afterwards."""
        return self

    def close(self) -> None:
        pass

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        """``inbox`` gets each neighbour's ``outbox``."""
        return Exchange(lambda: None)

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send to and receive from these ranks. Empty buffers stay at home."""

    def post(self, outgoing: Mapping[int, bytes], tag: int = 0) -> dict[int, Letter]:
        """Send to these ranks, and receive a message of any length and tag from each."""
        return {}

    def all_reduce(self, values: Array, operation: Operation) -> None:
        """All ranks get the same bits."""

    def reduce(self, values: Array, operation: Operation) -> None:
        """Rank 0 gets the result. The others' values may be overwritten."""

    def broadcast(self, values: Array) -> None:
        """From rank 0."""

    def gather(self, message: bytes) -> list[bytes]:
        """To rank 0. The others get an empty list."""
        return [message]

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        """From rank 0, which has one for each rank."""
        return messages[0]

    def transpose(self, values: Array) -> None:
        """Each rank's entry for this one takes the place of this one's for that rank."""

    def barrier(self) -> None:
        pass
