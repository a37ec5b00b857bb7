"""Sending rows to their ranks, in small messages that land where they will stay."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from ..parallel.group import Group
from .piece import csr

MESSAGE_BYTES = 2**18


def deal(
    group: Group, features: Matrix, beside: list[Any], owners: Array, row_length: float
) -> tuple[Matrix, list[Any]]:
    """Each rank's rows in file order, and their entries of any arrays ``beside``. Collective.

    ``row_length`` is the mean number of entries in all ranks' rows.
    """
    is_sparse = sparse.issparse(features)
    plan = _Plan(group, owners, max(1, int(MESSAGE_BYTES / (8 * (row_length + 1)))))
    beside = [None if array is None else plan.move(array) for array in beside]
    if not is_sparse:
        return plan.move(features), beside
    lengths = plan.move(np.diff(features.indptr).astype(np.int32))
    starts = np.append(0, lengths.cumsum(dtype=np.int64))
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for shift, sent, received in plan.messages():
        outgoing, span = features[sent], slice(starts[received.start], starts[received.stop])
        group.swap(shift, outgoing.indices.astype(np.int32, copy=False), columns[span])
        group.swap(shift, outgoing.data, values[span])
    return csr(lengths, columns, values, features.shape[1]), beside


class _Plan:
    def __init__(self, group: Group, owners: Array, rows_per_message: int) -> None:
        self._group, self._step = group, rows_per_message
        self._order = np.argsort(owners, kind="stable")
        sending = np.bincount(owners, minlength=group.size)
        receiving = sending.copy()
        group.transport.transpose(receiving)
        above, below = (np.flatnonzero(rows) - group.rank for rows in (sending, receiving))
        self._shifts = np.union1d(above % group.size, -below % group.size).tolist()
        self._sent = np.append(0, sending.cumsum()).tolist()
        self._received = np.append(0, receiving.cumsum()).tolist()

    def messages(self) -> Iterator[tuple[int, Array, slice]]:
        """The shift to the partners, the rows to send, and the place for the rows received."""
        rank, size = self._group.rank, self._group.size
        for shift in self._shifts:
            to, source = (rank + shift) % size, (rank - shift) % size
            outgoing = self._order[self._sent[to] : self._sent[to + 1]]
            first, last = self._received[source : source + 2]
            for done in range(0, max(len(outgoing), last - first), self._step):
                place = slice(min(first + done, last), min(first + done + self._step, last))
                yield shift, outgoing[done : done + self._step], place

    def move(self, by_row: Array) -> Array:
        result = np.empty((self._received[-1], *by_row.shape[1:]), by_row.dtype)
        for shift, sent, received in self.messages():
            self._group.swap(shift, by_row[sent], result[received])
        return result
