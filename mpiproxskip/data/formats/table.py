"""What every format of table gives: batches of Arrow columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..cells import NumberStyle, shorten


class Batch(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Any]  # finite float64 or strings, either with nulls


class Table(ABC):
    """This rank's rows of a file."""

    path: Path
    width: int
    header: tuple[str, ...] | None
    row_names: tuple[int, ...] = ()  # columns that only number or name the rows
    categorical: tuple[int, ...] = ()  # columns that the file declares to be so
    style = NumberStyle()
    notes: tuple[str, ...] = ()
    unit = "line"

    @abstractmethod
    def batches(self, positions: Sequence[int], as_text: Sequence[bool]) -> Iterator[Batch]:
        """The columns at these positions. Those ``as_text`` keep their spelling."""

    def place(self, line: int, column: str) -> str:
        return f"{self.path}, {self.unit} {line}, column {shorten(column)}"
