"""Reading tables to train on, or into a trained model's columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, require
from ...parallel.memory import allowance
from ..cells import is_marker, listing, shorten
from ..formats.table import Table
from ..labels import REGRESSION_HINT, Labels
from ..piece import Piece, Request
from ..shard import Schema
from .contents import NO_WORD, Contents
from .encoding import GAP, categories_of, encode, is_dense
from .faults import Fault, refusal
from .layout import Heading, agree_on_columns, as_table, find_all, locate
from .survey import numeric_columns, ordered_sums, settle_numbers, survey

GAP_FIX = "--missing mean fills such cells in"


def read_tables(request: Request, tables: Sequence[Table]) -> Piece:
    """Collective."""
    headings = [Heading(t.path, t.width, t.header, t.row_names, t.categorical) for t in tables]
    notes = [note for table in tables for note in table.notes]
    if request.stored:
        with request.group.together():
            return _for_a_model(request, tables, headings, notes)
    own = headings[: None if request.group.is_root or not request.shared else 0]
    schema, literal, layout_notes = request.group.merge(
        own, lambda each: agree_on_columns([h for one in each for h in one], request.options)
    )
    with request.group.together():
        contents = _read(request, tables, [locate(schema, h) for h in headings], schema, literal)
    return _for_training(request, contents, schema, notes + layout_notes)


def _read(
    request: Request,
    tables: Sequence[Table],
    positions: Sequence[dict[str, int]],
    schema: Schema,
    literal: set[str],
) -> Contents:
    names = [*(column.name for column in schema.columns), schema.label or ""]
    labels = Labels(request.regression)
    labels.as_text = schema.label in literal
    markers = (*schema.na_values, *request.options.na_value)
    contents = Contents(names, [name in literal for name in names], labels, markers)
    if request.stored:
        contents.most_words = np.inf  # new ones are no fault here
    for table, own in zip(tables, positions, strict=True):
        contents.read(table, own, request.site(table.path))
    return contents


def _gaps(contents: Contents) -> dict[int, Array]:
    """The rows that lack a value, for each column that has any; the label's is the last."""
    gaps = {contents.width: contents.labels.lacking(is_marker)}
    for column in np.flatnonzero(np.isnan(contents.numbers.sum(axis=0))).tolist():
        gaps[column] = np.isnan(contents.numbers[:, column])
        if column in contents.words:
            gaps[column] &= contents.words[column].by_row(contents.rows) == NO_WORD
    return {column: rows for column, rows in sorted(gaps.items()) if rows.any()}


def _counts(contents: Contents, gaps: dict[int, Array], among: Array) -> Array:
    counts = np.zeros(contents.width + 1, np.int64)
    for column, rows in gaps.items():
        counts[column] = (rows & among).sum()
    return counts


def _for_training(request: Request, contents: Contents, schema: Schema, notes: list[str]) -> Piece:
    group, policy = request.group, request.options.missing
    notes += settle_numbers(contents, numeric_columns(group, contents))
    gaps, keep = _gaps(contents), np.ones(contents.rows, bool)
    *lacking, rows = group.sum([*_counts(contents, gaps, keep), contents.rows]).tolist()
    require(rows, f"{request.name} has no rows of data. Check the file.")
    # A column without any value is at fault itself, and must not take all the rows with it.
    for column, own in gaps.items():
        if lacking[column] < rows and (policy == "drop" or column == contents.width):
            keep &= ~own | (policy == "refuse")
    kept = int(group.sum(keep.sum()))
    costs = _costliest(
        contents.names, lacking if policy == "drop" else [0] * contents.width + lacking[-1:]
    )
    require(
        kept,
        f"{request.name} has no rows without a missing value: {costs}. Use --drop, or "
        "--missing mean.",
    )
    to_fill = np.flatnonzero(lacking[:-1]).tolist() if policy == "mean" else []
    exact = ordered_sums(group, contents.numbers, keep, to_fill, len(schema.names))
    found = survey(group, contents, keep, _counts(contents, gaps, keep)[:-1], exact, request.stay)
    faults = found.faults
    if lacking[-1] == rows or (policy == "refuse" and any(lacking)):
        places = {column: contents.place(int(own.argmax()), column) for column, own in gaps.items()}
        places = group.merge(
            places, lambda each: {c: p for one in each[::-1] for c, p in one.items()}
        )
        faults = faults + _gap_faults(contents.names, places, lacking, rows, faults)
    if faults:
        raise refusal(faults + _label_faults(request, contents.labels, lacking[-1] < rows))
    width = sum(len(column.means) for column in found.columns)
    require(
        width <= limits.FEATURES,
        f"the columns make {width:,} features, past the limit of {limits.FEATURES:,}. Leave some "
        "out with --drop.",
    )
    schema = replace(schema, features=width, columns=found.columns)
    positions, _ = categories_of(contents, schema)
    _check_fill(request, schema, positions, keep)
    notes += found.notes
    notes += [f"dropped {rows - kept:,} rows with missing values: {costs}"] * (kept < rows)
    notes += ["filled missing values with their column's mean"] * bool(to_fill)
    contents.labels.keep(keep)
    features = encode(contents.numbers, positions, schema, np.flatnonzero(keep))
    return Piece(features, contents.labels, schema, notes, found.warnings)


