"""A rank's rows of its tables, read once: a matrix of numbers, and the words among them."""

from array import array
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ... import limits
from ...arrays import Array
from ..arrow import as_numbers, as_numpy
from ..cells import ERROR, NumberStyle, clean, is_marker, is_missing, listing, shorten
from ..formats.expansion import check_cells, own_room
from ..formats.table import Table
from ..labels import ABSENT, Labels
from ..piece import Request
from ..shard import Schema
from ..spellings import key_of
from .amounts import Amounts

NO_WORD = -1


class Words:
    """Those of one column."""

    def __init__(self, most: float) -> None:
        self.codes: dict[str, int] = {}
        self._most = most
        self._by_row = array("i")

    def by_row(self, rows: int) -> Array:
        self._by_row.frombytes(np.full(rows - len(self._by_row), NO_WORD, np.int32).tobytes())
        return np.frombuffer(self._by_row, np.int32)

    def extend(self, first_row: int, codes: Array) -> None:
        self.by_row(first_row)
        self._by_row.frombytes(codes.astype(np.int32).tobytes())

    def code(self, word: str) -> int:
        """Past the limit the column is refused anyway, so further words share a code."""
        if len(self.codes) > self._most:
            return self.codes.get(word, len(self.codes) - 1)
        return self.codes.setdefault(word, len(self.codes))


class Contents:
    """A cell is a number, or else NaN and a word, or else missing. All methods are local."""

    def __init__(
        self, names: Sequence[str], literal: Sequence[bool], labels: Labels, markers: Sequence[str]
    ) -> None:
        """``names`` are the features' columns and then the label. ``literal`` ones hold words."""
        self.names, self.literal, self.labels = names, literal, labels
        self.words: dict[int, Words] = {}
        self.amounts: dict[str, Amounts] = {}  # by kind
        self.from_paths: set[str] = set()  # columns in which sites are meant to differ
        self.errors: dict[int, set[str]] | None = None  # a spreadsheet's, if they count as gaps
        self.most_words: float = limits.CATEGORIES  # in a column
        self.rows, self.width = 0, len(names) - 1
        self.sites: list[tuple[str, slice]] = []
        self._markers = {clean(marker).casefold() for marker in markers}
        self._marked_numbers = NumberStyle().parse_all([m.replace(",", ".") for m in markers])
        self._memory = bytearray()  # grows in place, where joining batches would need it twice
        self._starts: list[int] = []
        self._origins: list[tuple[Table, Sequence[int]]] = []

    @property
    def numbers(self) -> Array:
        return np.frombuffer(self._memory).reshape(self.rows, self.width)

    def place(self, row: int, column: int) -> str:
        batch = bisect_right(self._starts, row) - 1
        table, lines = self._origins[batch]
        return table.place(lines[row - self._starts[batch]], self.names[column])

    def line_of(self, row: int) -> str:
        return self.place(row, 0).rpartition(", column ")[0]

    def first_word(self, column: int, codes: Array) -> str:
        """The first of the column's words among the rows' ``codes``, with its place."""
        row = int((codes != NO_WORD).argmax())
        return f"{self.place(row, column)}: {shorten([*self.words[column].codes][codes[row]])}"

    def read(self, table: Table, positions: dict[str, int], site: str) -> None:
        """Columns that have no position are missing."""
        present = [column for column, name in enumerate(self.names) if name in positions]
        as_text = [*self.literal[:-1], not self.labels.regression]
        first = self.rows
        self.labels.begin_file(site, table.style)
        amounts = [*self.amounts.values()]
        wanted = [self.names[c] for c in present] + [each.column for each in amounts]
        spelt = [as_text[c] for c in present] + [each.kind == "cluster" for each in amounts]
        for lines, columns in table.batches([positions[name] for name in wanted], spelt):
            self._starts.append(self.rows)
            self._origins.append((table, lines))
            arrays = dict(zip(present, columns, strict=False))
            for each, cells in zip(amounts, columns[len(present) :], strict=True):
                self._add_amounts(each, cells, table, lines)
            self._add_labels(arrays.pop(self.width, None), len(lines), table.style)
            block = np.full((self.width, len(lines)), np.nan)
            for column, cells in arrays.items():
                block[column] = self._numbers(column, cells, table.style)
            self._memory += np.ascontiguousarray(self._unmarked(block).T).data
            self.rows += len(lines)
        self.sites.append((site, slice(first, self.rows)))

    def _unmarked(self, values: Array) -> Array:
        if not self._markers:
            return values
        return np.where(np.isin(values, self._marked_numbers), np.nan, values)

    def _lacks_value(self, word: str, literal: bool, column: int = -1) -> bool:
        """In a column declared categorical, NA may well be North America."""
        if self.errors is not None and ERROR.fullmatch(word):
            self.errors.setdefault(column, set()).add(word)
            return True
        if self._markers and (
            word.casefold() in self._markers or NumberStyle().parse(word) in self._marked_numbers
        ):
            return True
        return not word if literal else is_missing(word)

    def _numbers(self, column: int, cells: Any, style: NumberStyle) -> Array:
        if cells.type == pa.float64():
            return as_numpy(cells)
        literal = self.literal[column]
        if (
            not literal
            and style.decimal == "."
            and not style.grouped
            and (plain := as_numbers(cells)) is not None
        ):
            return plain
        distinct, codes = _distinct(cells)
        values = np.full(len(distinct), np.nan) if literal else style.parse_all(distinct)
        words, own = self.words.get(column, Words(self.most_words)), np.full(len(distinct), NO_WORD)
        for index in np.flatnonzero(np.isnan(values)).tolist():
            if not self._lacks_value(word := clean(distinct[index]), literal, column):
                own[index] = words.code(word)
        if (own != NO_WORD).any():
            self.words[column] = words
            words.extend(self.rows, own[codes])
        return values[codes]

    def _add_amounts(
        self, amounts: Amounts, cells: Any, table: Table, lines: Sequence[int]
    ) -> None:
        if cells.type == pa.float64():
            values = self._unmarked(as_numpy(cells))
            gaps = np.isnan(values)
        else:
            distinct, codes = _distinct(cells)
            lacks = [self._lacks_value(clean(cell), False) or is_marker(cell) for cell in distinct]
            gaps = np.array(lacks)[codes]
            if amounts.kind == "cluster":
                values = np.array([key_of(clean(cell)) for cell in distinct])
            else:
                values = table.style.parse_all(distinct)
            values = np.where(gaps, np.nan, values[codes])
        amounts.extend(values, gaps, cells, lambda row: table.place(lines[row], amounts.column))

    def amounts_in(self, rows: Array | slice) -> dict[str, Any]:
        """As a ``Piece`` takes them."""
        found = {kind: each.values[rows] for kind, each in self.amounts.items()}
        names = {"weights": "weight", "exposure": "exposure", "clusters": "cluster"}
        return {name: found.get(kind) for name, kind in names.items()}

    def errors_in(self, column: int) -> str:
        return listing(sorted((self.errors or {}).get(column, ())))

    def _add_labels(self, cells: Any, rows: int, style: NumberStyle) -> None:
        def place(row: int) -> str:
            return self.place(self.rows + row, self.width)

        labels, literal = self.labels, self.literal[-1]
        if cells is not None and cells.type == pa.float64():
            labels.extend_values(self._unmarked(as_numpy(cells)), place)
            return
        distinct, codes = ([ABSENT], np.zeros(rows, int)) if cells is None else _distinct(cells)
        lacks = partial(self._lacks_value, literal=literal, column=self.width)
        distinct = [
            ABSENT if lacks(cell.strip()) or (labels.regression and is_marker(cell)) else cell
            for cell in distinct
        ]
        labels.extend_coded(distinct, codes, place)


