"""Reading tables into a trained model's columns."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...errors import require
from ..cells import listing, name_key
from ..formats.table import Table
from ..paths import SITE, site_among
from ..piece import Piece, Request
from ..shard import Schema
from .contents import NO_WORD, Contents, gaps_in, read_contents
from .encoding import GAP, categories_of, encode
from .faults import GAP_FIX, Fault, refusal
from .layout import Heading, as_table, find_all, locate
from .survey import settle_numbers
from .totals import summary_rows


def read_for_predicting(request: Request, tables: Sequence[Table]) -> Piece:
    """Collective."""
    with request.group.together():
        contents, schema, notes = _read(request, tables)
    totals, more = summary_rows(request, contents)
    with request.group.together():
        return _piece(request, contents, schema, totals, notes + more)


def _name_site(table: Table, schema: Schema) -> list[str]:
    """From the file's name, unless a column holds it."""
    if SITE in map(name_key, Heading.of(table).names()):
        return []
    known = next(column.categories for column in schema.columns if column.name == SITE)
    site = site_among(table.path.absolute(), known)
    table.declared.constants[SITE] = site or table.path.name
    fix = f"name it as one of {listing(known)}, or give it a column {SITE!r}"
    return [] if site else [f"{table.path} is none of the model's sites; to make it one, {fix}"]


def _read(request: Request, tables: Sequence[Table]) -> tuple[Contents, Schema, list[str]]:
    assert request.stored
    schema, policy = as_table(request.stored), request.options.missing
    notes = [note for table in tables for note in table.notes]
    if schema.has_site_effects:
        notes += [note for table in tables for note in _name_site(table, schema)]
    headings = [Heading.of(table) for table in tables]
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
        require(
            schema.exposure in (None, *own),
            f"{heading.path} lacks the exposure column {schema.exposure!r}. Add it; a column of 1 "
            "gives rates.",
        )
        known = {*own.values(), *heading.row_names}
        if extra := [name for i, name in enumerate(heading.header or ()) if i not in known]:
            notes.append(f"ignored {listing(extra)}, which the model does not know")
    literal = {column.name for column in schema.columns if column.categories}
    if schema.label in find_all("--categorical", request.options.categorical, schema.names):
        literal.add(schema.label)
    return read_contents(request, tables, positions, schema, literal), schema, notes


def _piece(
    request: Request, contents: Contents, schema: Schema, totals: Array, notes: list[str]
) -> Piece:
    policy = schema.missing if request.options.missing == "refuse" else request.options.missing
    for words in contents.words.values():
        words.by_row(contents.rows)[totals] = NO_WORD
    notes += settle_numbers(contents, [c for c in contents.words if not contents.literal[c]])
    categories, new_words = categories_of(contents, schema)
    gaps = gaps_in(contents) | {column: own == GAP for column, own in categories.items()}
    gaps = {column: own & ~totals for column, own in gaps.items() if column < contents.width}
    gaps = {column: own for column, own in gaps.items() if own.any()}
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
    notes += new_words
    if gaps and policy == "mean":
        notes.append("filled missing values with their column's mean")
    amounts, unusable = contents.amounts_in(slice(None)), [*gaps.values()] * (policy == "drop")
    unusable += [totals] * bool(totals.any())
    if amounts["exposure"] is not None:
        unusable.append(np.isnan(amounts["exposure"]))
    skipped = np.any(unusable, axis=0) if unusable else None
    features = encode(contents.numbers, categories, schema, np.arange(contents.rows))
    return Piece(features, contents.labels, schema, notes, incomplete=skipped, **amounts)


def _stray_word(contents: Contents, column: int) -> Fault:
    first = contents.first_word(column, contents.words[column].by_row(contents.rows))
    return Fault(f"{first} is not a finite number, which the model needs here")
