"""The transport among nodes that share one process, and starting such nodes."""

import copy
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Self, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import EXPECTED
from ..options import check_count
from ..plugins.blame import blaming
from . import once
from .counted import Counted
from .group import Group
from .memory import check_simulation_fits
from .runtime import one_thread
from .transport import Exchange, Letter, Operation, combiner
from .turns import Turns

T = TypeVar("T")


def simulate(nodes: int, work: Callable[[Group], T]) -> T:
    """Run ``work`` on that many nodes, and return what it gives on the first."""
    check_count("simulate", nodes)
    check_simulation_fits(nodes)
    turns = Turns(int(nodes))

    def on_node(rank: int) -> T:
        try:
            with blaming():
                return work(Group(Simulated(turns, rank) if nodes > 1 else None))
        except EXPECTED as error:
            if rank:  # the first hears first of an error that all share
                error.args = (f"rank {rank} failed: {error}",)
            raise
        except Exception as error:
            error.add_note(f"on simulated rank {rank}")
            raise

    with one_thread(nodes), once.sharing():
        return turns.run(on_node)


class Simulated(Counted):
    is_simulated = True

    def __init__(self, turns: Turns, rank: int) -> None:
        super().__init__()
        self._turns, self.rank, self._neighbours = turns, rank, list[int]()
        self.size, self.housemates = turns.size, range(turns.size)

    def among(self, neighbours: Sequence[int]) -> Self:
        twin = copy.copy(self)
        twin._neighbours = list(neighbours)
        return twin

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        turns, neighbours = self._turns, self._neighbours
        sizes = dict.fromkeys(neighbours, outbox.nbytes)

        def run() -> None:
            began = perf_counter()
            turns.send(dict.fromkeys(neighbours, outbox.copy()).items())
            inbox[:] = turns.receive(neighbours)
            self._note_each(sizes, began)

        return Exchange(run)

    def _swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        self._turns.send([(rank, each.copy()) for rank, each in outgoing.items() if each.size])
        sources = [rank for rank, each in incoming.items() if each.size]
        for rank, parcel in zip(sources, self._turns.receive(sources), strict=True):
            incoming[rank][...] = parcel.reshape(incoming[rank].shape)

    def _post(self, outgoing: Mapping[int, bytes], tag: int) -> dict[int, Letter]:
        self._turns.send([(rank, Letter(tag, payload)) for rank, payload in outgoing.items()])
        return dict(zip(outgoing, self._turns.receive(outgoing), strict=True))

    def _reduce(self, values: Array, operation: Operation, to_all: bool) -> None:
        def in_pairs(parts: list[Array]) -> Array:
            """As MPI's recursive doubling does, so that they round alike."""
            with np.errstate(all="ignore"):
                while len(parts) > 1:
                    odd_one = parts[len(parts) // 2 * 2 :]
                    parts = [*map(combiner(operation), parts[::2], parts[1::2]), *odd_one]
            return np.array(parts[0])

        flat = values.reshape(-1)
        flat[:] = self._turns.meet(f"reduction of {values.nbytes} bytes", flat, in_pairs)

    def _broadcast(self, values: Array) -> None:
        values[...] = self._turns.meet("broadcast", values, lambda each: each[0].copy())

    def _gather(self, message: bytes) -> list[bytes]:
        messages = self._turns.meet("gather", message, list)
        return [] if self.rank else messages

    def _scatter(self, messages: Sequence[bytes]) -> bytes:
        return self._turns.meet("scatter", messages, lambda each: each[0])[self.rank]

    def _transpose(self, values: Array) -> None:
        values[:] = self._turns.meet("transposition", values, np.array)[:, self.rank]

    def _barrier(self) -> None:
        self._turns.meet("barrier", None, len)
