"""The contract between the loader and the readers of each format."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from ..errors import require
from ..options import ReadOptions, flag
from ..parallel.group import Group
from .labels import Labels
from .paths import SITE
from .shard import Schema

DENSE_FROM = 1 / 3  # share of non-zeros from which dense rows are faster, and hardly larger


@dataclass(frozen=True)
class Request:
    """Read this rank's part of a ``shared`` file, or else the whole of its own ``paths``."""

    group: Group
    name: str  # as the user gave it
    paths: list[Path]
    options: ReadOptions
    loss: str
    stored: Schema | None = None  # a trained model's, which the files must be read into
    shared: bool = False
    stay: bool = False  # each rank has one file, and keeps its rows

    def share(self, total: int) -> tuple[int, int]:
        """This rank's range of a file's ``total`` bytes or rows."""
        return self.group.share(total) if self.shared else (0, total)

    @property
    def heeds_declarations(self) -> bool:
        """Runs and models from before there were any go on without."""
        return self.stored.heeds_declarations if self.stored else not self.options.takes_cells_only

    def site(self, path: Path) -> str:
        """What a file is called beside the others."""
        return "" if self.shared else str(path)

    def refuse_table_options(self, *names: str) -> None:
        for name in names:
            given = getattr(self.options, name)
            require(not given, f"{self.name} is not a table. Leave out {flag(name)}.")
        require(
            self.options.cluster in (None, SITE),
            f"{self.name} is not a table, so it has no column to cluster by. Use --errors robust, "
            "or cluster:site.",
        )
        require(
            not (self.stored and self.stored.exposure),
            f"{self.name} is not a table, and the model needs an exposure column. Give a table.",
        )


@dataclass
class Piece:
    """Consecutive rows of a file."""

    features: Matrix
    labels: Labels
    schema: Schema
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    incomplete: Array | None = None  # rows that a model trained with --missing drop must skip
    source: str = ""  # this rank's files
    one_each: bool = False
    weights: Array | None = None
    exposure: Array | None = None
    clusters: Array | None = None

    def targets(self, classes: Array | None) -> Array:
        """As ``Labels.encode``, with no label for a skipped row."""
        targets, notes = self.labels.encode(classes)
        self.notes += notes
        return targets if self.incomplete is None else np.where(self.incomplete, np.nan, targets)


class SparseRows:
    """A CSR matrix that grows in place, where joining its parts would need twice the memory."""

    def __init__(self) -> None:
        self._lengths, self._columns, self._values = array("i"), array("i"), array("d")

    def extend(self, lengths: Array, columns: Array, values: Array) -> None:
        self._lengths.frombytes(np.asarray(lengths, np.int32).tobytes())
        self._columns.frombytes(np.asarray(columns, np.int32).tobytes())
        self._values.frombytes(np.asarray(values, float).tobytes())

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
