"""The contract between the loader and the readers of each format."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from ..options import ReadOptions
from ..parallel.group import Group
from .labels import Labels
from .shard import Schema

T = TypeVar("T")

DENSE_FROM = 1 / 3  # share of non-zeros from which dense rows are faster, and hardly larger


@dataclass(frozen=True)
class Request:
    """Read this rank's part of a ``pooled`` file, or the whole of a file of its own."""

    group: Group
    path: Path
    pooled: bool
    options: ReadOptions
    regression: bool
    stored: Schema | None = None  # a trained model's, which the file must be read into

    def share(self, total: int) -> tuple[int, int]:
        """This rank's range of ``total`` bytes or rows."""
        part, parts = (self.group.rank, self.group.size) if self.pooled else (0, 1)
        return total * part // parts, total * (part + 1) // parts

    def inspect(self, look: Callable[[], T]) -> T:
        """Run ``look`` once per file, failing together. Collective."""
        if self.pooled:
            return self.group.on_root(look)
        with self.group.together():
            return look()


@dataclass
class Piece:
    """Consecutive rows of a file."""

    features: Matrix
    labels: Labels
    schema: Schema
    notes: list[str] = field(default_factory=list)
    incomplete: Array | None = None  # rows that a model trained with --missing drop must skip

    def targets(self, classes: Array | None) -> Array:
        """As ``Labels.encode``, with no label for a skipped row."""
        targets = self.labels.encode(classes)
        return targets if self.incomplete is None else np.where(self.incomplete, np.nan, targets)


class SparseRows:
    """A CSR matrix that grows in place, where joining its parts would need twice the memory."""

    def __init__(self) -> None:
        self._lengths, self._columns, self._values = array("i"), array("i"), array("d")

    def extend(self, lengths: Array, columns: Array, values: Array) -> None:
        self._lengths.frombytes(lengths.astype(np.int32).tobytes())
        self._columns.frombytes(columns.astype(np.int32).tobytes())
        self._values.frombytes(values.astype(float).tobytes())

    @property
    def columns(self) -> Array:
        return np.frombuffer(self._columns, np.int32)

    def finish(self, width: int) -> Matrix:
        lengths = np.frombuffer(self._lengths, np.int32)
        return csr(lengths, self.columns, np.frombuffer(self._values), width)


def csr(lengths: Array, columns: Array, values: Array, width: int) -> Matrix:
    """A CSR array on the given memory."""
    starts = np.zeros(len(lengths) + 1, np.int32 if len(values) < 2**31 else np.int64)
    np.cumsum(lengths, out=starts[1:])
    return sparse.csr_array((values, columns, starts), shape=(len(lengths), width))
