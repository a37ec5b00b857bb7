"""What one rank trains on, and how its columns came from the user's file."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix


@dataclass(frozen=True)
class Column:
    """A table's column: one feature, or one per category."""

    name: str
    means: tuple[float, ...]  # of its features
    categories: tuple[str, ...] = ()


@dataclass(frozen=True)
class Schema:
    """All that is needed to read another file into the same features."""

    features: int
    index_base: int | None = None  # of a LIBSVM file
    names: tuple[str, ...] = ()  # all of a table's columns, in file order
    has_header: bool = False
    label: str | None = None
    columns: tuple[Column, ...] = ()
    missing: str = "refuse"
    na_values: tuple[str, ...] = ()
    weights: str | None = None  # a column's name
    exposure: str | None = None
    clusters: str | None = None
    has_site_effects: bool = False
    heeds_declarations: bool = False

    def feature_names(self) -> Sequence[str | int]:
        """By the user's own columns, and ``column=value`` for a category; else by their index."""
        if not self.columns:
            return range(self.index_base or 0, self.features + (self.index_base or 0))
        return [
            name
            for column in self.columns
            for name in [f"{column.name}={word}" for word in column.categories] or [column.name]
        ]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Schema:
        columns = tuple(
            Column(column["name"], tuple(column["means"]), tuple(column["categories"]))
            for column in content["columns"]
        )
        names, markers = (tuple(content.get(key, ())) for key in ("names", "na_values"))
        return replace(cls(**content), names=names, columns=columns, na_values=markers)


@dataclass
class Shard:
    features: Matrix  # (rows, features), float64
    targets: Array  # (rows,), float64: the value, or the position in ``classes``
    classes: Array | None  # sorted; None for regression
    total_rows: int  # over all ranks
    schema: Schema | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    partition: str = ""
    weights: Array | None = None  # (rows,), above 0
    exposure: Array | None = None
    clusters: Array | None = None  # (rows,), by ``spellings.key_of``

    def arrays(self) -> list[Array]:
        data = self.features
        parts = [data.data, data.indices, data.indptr] if sparse.issparse(data) else [data]
        return [*parts, *(a for a in (self.targets, self.weights, self.exposure) if a is not None)]

    def checksum(self) -> int:
        checksum = zlib.crc32(
            repr(None if self.classes is None else self.classes.tolist()).encode()
        )
        for array in self.arrays():
            checksum = zlib.crc32(array.reshape(-1).data, checksum)
        return checksum

    def unordered_checksum(self) -> int:
        """The sum of a hash of each row."""
        data, total = self.features, 0
        beside = [a for a in (self.targets, self.weights, self.exposure) if a is not None]
        keys = np.random.PCG64(0).random_raw(data.shape[1] + len(beside)) | np.uint64(1)
        step = max(1, 2**16 * len(self.targets) // max(data.size, 1))
        for rows in (slice(first, first + step) for first in range(0, len(self.targets), step)):
            block = data[rows]
            if sparse.issparse(block):
                sums = np.insert(_coarse(block.data) * keys[block.indices], 0, 0).cumsum()
                hashes = np.diff(sums[block.indptr])
            else:
                hashes = _coarse(block) @ keys[: data.shape[1]]
            hashes += _coarse(np.column_stack([a[rows] for a in beside])) @ keys[data.shape[1] :]
            total += int((((hashes >> np.uint64(29)) ^ hashes) * keys[0] >> np.uint64(24)).sum())
        return total


def _coarse(values: Array) -> Array:
    """Their bits but the last 20, since means that fill gaps round differently on other ranks."""
    return (np.ascontiguousarray(values, float).view(np.uint64) + np.uint64(2**19)) >> np.uint64(20)
