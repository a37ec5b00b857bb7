"""What the transports that really move bytes share: the way in which they are counted.

The library chooses how a collective travels, so its bytes are counted as on a tree: one buffer
for every rank but the root, and two for an all-reduce. Only the first rank of a host sends
its buffer to another host.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from time import perf_counter

from ..arrays import Array
from .transport import Letter, Operation, Transport


class Counted(Transport, ABC):
    def _note(self, nbytes: int, began: float, calls: int = 1) -> None:
        nbytes, speaks = nbytes if self.rank else 0, self.rank == min(self.ledger.home, default=0)
        self.ledger.note(nbytes, perf_counter() - began, calls, nbytes * speaks)

    def _note_each(self, sizes: Mapping[int, int], began: float) -> None:
        self.ledger.note(sum(sizes.values()), perf_counter() - began, 0, self.ledger.leaving(sizes))

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        began = perf_counter()
        self._swap(outgoing, incoming)
        self._note_each({rank: each.nbytes for rank, each in outgoing.items()}, began)

    def post(self, outgoing: Mapping[int, bytes], tag: int = 0) -> dict[int, Letter]:
        began = perf_counter()
        letters = self._post(outgoing, tag)
        self._note_each({rank: len(each) for rank, each in outgoing.items()}, began)
        return letters

    def all_reduce(self, values: Array, operation: Operation) -> None:
        began = perf_counter()
        self._reduce(values, operation, to_all=True)
        self._note(2 * values.nbytes, began)

    def reduce(self, values: Array, operation: Operation) -> None:
        began = perf_counter()
        self._reduce(values, operation, to_all=False)
        self._note(values.nbytes, began)

    def broadcast(self, values: Array) -> None:
        began = perf_counter()
        self._broadcast(values)
        self._note(values.nbytes, began)

    def gather(self, message: bytes) -> list[bytes]:
        began, messages = perf_counter(), self._gather(message)
        self._note(4 + len(message), began, calls=2)  # the lengths go first
        return messages

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        began, own = perf_counter(), self._scatter(messages)
        self._note(4 + len(own), began, calls=2)
        return own

    def transpose(self, values: Array) -> None:
        began = perf_counter()
        self._transpose(values)
        self.ledger.note(values.nbytes - values.itemsize, perf_counter() - began, 1)

    def barrier(self) -> None:
        began = perf_counter()
        self._barrier()
        self._note(0, began)

    @abstractmethod
    def _swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None: ...

    @abstractmethod
    def _post(self, outgoing: Mapping[int, bytes], tag: int) -> dict[int, Letter]: ...

    @abstractmethod
    def _reduce(self, values: Array, operation: Operation, to_all: bool) -> None: ...

    @abstractmethod
    def _broadcast(self, values: Array) -> None: ...

    @abstractmethod
    def _gather(self, message: bytes) -> list[bytes]: ...

    @abstractmethod
    def _scatter(self, messages: Sequence[bytes]) -> bytes: ...

    @abstractmethod
    def _transpose(self, values: Array) -> None: ...

    @abstractmethod
    def _barrier(self) -> None: ...
