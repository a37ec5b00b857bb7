"""The transport over MPI."""

import copy
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any, NoReturn, Self

import numpy as np

from ..arrays import Array
from .counted import Counted
from .runtime import Communicator, mpi
from .transport import Exchange, Letter, Operation

_NOTHING = np.empty(0, np.uint8)


class MPITransport(Counted):
    """Building one is collective."""

    patience = math.inf  # seconds, after which ``swap`` and ``barrier`` raise TimeoutError

    def __init__(self, comm: Communicator) -> None:
        super().__init__()
        self.comm: Any = comm
        self._library, self._nudges = mpi(), Counter[tuple[int, int]]()
        self.rank, self.size, self._neighbours = comm.rank, comm.size, list[int]()
        machine: Any = comm.Split_type(mpi().COMM_TYPE_SHARED)
        own, everyone = machine.Get_group(), comm.Get_group()
        self.housemates = own.Translate_ranks(None, everyone)
        for each in (own, everyone, machine):
            each.Free()

    def duplicate(self) -> Self:
        """Its messages cannot be taken for this one's."""
        twin = copy.copy(self)
        twin.comm, twin._nudges = self.comm.Dup(), Counter()
        return twin

    def among(self, neighbours: Sequence[int]) -> Self:
        twin = copy.copy(self)
        # Reordering would part ranks from their shards.
        twin.comm = self.comm.Create_dist_graph_adjacent(neighbours, neighbours, reorder=False)
        twin._neighbours = list(neighbours)
        return twin

    def close(self) -> None:
        self.comm.Free()

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        ledger, sizes = self.ledger, dict.fromkeys(self._neighbours, outbox.nbytes)
        sent, nbytes, leaving = ledger.sent, sum(sizes.values()), ledger.leaving(sizes)
        try:
            request = self.comm.Neighbor_allgather_init(outbox, inbox)
            start, wait, close = request.Start, request.Wait, request.Free
        except (NotImplementedError, mpi().Exception):  # persistent collectives came with MPI 4
            start = close = lambda: None
            wait = lambda: self.comm.Neighbor_allgather(outbox, inbox)  # noqa: E731

        def run() -> None:  # with ``note`` written out, since a round takes only microseconds
            began = perf_counter()
            start()
            wait()
            ledger.waited += perf_counter() - began
            ledger.exchanges += 1
            ledger.between_hosts += leaving
            sent["gossip"] += nbytes

        return Exchange(run, close)

    def _swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        comm = self.comm
        requests = [comm.Irecv(each, rank, 0) for rank, each in incoming.items() if each.size]
        requests += [comm.Isend(buffer, rank) for rank, buffer in outgoing.items() if buffer.size]
        self._wait(requests)

    def _post(self, outgoing: Mapping[int, bytes], tag: int) -> dict[int, Letter]:
        comm, status, arrivals = self.comm, self._library.Status(), []
        requests = [comm.Isend(payload, rank, tag) for rank, payload in outgoing.items()]
        for rank in outgoing:
            message = comm.Mprobe(rank, status=status)
            arrivals.append((rank, status.tag, buffer := bytearray(status.count)))
            requests.append(message.Irecv(buffer))
        self._wait(requests)
        return {rank: Letter(theirs, bytes(buffer)) for rank, theirs, buffer in arrivals}

    def _wait(self, requests: list[Any]) -> None:
        if self.patience == math.inf:
            self._library.Request.Waitall(requests)
            return
        deadline = time.monotonic() + self.patience
        while not mpi().Request.Testall(requests):
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(0.001)

    def _reduce(self, values: Array, operation: Operation, to_all: bool) -> None:
        with _reducing(values, operation) as (buffer, op):
            if to_all:
                self.comm.Allreduce(mpi().IN_PLACE, buffer, op)
            else:
                self.comm.Reduce(*((buffer, None) if self.rank else (mpi().IN_PLACE, buffer)), op)

    def _broadcast(self, values: Array) -> None:
        self.comm.Bcast(values.reshape(-1).view(np.uint8))  # not every MPI knows float16

    def _gather(self, message: bytes) -> list[bytes]:
        lengths = np.zeros(self.size, np.int32)
        self.comm.Gather(np.array([len(message)], np.int32), lengths)
        joined = np.empty(lengths.sum(), np.uint8)
        self.comm.Gatherv(np.frombuffer(message, np.uint8), [joined, lengths])
        parts = [] if self.rank else np.split(joined, lengths.cumsum()[:-1])
        return [part.tobytes() for part in parts]

    def _scatter(self, messages: Sequence[bytes]) -> bytes:
        lengths = np.array([*map(len, messages)], np.int32)
        length, joined = np.zeros(1, np.int32), np.frombuffer(b"".join(messages), np.uint8)
        self.comm.Scatter(None if self.rank else lengths, length)
        own = np.empty(length[0], np.uint8)
        self.comm.Scatterv(None if self.rank else [joined, lengths], own)
        return own.tobytes()

    def _transpose(self, values: Array) -> None:
        self.comm.Alltoall(values.copy(), values)

    def _barrier(self) -> None:
        self._wait([self.comm.Ibarrier()])

    # The rest is for ranks whose loops are not in step.

    devices, free = ("cpu",), close

    @property
    def members(self) -> tuple[int, ...]:
        """Its ranks, as the world numbers them."""
        own, world = self.comm.Get_group(), mpi().COMM_WORLD.Get_group()
        members = tuple(own.Translate_ranks(None, world))
        own.Free()
        world.Free()
        return members

    def nudge_all(self, ranks: Sequence[int], tag: int) -> None:
        """Send them an empty message, and wait for nothing."""
        for rank in ranks:
            self.comm.Isend(_NOTHING, rank, tag).Free()
            self.nudges(rank, tag)  # or theirs would pile up

    def nudges(self, rank: int, tag: int, at_least: int = 0) -> int:
        """How many have come from that rank."""
        while self._nudges[rank, tag] < at_least or self.comm.Iprobe(rank, tag):
            self.comm.Recv(_NOTHING, rank, tag)
            self._nudges[rank, tag] += 1
        return self._nudges[rank, tag]

    def begin_max(self, values: Array) -> Callable[[], bool]:
        """An all-reduce. Returns the test of whether it is done."""
        self._note(2 * values.nbytes, perf_counter())
        return self.comm.Iallreduce(mpi().IN_PLACE, values, mpi().MAX).Test

    @property
    def has_ended(self) -> bool:
        return mpi().Is_finalized()

    def abort(self, status: int) -> NoReturn:
        self.comm.Abort(status)
        raise SystemExit(status)


@contextmanager
def _reducing(values: Array, operation: Operation) -> Iterator[tuple[Any, Any]]:
    if isinstance(operation, str):
        yield values.reshape(-1), getattr(mpi(), operation.upper())
        return

    def combine(theirs: Any, own: Any, kind: Any) -> None:
        first, second = (np.frombuffer(each, values.dtype) for each in (theirs, own))
        second[:] = operation(first, second)

    # As one item, or the library could hand ``combine`` the array in pieces.
    whole = mpi().BYTE.Create_contiguous(values.nbytes).Commit()
    op = mpi().Op.Create(combine, commute=True)
    yield [values, 1, whole], op
    op.Free()
    whole.Free()
