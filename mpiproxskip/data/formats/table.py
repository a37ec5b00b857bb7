"""What every format of table gives: batches of Arrow columns, and what it declares of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..arrow import repeated
from ..cells import NumberStyle, shorten


class Batch(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Any]  # finite float64 or strings, either with nulls


@dataclass
class Declared:
    """What a file says beside its cells. Positions go on from its columns to the ``added`` ones."""

    index: tuple[str, ...] = ()  # further columns, which a pandas index holds
    constants: dict[str, str] = field(default_factory=dict)  # further ones, which its path holds
    categories: dict[int, tuple[str, ...]] = field(default_factory=dict)  # in order, if it has one
    remarks: dict[int, str] = field(default_factory=dict)  # on a column that is read as numbers
    unfit: dict[str, str] = field(default_factory=dict)  # added columns that are no features: why

    @property
    def added(self) -> tuple[str, ...]:
        return (*self.index, *self.constants)


class Table(ABC):
    """This rank's rows of a file."""

    path: Path
    width: int
    most_rows: int
    header: tuple[str, ...] | None
    declared: Declared
    row_names: tuple[int, ...] = ()  # columns that only number or name the rows
    style = NumberStyle()
    notes: tuple[str, ...] = ()
    unit = "line"

    @abstractmethod
    def _stored(self, positions: Sequence[int], as_text: Sequence[bool]) -> Iterator[Batch]: ...

    def batches(self, positions: Sequence[int], as_text: Sequence[bool]) -> Iterator[Batch]:
        """The columns at these positions. Those ``as_text`` keep their spelling."""
        first = self.width + len(self.declared.index)
        constants = dict(enumerate(self.declared.constants.values(), first))
        wanted = {p: text for p, text in zip(positions, as_text, strict=True) if p < first}
        for lines, columns in self._stored([*wanted] or [0], [*wanted.values()] or [True]):
            read = dict(zip(wanted, columns, strict=False))
            whole = [
                read[p] if p < first else repeated(constants[p], len(lines)) for p in positions
            ]
            yield Batch(lines, whole)

    def place(self, line: int, column: str) -> str:
        return f"{self.path}, {self.unit} {line}, column {shorten(column)}"
