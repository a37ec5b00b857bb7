"""CSV and its relatives, parsed by Arrow."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, islice, pairwise, product, starmap
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...errors import InputError
from ...options import ReadOptions
from ...parallel.group import Group
from ..arrow import as_numpy, strings
from ..cells import MISSING, is_number
from .code_pages import guess_encoding
from .dialect import Record, records, sniff
from .table import Batch, Declared, Table
from .text import TextFile, count_lines

ODD_CELLS_AT_A_TIME = 50_000
_NULLS = sorted({spell(word) for word, spell in product(MISSING, (str.lower, str.upper))} | {"NaN"})


class DelimitedTable(Table):
    """Opening one is collective among the ranks of ``group``, which share the file out."""

    def __init__(
        self, group: Group, file: TextFile, options: ReadOptions, names: Sequence[str] = ()
    ) -> None:
        """``names`` are column names that a header would be expected to hold."""
        self.path, self._file = file.path, file
        self._span = file.span(group)
        scanned = None
        with group.together(wait=False):
            scanned = self._scan()

        def settle(each: list[tuple[int, bool, bytes]]) -> list[tuple[Any, ...]]:
            lines, open_quotes, samples = zip(*each, strict=True)
            guess = guess_encoding(foreign) if (foreign := b"".join(samples)) else None
            encoding = file.encoding or guess or "utf-8"
            dialect = sniff(self.path, replace(file, encoding=encoding).head(), options, names)
            spans = starmap(range, pairwise(accumulate(lines, initial=1)))
            return [(span, any(open_quotes), encoding, guess, dialect) for span in spans]

        # A quoted cell may span lines, and then only the file's start is sure to begin a row.
        self._own_lines, self._from_start, encoding, guess, self._dialect = group.merge_each(
            scanned, settle
        )
        if guess:
            self.notes = (f"not UTF-8: read as {encoding} (if words look wrong, give --encoding)",)
        self._file = replace(file, encoding=encoding)
        self.width, self.header = self._dialect.width, self._dialect.header
        self.style, self.row_names = self._dialect.style, self._dialect.row_names
        self.notes += self._dialect.notes
        self.most_rows, self.codes = len(self._own_lines), self._dialect.codes
        self.declared = Declared(remarks=dict.fromkeys(self.codes, "has leading zeros"))

    def _scan(self) -> tuple[int, bool, bytes]:
        """This part's number of lines, whether any may end inside quotes, and non-UTF-8 text."""
        count, open_quotes, foreign = 0, False, b""
        for chunk in self._file.chunks(*self._span):
            count += count_lines(chunk)
            if not open_quotes and b'"' in chunk:
                codes = np.frombuffer(chunk, np.uint8)
                quotes, ends = (np.flatnonzero(codes == mark) for mark in b'"\n')
                open_quotes = bool((np.searchsorted(quotes, ends) % 2).any())
            if not self._file.encoding and not foreign and not chunk.isascii():
                foreign = self._file.foreign_text(chunk)
        return count, open_quotes, foreign

    def _stored(self, positions: Sequence[int], as_text: Sequence[bool]) -> Iterator[Batch]:
        if self._from_start:
            yield from self._tidied(self._file.chunks(), 1, positions)
            return
        self._as_text = [
            wanted or position in self._dialect.worded
            for position, wanted in zip(positions, as_text, strict=True)
        ]
        line = self._own_lines.start
        for chunk in self._file.chunks(*self._span):
            if (above := self._dialect.first_line - line) > 0:
                *skipped, chunk = chunk.split(b"\n", above)
                line += len(skipped)
            lines = range(line, line + count_lines(chunk))
            if columns := self._parse(chunk, len(lines), positions):
                yield Batch(lines, columns)
            else:
                yield from self._tidied([chunk], line, positions)
            line = lines.stop

    def _parse(self, chunk: bytes, lines: int, positions: Sequence[int]) -> list[Any] | None:
        """None unless every line is a row that needs no tidying."""
        mark = self._dialect.delimiter.encode()
        if mark == b" ":
            untidy = chunk.startswith(mark) or any(
                s in chunk for s in (b"  ", b"\t", b"\n ", b" \n")
            )
        else:
            untidy = b'"' in chunk and (b'" ' in chunk or b' "' in chunk)
        if untidy or len(mark) > 1 or not chunk:
            return None
        chunk = chunk if chunk.isascii() else self._decoded(chunk).encode()
        columns = self._read(chunk, positions, self._as_text)
        if columns is None and (columns := self._read(chunk, positions, [True] * len(positions))):
            # Only the columns that hold something else than numbers are read as text from now on.
            self._as_text = [
                was or not _all_numbers(c) for was, c in zip(self._as_text, columns, strict=True)
            ]
        if not columns or len(columns[0]) != lines or _has_empty_row(columns):
            return None
        return columns

    def _read(
        self, chunk: bytes, positions: Sequence[int], as_text: list[bool]
    ) -> list[Any] | None:
        names = [str(position) for position in positions]
        kinds = [pa.string() if text else pa.float64() for text in as_text]
        cells = [str(position) for position in range(self._dialect.cells)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(chunk),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(chunk) + 1, column_names=cells
                ),
                pyarrow.csv.ParseOptions(delimiter=self._dialect.delimiter),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict(zip(names, kinds, strict=True)),
                    include_columns=[*names, *cells[self.width :]],
                    null_values=_NULLS,
                    decimal_point=self.style.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.chunk(0) for column in table.columns] if len(table) else []
        filled_beyond = any(column.null_count < len(column) for column in columns[len(names) :])
        numbers = (c for c, text in zip(columns, as_text, strict=False) if not text)
        if filled_beyond or any((~np.isfinite(as_numpy(c))).sum() > c.null_count for c in numbers):
            return None
        return columns[: len(names)]

    def _decoded(self, chunk: bytes) -> str:
        try:
            return chunk.decode(self._file.encoding or "utf-8")
        except UnicodeDecodeError as error:
            raise InputError(
                f"{self.path} is not all {error.encoding} text. Give its --encoding."
            ) from None

    def _tidied(
        self, chunks: Iterable[bytes], first_line: int, positions: Sequence[int]
    ) -> Iterator[Batch]:
        """For what Arrow's parser lacks: padding, empty and ragged rows, and a fault's line."""
        rows = self._records(chunks, first_line)
        while batch := list(islice(rows, max(32, ODD_CELLS_AT_A_TIME // self.width))):
            lines, cells = zip(*batch, strict=True)
            columns = list(zip(*cells, strict=True))
            yield Batch(np.array(lines), [strings(columns[position]) for position in positions])  # type: ignore[arg-type]

    def _records(self, chunks: Iterable[bytes], first_line: int) -> Iterator[Record]:
        lines = (line + "\n" for chunk in chunks for line in self._decoded(chunk).split("\n")[:-1])
        try:
            for line, cells in records(lines, self._dialect.delimiter, first_line):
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
        fix = "Quote any cell that holds the separator" if split_numbers else "Correct the row"
        raise InputError(
            f"{self.path}, line {line}: {len(cells)} cells where the table has {self.width}. "
            f"{fix}, or give the right --delimiter."
        )


def _all_numbers(column: Any) -> bool:
    return all(is_number(cell) or cell in _NULLS for cell in set(column.to_pylist()))


def _has_empty_row(columns: Sequence[Any]) -> bool:
    numbers = [column for column in columns if column.type == pa.float64()]
    if any(not column.null_count for column in numbers):
        return False
    rows = np.arange(len(columns[0]))
    for column in numbers:
        rows = rows[np.isnan(as_numpy(column)[rows])]
    for column in columns:
        if len(rows) and column.type == pa.string():
            cells = column.to_pylist()
            rows = rows[[not cells[row].strip() for row in rows]]
    return bool(len(rows))
