"""A table as batches of text cells, from a delimited file or from Parquet."""

import csv
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .cells import NumberStyle, is_number, shorten
from .dialect import Record, records, sniff
from .piece import Request
from .text import TextFile, guess_encoding

CELLS_AT_A_TIME = 20_000


class Batch(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Sequence[str]]


class Table(ABC):
    """This rank's rows of a file. Opening one is collective; reading it is local."""

    path: Path
    width: int
    header: tuple[str, ...] | None
    style = NumberStyle()
    notes: tuple[str, ...] = ()
    unit = "line"

    @abstractmethod
    def batches(self) -> Iterator[Batch]: ...

    @property
    def batch_rows(self) -> int:
        return max(32, CELLS_AT_A_TIME // self.width)

    def place(self, line: int, column: str) -> str:
        return f"{self.path}, {self.unit} {line}, column {shorten(column)}"


class DelimitedTable(Table):
    def __init__(self, request: Request) -> None:
        group, options, stored = request.group, request.options, request.stored
        self.path = request.path
        self._file = request.inspect(lambda: TextFile.at(request.path, options.encoding))
        split = request.pooled and group.size > 1
        self._span = request.share(group.on_root(self._file.size)) if split else (0, sys.maxsize)
        with group.together():
            lines, open_quotes, foreign = self._scan()
        before = 0
        if split:
            before = int(group.sum_before(np.array([lines]))[0])
            open_quotes = bool(group.max(np.int8(open_quotes)))
            foreign = group.merge(foreign, b"".join)
        self._own_lines = range(before + 1, before + lines + 1)
        # A quoted cell may span lines, and then only the file's start is sure to begin a row.
        self._from_start = open_quotes
        encoding = self._file.encoding or (guess_encoding(foreign) if foreign else "utf-8")
        if foreign:
            self.notes = (f"not UTF-8: read as {encoding} (if words look wrong, give --encoding)",)
        self._file = replace(self._file, encoding=encoding)
        names = [*options.drop, *([options.label] if options.label else [])]
        names += stored.names if stored and stored.has_header else ()
        self._dialect = request.inspect(lambda: sniff(self.path, self._file.head(), options, names))
        self.width, self.header = self._dialect.width, self._dialect.header
        self.style = self._dialect.style
        self.notes += self._dialect.notes

    def _scan(self) -> tuple[int, bool, bytes]:
        """This part's number of lines, whether any may end inside quotes, and non-UTF-8 text."""
        count, open_quotes, foreign = 0, False, b""
        for chunk in self._file.chunks(*self._span):
            count += chunk.count(b"\n")
            if not open_quotes and b'"' in chunk:
                open_quotes = any(line.count(b'"') % 2 for line in chunk.split(b"\n"))
            if not self._file.encoding and not foreign and not chunk.isascii():
                foreign = self._file.foreign_text(chunk)
        return count, open_quotes, foreign

    def _lines(self) -> Iterator[str]:
        for chunk in self._file.chunks() if self._from_start else self._file.chunks(*self._span):
            try:
                text = chunk.decode(self._file.encoding or "utf-8")
            except UnicodeDecodeError as error:
                raise InputError(
                    f"{self.path} is not all {error.encoding} text. Give its --encoding."
                ) from None
            for line in text.split("\n")[:-1]:
                yield line + "\n"

    def _records(self) -> Iterator[Record]:
        first_line = 1 if self._from_start else self._own_lines.start
        try:
            for line, cells in records(self._lines(), self._dialect.delimiter, first_line):
                if line >= self._own_lines.stop:
                    return
                if line >= max(self._own_lines.start, self._dialect.first_line):
                    yield line, cells if len(cells) == self.width else self._fit(line, cells)
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {error.args[-1]}: a quote is not closed where its cell ends. "
                "Close it, and double any quote inside a cell."
            ) from None

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        if len(cells) > self.width and not "".join(cells[self.width :]).strip():
            return cells[: self.width]
        split_numbers = len(cells) > self.width and all(map(is_number, cells[self.width :]))
        raise InputError(
            f"{self.path}, line {line}: {len(cells)} cells where the table has {self.width}. "
            + (
                "Quote any cell that holds the separator, "
                if split_numbers
                else "Correct the row, "
            )
            + "or give the right --delimiter."
        )

    def batches(self) -> Iterator[Batch]:
        rows = self._records()
        while batch := list(islice(rows, self.batch_rows)):
            lines, cells = zip(*batch, strict=True)
            yield Batch(lines, list(zip(*cells, strict=True)))


class ParquetTable(Table):
    unit = "row"

    def __init__(self, request: Request) -> None:
        self.path = request.path
        with request.group.together(), self._open() as file:
            saved_index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            self.header = tuple(name for name in file.schema_arrow.names if name not in saved_index)
            self._rows = range(*request.share(file.metadata.num_rows))
        self.width = len(self.header)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError(
                f"{self.path} is a Parquet file. To read it, run:\n"
                f"  {sys.executable} -m pip install pyarrow"
            ) from None
        try:
            with pyarrow.parquet.ParquetFile(self.path, buffer_size=2**16) as file:
                yield file
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(
                f"{self.path} cannot be read ({error}). Save it again with columns of plain "
                "numbers or text."
            ) from None

    def batches(self) -> Iterator[Batch]:
        with self._open() as file:
            stop = 0
            for index in range(file.num_row_groups):
                start, stop = stop, stop + file.metadata.row_group(index).num_rows
                if stop <= self._rows.start or start >= self._rows.stop:
                    continue
                for batch in file.iter_batches(self.batch_rows, [index], self.header, False):
                    rows = range(start, start + len(batch))
                    own = range(max(start, self._rows.start), min(rows.stop, self._rows.stop))
                    if own:
                        columns = batch.slice(own.start - start, len(own)).columns
                        yield Batch([row + 1 for row in own], [_as_text(c) for c in columns])
                    start = rows.stop


def _as_text(column: Any) -> list[str]:
    import pyarrow

    if pyarrow.types.is_boolean(column.type):
        return ["" if value is None else str(value) for value in column.to_pylist()]
    if pyarrow.types.is_floating(column.type):
        column = column.cast(pyarrow.float64())  # whose shortest text gives the same number back
    return column.cast(pyarrow.string()).fill_null("").to_pylist()
