"""A transport that keeps a clock. After each real message go its times of arrival, unbilled.

Global collectives are timed hop by hop, by the algorithms that Open MPI and MPICH use.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from ..arrays import Array
from .clock import Clock
from .transport import Exchange, Ledger, Letter, Operation, Transport

LONG_SUM = 2**13  # bytes, from which an all-reduce goes in pieces
Hop = tuple[Mapping[int, int], Collection[int]]  # bytes to each rank, and the ranks to wait for


class Modelled(Transport):
    def __init__(self, inner: Transport, clock: Clock, neighbours: Sequence[int] = ()) -> None:
        self._inner: Transport = inner._inner if isinstance(inner, Modelled) else inner
        self._clock, self._neighbours = clock, neighbours
        self._stamps = self._inner.billed_to(Ledger())
        self._stand_in_for(inner)

    def billed_to(self, ledger: Ledger) -> "Modelled":
        return Modelled(self._inner.billed_to(ledger), self._clock, self._neighbours)

    def among(self, neighbours: Sequence[int]) -> Transport:
        return self._inner.among(neighbours)  # a new graph is for a new run, with its own clock

    @contextmanager
    def _timed(self) -> Iterator[list[Hop]]:
        """Around the real call, which lists the hops that it stands for."""
        clock, hops = self._clock, list[Hop]()
        clock.read()
        yield hops
        if not clock.is_running:
            return
        for sizes, sources in hops:
            arrivals = clock.send(
                {rank: size for rank, size in sizes.items() if size}, bool(sources)
            )
            ours = np.array([[arrivals.get(rank, -math.inf)] for rank in sizes])
            theirs = np.empty((len(sources), 1))
            self._stamps.swap(
                dict(zip(sizes, ours, strict=True)), dict(zip(sources, theirs, strict=True))
            )
            clock.wait_until(float(theirs.max(initial=0)))
        clock.skip()

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        real, neighbours = self._inner.exchange(outbox, inbox), self._neighbours

        def run() -> None:
            with self._timed() as hops:
                real.run()
                hops.append((dict.fromkeys(neighbours, outbox.nbytes), neighbours))

        return Exchange(run, real.close)

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        with self._timed() as hops:
            self._inner.swap(outgoing, incoming)
            sizes = {rank: each.nbytes for rank, each in outgoing.items() if each.size}
            hops.append((sizes, [rank for rank, each in incoming.items() if each.size]))

    def post(self, outgoing: Mapping[int, bytes], tag: int = 0) -> dict[int, Letter]:
        """Empty letters only keep a plug-in in step, so they take no time."""
        with self._timed() as hops:
            hops.append(({rank: len(payload) for rank, payload in outgoing.items()}, outgoing))
            return self._inner.post(outgoing, tag)

    def all_reduce(self, values: Array, operation: Operation) -> None:
        with self._timed() as hops:
            self._inner.all_reduce(values, operation)
            hops += _doubling(self.rank, self.size, values.nbytes)

    def reduce(self, values: Array, operation: Operation) -> None:
        with self._timed() as hops:
            self._inner.reduce(values, operation)
            parents, children = _binomial(self.rank, self.size)
            hops += [({}, children), (dict.fromkeys(parents, values.nbytes), ())]

    def broadcast(self, values: Array) -> None:
        with self._timed() as hops:
            self._inner.broadcast(values)
            parents, children = _binomial(self.rank, self.size)
            hops += [({}, parents), *(({child: values.nbytes}, ()) for child in children)]

    def gather(self, message: bytes) -> list[bytes]:
        with self._timed() as hops:
            hops.append(({0: 4 + len(message)}, ()) if self.rank else ({}, range(1, self.size)))
            return self._inner.gather(message)

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        with self._timed() as hops:
            sizes = {rank: 4 + len(each) for rank, each in enumerate(messages) if rank}
            hops.append(({}, [0]) if self.rank else (sizes, ()))
            return self._inner.scatter(messages)

    def transpose(self, values: Array) -> None:
        self._inner.transpose(values)  # only loading does this

    def barrier(self) -> None:
        with self._timed() as hops:
            self._inner.barrier()
            hops += _doubling(self.rank, self.size, 1)


def _binomial(rank: int, size: int) -> tuple[list[int], list[int]]:
    """The parent, if any, and the children, the one with the most descendants first."""
    levels = (rank & -rank).bit_length() - 1 if rank else (size - 1).bit_length()
    children = [rank + (1 << level) for level in reversed(range(levels))]
    return [rank & (rank - 1)] * bool(rank), [child for child in children if child < size]


def _doubling(rank: int, size: int, nbytes: int) -> list[Hop]:
    """Recursive doubling; for long vectors Rabenseifner's halving first.

    The ranks past a power of two hand theirs in before, and get the result after.
    """
    core = 1 << (size.bit_length() - 1)
    if rank >= core:
        return [({rank - core: nbytes}, [rank - core])]
    partners = [rank ^ (1 << level) for level in range(core.bit_length() - 1)]
    hops: list[Hop] = [({partner: nbytes}, [partner]) for partner in partners]
    if nbytes >= LONG_SUM:
        hops = [({other: -(-nbytes >> k)}, [other]) for k, other in enumerate(partners, 1)]
        hops += hops[::-1]
    extra = [rank + core] * (rank + core < size)
    return [({}, extra), *hops, (dict.fromkeys(extra, nbytes), ())] if extra else hops