def _costliest(names: Sequence[str], lacking: list[int]) -> str:
    order = [c for c in np.argsort(np.negative(lacking), kind="stable").tolist() if lacking[c]]
    shown = ", ".join(f"{lacking[c]:,} lack {shorten(names[c])}" for c in order[:4])
    return shown + ", ..." * (len(order) > 4)


def _gap_faults(
    names: Sequence[str], places: dict[int, str], lacking: list[int], rows: int, known: list[Fault]
) -> list[Fault]:
    faults, dropped = [], {fault.drop for fault in known}
    for column, place in sorted(places.items()):
        count = f"in {lacking[column]:,} of {rows:,} rows"
        if column == len(names) - 1:
            flags = "--missing drop" if lacking[column] < rows else "--label COLUMN"
            faults.append(Fault(f"{place}: the label is missing, {count}", flags=flags))
        elif names[column] not in dropped:
            mostly = 2 * lacking[column] > rows
            text = f"{place}: the value is missing, {count} ({GAP_FIX})"
            faults.append(
                Fault(text, names[column]) if mostly else Fault(text, flags="--missing drop")
            )
    return faults


def _label_faults(request: Request, labels: Labels, has_any: bool) -> list[Fault]:
    """What the next step would refuse."""
    try:
        if has_any:
            labels.agree_on_classes(request.group)
    except InputError as error:
        text = str(error).removesuffix(REGRESSION_HINT).rstrip(". ")
        return [Fault(text, flags="--loss squared" * str(error).endswith(REGRESSION_HINT))]
    return []


def _check_fill(request: Request, schema: Schema, positions: dict[int, Array], keep: Array) -> None:
    """A filled gap in a text column takes an entry for every category. Collective."""
    if request.options.missing != "mean" or is_dense(schema):
        return
    room = allowance(request.group)
    sizes = {
        i: int((own[keep] == GAP).sum()) * len(schema.columns[i].means)
        for i, own in positions.items()
    }
    with request.group.together():
        # Twelve bytes each, which leave room for copies as rows are dealt out and trained on.
        if 8 * 12 * sum(sizes.values()) > room.bytes:
            column = schema.columns[max(sizes, key=sizes.__getitem__)]
            raise InputError(
                f"--missing mean would fill each gap in column {shorten(column.name)} with the "
                f"shares of its {len(column.means):,} categories, {sum(sizes.values()):,} numbers "
                f"in all, and {room}. Use --missing drop, or --drop {shorten(column.name)}."
            )


def _for_a_model(
    request: Request, tables: Sequence[Table], headings: Sequence[Heading], notes: list[str]
) -> Piece:
    """Local."""
    assert request.stored
    schema, policy = as_table(request.stored), request.options.missing
    require(
        policy != "mean" or request.stored.columns,
        "--missing mean needs a model that was trained on a table. Use --missing drop.",
    )
    positions = [locate(schema, heading) for heading in headings]
    for heading, own in zip(headings, positions, strict=True):
        lacking = [column.name for column in schema.columns if column.name not in own]
        require(
            not lacking or (policy == "mean" and len(lacking) < len(schema.columns)),
            f"{heading.path} lacks the model's columns {listing(lacking)}. Add them, or fill them "
            "in with --missing mean.",
        )
        known = {*own.values(), *heading.row_names}
        if extra := [name for i, name in enumerate(heading.header or ()) if i not in known]:
            notes.append(f"ignored {listing(extra)}, which the model does not know")
    policy = schema.missing if policy == "refuse" else policy
    literal = {column.name for column in schema.columns if column.categories}
    literal |= set(find_all("--categorical", request.options.categorical, schema.names)) & {
        schema.label or ""
    }
    contents = _read(request, tables, positions, schema, literal)
    notes += settle_numbers(contents, [c for c in contents.words if not contents.literal[c]])
    categories, new_words = categories_of(contents, schema)
    gaps = _gaps(contents) | {column: own == GAP for column, own in categories.items()}
    gaps = {column: own for column, own in gaps.items() if column < contents.width and own.any()}
    faults = [_stray_word(contents, c) for c in contents.words if not contents.literal[c]]
    if policy == "refuse":
        faults += [
            Fault(
                f"{contents.place(int(own.argmax()), c)}: the value is missing ({GAP_FIX})",
                flags="--missing drop",
            )
            for c, own in sorted(gaps.items())
        ]
    if faults:
        raise refusal(faults)
    notes += new_words + ["filled missing values with their column's mean"] * bool(
        gaps and policy == "mean"
    )
    skipped = (
        np.any([np.zeros(contents.rows, bool), *gaps.values()], axis=0)
        if policy == "drop"
        else None
    )
    features = encode(contents.numbers, categories, schema, np.arange(contents.rows))
    return Piece(features, contents.labels, schema, notes, incomplete=skipped)


def _stray_word(contents: Contents, column: int) -> Fault:
    codes = contents.words[column].by_row(contents.rows)
    row = int((codes != NO_WORD).argmax())
    word = shorten([*contents.words[column].codes][codes[row]])
    return Fault(
        f"{contents.place(row, column)}: {word} is not a finite number, which the model needs here"
    )
