"""What the ranks of a run do together, in terms of a transport."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, SupportsFloat, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import EXPECTED, require
from .transport import Ledger, Operation, Transport

T = TypeVar("T")


class Group:
    """Without a transport it is one node, which needs no MPI. Methods are collective.

    Reductions give every rank the same bits, so all can decide alike from them.
    """

    def __init__(self, transport: Transport | None = None) -> None:
        self.transport = transport or Transport()
        self.rank, self.size = self.transport.rank, self.transport.size
        self.ledger, self.is_root = self.transport.ledger, self.rank == 0
        self._untold: list[Exception | None] = []  # outcomes of ``together`` that are still to go

    def fork(self, account: str = "setup") -> "Group":
        """The same ranks, with a ledger of their own. Local."""
        return Group(self.transport.billed_to(Ledger(account, outer=self.ledger)))

    def unbilled(self) -> "Group":
        """The same ranks, for what a real network would not have to carry. Local."""
        return Group(self.transport.billed_to(Ledger()))

    @contextmanager
    def charging(self, account: str) -> Iterator[None]:
        previous, self.ledger.account = self.ledger.account, account
        try:
            yield
        finally:
            self.ledger.account = previous

    def total_sent(self) -> int:
        """By all ranks, on all accounts."""
        return int(self.sum(sum(self.ledger.sent.values())))

    def share(self, total: int) -> tuple[int, int]:
        """This rank's range of ``total`` bytes or rows. Local."""
        return total * self.rank // self.size, total * (self.rank + 1) // self.size

    def sum(self, values: Any) -> Array:
        return self.all_reduce(values, "sum")

    def max(self, values: Any) -> Array:
        return self.all_reduce(values, "max")

    def all_reduce(self, values: Any, operation: Operation) -> Array:
        total = np.array(values, order="C")
        if not self._untold:
            self.transport.all_reduce(total, operation)
            return total
        failure = self._take_untold()
        flagged = np.append(total, total.dtype.type(failure is not None))
        self.transport.all_reduce(flagged, operation)
        if flagged[-1]:
            raise self.broadcast(next(filter(None, self.gather(failure)), Exception()))
        return flagged[:-1].reshape(total.shape)

    def reduce(self, values: Array, operation: Operation = "sum") -> Array:
        """The result on rank 0; elsewhere numbers without meaning."""
        total = np.array(values, order="C")
        self.transport.reduce(total, operation)
        return total

    def copy_from_root(self, values: Array) -> Array:
        """Overwrite the contiguous ``values`` with rank 0's."""
        self.transport.broadcast(values)
        return values

    def agree(self, *numbers: SupportsFloat) -> list[float]:
        """Rank 0's numbers, for deciding from what processors may round differently."""
        return self.copy_from_root(np.array(numbers, dtype=float)).tolist()

    def broadcast(self, value: T) -> T:
        if self.size == 1:
            return value
        message = np.frombuffer(bytearray(pickle.dumps(value if self.is_root else None)), np.uint8)
        length = self.copy_from_root(np.array([len(message)], np.uint32))
        return pickle.loads(self.copy_from_root(np.resize(message, length[0])).data)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, an empty list elsewhere."""
        return [pickle.loads(each) for each in self.transport.gather(pickle.dumps(value))]

    def on_root(self, work: Callable[[], T]) -> T:
        """Run ``work`` on rank 0 alone; all get its result or its error."""
        return _raised(self.broadcast(_outcome(work) if self.is_root else None))

    def once_on_root(self, work: Callable[[], object]) -> None:
        """The same for work without a result, in half the collectives."""
        with self.together():
            if self.is_root:
                work()

    def hand_out(self, work: Callable[[], Sequence[T]]) -> T:
        """The same for work that has a result for each rank."""
        outcomes = _outcome(work) if self.is_root else []
        if isinstance(outcomes, EXPECTED):
            outcomes = [outcomes] * self.size
        return _raised(pickle.loads(self.transport.scatter([*map(pickle.dumps, outcomes)])))

    def merge(self, value: Any, combine: Callable[[list[Any]], T]) -> T:
        """Run ``combine`` on rank 0 over every rank's value; all get its result or its error."""
        return self.on_root(self._over_all(value, combine))

    def merge_each(self, value: Any, combine: Callable[[list[Any]], Sequence[T]]) -> T:
        """The same for a ``combine`` that has a result for each rank."""
        return self.hand_out(self._over_all(value, combine))

    def _over_all(self, value: Any, combine: Callable[[list[Any]], T]) -> Callable[[], T]:
        values = self.gather(self._take_untold() or value)
        return lambda: combine([*map(_raised, values)])

    def check_same(self, settings: dict[str, Any]) -> None:
        """Refuse settings that differ between ranks, which would leave some waiting for ever."""
        first = self.broadcast(list(settings.values()))
        with self.together():
            for (name, own), wanted in zip(settings.items(), first, strict=True):
                require(
                    own == wanted,
                    f"{name} is {own!r} on rank {self.rank} but {wanted!r} on rank 0. Give every "
                    "rank the same.",
                )

    @contextmanager
    def together(self, wait: bool = True) -> Iterator[None]:
        """Wrap local work: if it fails anywhere, all raise the lowest rank's error.

        Without ``wait`` it costs no collective. The ``sum``, ``max`` or ``merge`` that must follow
        carries the news, and raises.
        """
        try:
            yield
            self._untold.append(None)
        except EXPECTED as error:
            self._untold.append(error)
        if wait:
            self.max(np.empty(0, np.int8))

    def _take_untold(self) -> Exception | None:
        untold, self._untold = self._untold, []
        return next(filter(None, untold), None)

    def swap(self, shift: int, outgoing: Array, incoming: Array) -> None:
        """Send to the rank ``shift`` above and receive from the one below; skip what is empty."""
        if shift == 0:
            incoming[...] = outgoing
        else:
            above, below = (self.rank + shift) % self.size, (self.rank - shift) % self.size
            self.transport.swap({above: outgoing}, {below: incoming})


def _outcome(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except EXPECTED as error:
        return error


def _raised(outcome: Any) -> Any:
    if isinstance(outcome, EXPECTED):
        raise outcome
    return outcome