def read_contents(
    request: Request,
    tables: Sequence[Table],
    positions: Sequence[dict[str, int]],
    schema: Schema,
    literal: set[str],
) -> Contents:
    names = [*(column.name for column in schema.columns), schema.label or ""]
    labels = Labels(request.loss)
    labels.as_text = schema.label in literal
    markers = (*schema.na_values, *request.options.na_value)
    contents = Contents(names, [name in literal for name in names], labels, markers)
    if request.stored:
        contents.most_words = np.inf  # new ones are no fault here
    drops = "drop" in (request.options.missing, schema.missing)
    contents.errors = {} if request.heeds_declarations else None
    roles = {"weight": schema.weights, "exposure": schema.exposure}
    for kind, column in (roles if request.stored else roles | {"cluster": schema.clusters}).items():
        if column and all(column in own for own in positions):
            optional = kind == "weight" and bool(request.stored)
            contents.amounts[kind] = Amounts(kind, column, allows_gaps=drops or optional)
    room = request.group.transport.allowance() if request.shared else own_room()
    for table, own in zip(tables, positions, strict=True):
        check_cells(table.path, contents.rows + table.most_rows, len(names), room)
        contents.read(table, own, request.site(table.path))
    return contents


def gaps_in(contents: Contents) -> dict[int, Array]:
    """The rows that lack a value, for each column that has any; the label's is the last."""
    gaps = {contents.width: contents.labels.lacking(is_marker)}
    for column in np.flatnonzero(np.isnan(contents.numbers.sum(axis=0))).tolist():
        gaps[column] = np.isnan(contents.numbers[:, column])
        if column in contents.words:
            gaps[column] &= contents.words[column].by_row(contents.rows) == NO_WORD
    return {column: rows for column, rows in sorted(gaps.items()) if rows.any()}


def _distinct(cells: Any) -> tuple[list[str], Array]:
    """A column's different strings, the last of them empty, and each row's place among them."""
    coded = cells.dictionary_encode()
    distinct = [*coded.dictionary.to_pylist(), ""]
    return distinct, as_numpy(coded.indices, np.int32, len(distinct) - 1)
