"""From a table's cells to features and labels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, require
from .cells import clean, is_missing, listing, shorten
from .columns import Heading, agree_on_columns, as_table, find, locate
from .labels import ABSENT, Labels
from .piece import DENSE_FROM, Piece, Request, SparseRows
from .shard import Column, Schema
from .survey import Tally, conclude, lacks_value
from .table import Batch, Table

_GAP, _UNSEEN = -1, -2  # in place of a category's code


def read_table(request: Request, table: Table) -> Piece:
    """Collective."""
    group, options = request.group, request.options
    heading = Heading(table.path, table.width, table.header)
    if request.stored is None:
        schema = group.merge(heading, lambda headings: agree_on_columns(headings, options))
    else:
        schema = as_table(request.stored)
    with group.together():
        reader = _Reader(request, table, schema, locate(schema, heading))
    if request.stored is None:
        reader.survey()
    with group.together():
        return reader.encode()


class _Reader:
    def __init__(
        self, request: Request, table: Table, schema: Schema, positions: dict[str, int]
    ) -> None:
        self.request, self.table, self.schema, self.positions = request, table, schema, positions
        self.training = request.stored is None
        self.missing = request.options.missing
        self.notes = list(table.notes)
        self.categorical = {
            find("--categorical", name, schema.names) for name in request.options.categorical
        }
        self.dropped_rows = self.filled_cells = 0
        self.unseen: dict[str, None] = {}
        if not self.training:
            self._fit_to_model()

    def _fit_to_model(self) -> None:
        lacking = [c.name for c in self.schema.columns if c.name not in self.positions]
        require(
            not lacking or (self.missing == "mean" and len(lacking) < len(self.schema.columns)),
            f"{self.table.path} lacks the model's columns {listing(lacking)}. Add them, or fill "
            "them in with --missing mean.",
        )
        require(
            self.missing != "mean" or (self.request.stored and self.request.stored.columns),
            "--missing mean needs a model that was trained on a table. Use --missing drop.",
        )
        if self.missing == "refuse":
            self.missing = self.schema.missing
        known = set(self.positions.values())
        if extra := [name for i, name in enumerate(self.table.header or ()) if i not in known]:
            self.notes.append(f"ignored {listing(extra)}, which the model does not know")

    def _cells(self, batch: Batch, name: str | None) -> Sequence[str]:
        position = self.positions.get(name or "")
        return [""] * len(batch.lines) if position is None else batch.columns[position]

    def _place(self, batch: Batch, name: str, row: int) -> str:
        return self.table.place(batch.lines[row], name)

    def _gaps(self, batch: Batch, name: str) -> Array:
        cells, literal = self._cells(batch, name), name in self.categorical
        marks = {cell for cell in set(cells) if lacks_value(cell, literal)}
        return np.array([cell in marks for cell in cells]) if marks else np.zeros(len(cells), bool)

    def _batches(self) -> Iterator[Batch]:
        self.dropped_rows = 0
        names = [*(column.name for column in self.schema.columns), self.schema.label or ""]
        for batch in self.table.batches():
            if self.training and self.missing == "drop":
                keep = ~np.any([self._gaps(batch, name) for name in names], axis=0)
                self.dropped_rows += int((~keep).sum())
                columns = [list(compress(cells, keep)) for cells in batch.columns]
                batch = Batch(list(compress(batch.lines, keep)), columns)
            if batch.lines:
                yield batch

    def survey(self) -> None:
        """Settle each column's kind, categories and means. Collective."""
        group = self.request.group
        tallies = [Tally(c.name, c.name in self.categorical) for c in self.schema.columns]
        rows = 0
        with group.together():
            for batch in self._batches():
                rows += len(batch.lines)
                for tally in tallies:
                    place = partial(self._place, batch, tally.name)
                    tally.add(self._cells(batch, tally.name), self.table.style, place)
        rows, dropped = group.sum([rows, self.dropped_rows]).tolist()
        hint = " without a missing value" * bool(dropped)
        require(rows, f"{self.table.path} has no rows of data{hint}. Check the file.")
        if not self.request.pooled:
            # Counts first, so that a column of names is refused before any leaves its site.
            counts = group.sum([[len(t.words), t.word_rows, t.numbers] for t in tallies]).tolist()
            for tally, (distinct, word_rows, numbers) in zip(tallies, counts, strict=True):
                if distinct > 0.9 * word_rows and word_rows > 20 * group.size and not numbers:
                    tally.check_not_identifier(min(distinct, limits.CATEGORIES), word_rows)
        columns, notes = group.merge(tallies, conclude)
        width = sum(len(column.means) for column in columns)
        require(
            width <= limits.FEATURES,
            f"the columns make {width:,} features, past the limit of {limits.FEATURES:,}. Leave "
            "some out with --drop.",
        )
        self.schema = replace(self.schema, features=width, columns=columns)
        self.notes += notes + [f"dropped {dropped:,} rows with missing values"] * bool(dropped)

    def encode(self) -> Piece:
        schema = self.schema
        labels = Labels(self.request.regression, self.table.style)
        labels.as_text = schema.label in self.categorical
        dense = len(schema.columns) >= DENSE_FROM * schema.features
        offsets = np.cumsum([0] + [len(column.means) for column in schema.columns])
        dense_rows, sparse_rows, incomplete = bytearray(), SparseRows(), bytearray()
        for batch in self._batches():
            labels.extend(self._labels(batch), partial(self._place, batch, schema.label or ""))
            parts = [self._entries(batch, column) for column in schema.columns]
            gaps = np.any([gaps for gaps, *_ in parts], axis=0)
            incomplete += gaps.tobytes()
            if dense:
                block = np.zeros((len(batch.lines), schema.features))
                for offset, (_, rows, features, values) in zip(offsets, parts, strict=False):
                    block[rows, offset + features] = values
                dense_rows += block.tobytes()
            else:
                rows = np.concatenate([part[1] for part in parts])
                order = np.argsort(rows, kind="stable")
                features = np.concatenate([o + p[2] for o, p in zip(offsets, parts, strict=False)])
                values = np.concatenate([part[3] for part in parts])
                lengths = np.bincount(rows, minlength=len(batch.lines))
                sparse_rows.extend(lengths, features[order], values[order])
        if self.filled_cells and self.missing == "mean":
            self.notes.append("filled missing values with their column's mean")
        if self.unseen:
            self.notes.append(
                f"categories new to the model count as none: {listing([*self.unseen])}"
            )
        matrix = np.frombuffer(dense_rows).reshape(-1, schema.features)
        skipped = np.frombuffer(incomplete, bool) if self.missing == "drop" else None
        features = matrix if dense else sparse_rows.finish(schema.features)
        return Piece(features, labels, schema, self.notes, skipped)

    def _labels(self, batch: Batch) -> Sequence[str]:
        name = self.schema.label or ""
        cells, gaps = self._cells(batch, name), self._gaps(batch, name)
        if not gaps.any():
            return cells
        if self.training:
            place = self._place(batch, name, int(gaps.argmax()))
            raise InputError(f"{place}: the label is missing. Fill it in, or add --missing drop.")
        return [ABSENT if gap else cell for cell, gap in zip(cells, gaps, strict=True)]

    def _entries(self, batch: Batch, column: Column) -> tuple[Array, Array, Array, Array]:
        """Which rows lack a value; then row, feature and value of the column's entries."""
        cells, rows = self._cells(batch, column.name), np.arange(len(batch.lines))
        if column.categories:
            codes = self._codes(cells, column)
            gaps, known = codes == _GAP, codes >= 0
            entries = rows[known], codes[known], np.ones(known.sum())
        else:
            values = self.table.style.parse_all(cells)
            gaps = np.isnan(values)
            for row in np.flatnonzero(gaps).tolist():
                require(
                    is_missing(cells[row]),
                    f"{self._place(batch, column.name, row)}: {shorten(cells[row])} is not a "
                    "finite number, which the model needs here. Correct it.",
                )
            entries = rows[~gaps], np.zeros((~gaps).sum(), np.intp), values[~gaps]
        if not gaps.any():
            return gaps, *entries
        require(
            self.missing != "refuse",
            f"{self._place(batch, column.name, int(gaps.argmax()))}: the value is missing "
            f"({shorten(cells[gaps.argmax()])}). Fill it in, or add --missing drop or "
            "--missing mean.",
        )
        count, width = int(gaps.sum()), len(column.means)
        self.filled_cells += count
        return (
            gaps,
            np.append(entries[0], np.repeat(rows[gaps], width)),
            np.append(entries[1], np.tile(np.arange(width), count)),
            np.append(entries[2], np.tile(column.means, count)),
        )

    def _codes(self, cells: Sequence[str], column: Column) -> Array:
        known = {word.casefold(): code for code, word in enumerate(column.categories)}
        exact = {word: code for code, word in enumerate(column.categories)}
        codes = {}
        for cell in dict.fromkeys(cells):
            word = clean(cell)
            if word in exact or not is_missing(word):
                codes[cell] = exact.get(word, known.get(word.casefold(), _UNSEEN))
            else:
                codes[cell] = _GAP
            if codes[cell] == _UNSEEN and len(self.unseen) < 1000:
                self.unseen[f"{column.name}={word}"] = None
        return np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells))
