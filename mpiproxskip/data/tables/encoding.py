"""From a table's numbers and words to the matrix of features."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Array, Matrix
from .. import spellings
from ..cells import is_missing, listing, shorten
from ..paths import SITE, site_among
from ..piece import DENSE_FROM, SparseRows
from ..shard import Column, Schema
from .contents import Contents

ENTRIES_AT_A_TIME = 2**16
GAP, UNSEEN = -1, -2  # in place of a category's position


def categories_of(contents: Contents, schema: Schema) -> tuple[dict[int, Array], list[str]]:
    """For each text column its rows' positions among the categories; and notes on new words."""
    positions, notes, unseen = {}, [], []
    for index, column in enumerate(schema.columns):
        if not column.categories:
            continue
        if index not in contents.words:
            positions[index] = np.full(contents.rows, GAP, np.int32)
            continue
        words, known = contents.words[index], {w: i for i, w in enumerate(column.categories)}
        found = spellings.matched(words.codes, column.categories)
        if column.name == SITE and schema.has_site_effects:
            sites = {word: site_among(word, column.categories) for word in words.codes}
            found |= {word: site for word, site in sites.items() if site and word not in found}
        table = [
            known[found[word]] if word in found else GAP if is_missing(word) else UNSEEN
            for word in words.codes
        ]
        codes = words.by_row(contents.rows)
        positions[index] = np.array([*table, GAP], np.int32)[codes]
        names = [*words.codes]
        unseen += [
            f"{column.name}={names[c]}" for c in np.unique(codes[positions[index] == UNSEEN])
        ]
        notes += spellings.note_on(f"column {shorten(column.name)}", found)
    notes += [f"categories new to the model count as none: {listing(unseen)}"] * bool(unseen)
    return positions, notes


def is_dense(schema: Schema) -> bool:
    return len(schema.columns) >= DENSE_FROM * schema.features


def encode(numbers: Array, positions: dict[int, Array], schema: Schema, rows: Array) -> Matrix:
    """These rows, with each gap filled by its column's means. May overwrite ``numbers``."""
    if not positions:
        means = [column.means[0] for column in schema.columns]
        numbers = numbers if len(rows) == len(numbers) else numbers[rows]
        if np.isnan(numbers.sum()):
            np.copyto(numbers, means, where=np.isnan(numbers))
        return numbers
    offsets = np.cumsum([0] + [len(column.means) for column in schema.columns])
    dense = np.zeros((len(rows), schema.features)) if is_dense(schema) else None
    sparse_rows = SparseRows()
    for span in _spans(positions, schema, rows):
        parts = [
            _entries(
                column,
                offsets[i],
                positions[i][rows[span]] if i in positions else numbers[rows[span], i],
            )
            for i, column in enumerate(schema.columns)
        ]
        own, features, values = map(np.concatenate, zip(*parts, strict=True))
        if dense is not None:
            dense[span.start + own, features] = values
        else:
            order = np.argsort(own, kind="stable")
            sparse_rows.extend(
                np.bincount(own, minlength=len(rows[span])), features[order], values[order]
            )
    return sparse_rows.finish(schema.features) if dense is None else dense


def _spans(positions: dict[int, Array], schema: Schema, rows: Array) -> Iterator[slice]:
    """Of about as many entries each: a filled gap has one for every category."""
    entries = np.full(len(rows), len(schema.columns))
    for index, own in positions.items():
        entries += (own[rows] == GAP) * len(schema.columns[index].means)
    at_a_time = max(ENTRIES_AT_A_TIME, 256 * len(schema.columns))
    cuts = np.flatnonzero(np.diff(entries.cumsum() // at_a_time, prepend=-1)).tolist()
    return map(slice, cuts, [*cuts[1:], len(rows)])


def _entries(column: Column, offset: int, cells: Array) -> tuple[Array, Array, Array]:
    """Rows, features and values."""
    rows = np.arange(len(cells))
    if not column.categories:
        return rows, np.full(len(rows), offset), np.where(np.isnan(cells), column.means[0], cells)
    known, gaps, width = cells >= 0, rows[cells == GAP], len(column.means)
    return (
        np.append(rows[known], np.repeat(gaps, width)),
        offset + np.append(cells[known], np.tile(np.arange(width), len(gaps))),
        np.append(np.ones(known.sum()), np.tile(column.means, len(gaps))),
    )
