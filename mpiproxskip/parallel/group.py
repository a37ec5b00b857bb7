"""Global collectives that count what they send."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import EXPECTED, require
from .runtime import mpi

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")


class Group:
    """The ranks of a run; without a communicator, one node that needs no MPI.

    Every method is collective. ``sent`` holds this rank's share of the payload bytes, by account.
    Over all n ranks a broadcast or a reduction adds n − 1 buffers, and an all-reduce twice that.
    """

    def __init__(self, comm: "Intracomm | None" = None) -> None:
        self.comm: Any = comm
        self.rank = 0 if comm is None else comm.rank
        self.size = 1 if comm is None else comm.size
        self.sent = {"monitor": 0, "setup": 0, "load": 0}
        self._account = "setup"

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def fork(self) -> "Group":
        """The same ranks, with accounts of their own. Local."""
        return Group(self.comm)

    @contextmanager
    def charging(self, account: str) -> Iterator[None]:
        previous, self._account = self._account, account
        try:
            yield
        finally:
            self._account = previous

    def charge(self, nbytes: int) -> None:
        """Count bytes that this rank sent by other means. Local."""
        self.sent[self._account] += nbytes

    def total_sent(self) -> int:
        """By all ranks, on all accounts."""
        return int(self.sum(sum(self.sent.values())))

    def _charge_tree(self, nbytes: int) -> None:
        # One message on each edge of a spanning tree: one for every rank but the root.
        self.charge(0 if self.is_root else nbytes)

    def share(self, total: int) -> tuple[int, int]:
        """This rank's range of ``total`` bytes or rows. Local."""
        return total * self.rank // self.size, total * (self.rank + 1) // self.size

    def ranks_on_this_machine(self) -> int:
        if self.size == 1:
            return 1
        machine = self.comm.Split_type(mpi().COMM_TYPE_SHARED)
        count = machine.size
        machine.Free()
        return count

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def sum(self, values: Any) -> Array:
        return self._all_reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        return self._all_reduce(values, "MAX")

    def _all_reduce(self, values: Any, operation: str) -> Array:
        total = np.array(values, order="C")
        if self.size > 1:
            self.comm.Allreduce(mpi().IN_PLACE, total.reshape(-1), getattr(mpi(), operation))
            self._charge_tree(2 * total.nbytes)
        return total

    def sum_on_root(self, values: Array) -> Array:
        """The sum on rank 0, zeros elsewhere."""
        if self.size == 1:
            return values
        total = np.zeros(values.shape, values.dtype)
        self.comm.Reduce(np.ascontiguousarray(values), total)
        self._charge_tree(total.nbytes)
        return total

    def fold(self, values: Array, combine: Callable[[Array, Array], Array]) -> Array:
        """On rank 0 all ranks' values, combined in pairs up a tree; elsewhere its own."""
        if self.size == 1:
            return values
        total = self.comm.reduce(values, combine)
        self._charge_tree(values.nbytes)
        return total if self.is_root else values

    def sum_before(self, values: Array) -> Array:
        """The sum over the lower ranks."""
        total = np.zeros_like(values)
        if self.size > 1:
            self.comm.Exscan(values, total)
            self._charge_tree(total.nbytes)
        return np.zeros_like(values) if self.is_root else total

    def copy_from_root(self, values: Array) -> Array:
        """Overwrite the contiguous ``values`` with rank 0's."""
        if self.size > 1:
            self.comm.Bcast(values)
            self._charge_tree(values.nbytes)
        return values

    def agree(self, *numbers: SupportsFloat) -> list[float]:
        """Rank 0's numbers. Decisions pass through here, since processors may round differently."""
        return self.copy_from_root(np.array(numbers, dtype=float)).tolist()

    def broadcast(self, value: T) -> T:
        if self.size == 1:
            return value
        message = self.comm.bcast(pickle.dumps(value) if self.is_root else None)
        self._charge_tree(len(message))
        return pickle.loads(message)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, an empty list elsewhere."""
        if self.size == 1:
            return [value]
        message = pickle.dumps(value)
        self._charge_tree(len(message))
        return [pickle.loads(each) for each in self.comm.gather(message) or []]

    def scatter(self, values: Sequence[T]) -> T:
        if self.size == 1:
            return values[0]
        message = self.comm.scatter([pickle.dumps(v) for v in values] if self.is_root else None)
        self._charge_tree(len(message))
        return pickle.loads(message)

    def merge(self, value: Any, combine: Callable[[list[Any]], T]) -> T:
        """Run ``combine`` on rank 0 over every rank's value; all get its result or its error."""
        values = self.gather(value)
        return self.on_root(lambda: combine(values))

    def on_root(self, work: Callable[[], T]) -> T:
        """Run ``work`` on rank 0 alone; all get its result or its error."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = work()
            except EXPECTED as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, EXPECTED):
            raise outcome
        return outcome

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
    def together(self) -> Iterator[None]:
        """Wrap local work: if it fails anywhere, all raise the lowest rank's error."""
        failure = None
        try:
            yield
        except EXPECTED as error:
            failure = error
        if self.max(np.int8(failure is not None)):
            raise self.broadcast(next(filter(None, self.gather(failure)), Exception()))

    def swap(self, shift: int, outgoing: Array, incoming: Array) -> None:
        """Send to the rank ``shift`` above and receive from the one below; skip what is empty."""
        if shift == 0:
            incoming[...] = outgoing
            return
        requests = []
        if incoming.size:
            requests.append(self.comm.Irecv(incoming, (self.rank - shift) % self.size))
        if outgoing.size:
            requests.append(self.comm.Isend(outgoing, (self.rank + shift) % self.size))
        mpi().Request.Waitall(requests)
        self.charge(outgoing.nbytes)
