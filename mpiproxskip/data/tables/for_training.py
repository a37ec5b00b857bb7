"""Reading tables to train on: their columns are settled across the ranks."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, require
from ..cells import name_key, natural, shorten
from ..formats.table import Table
from ..labels import REGRESSION_HINT, Labels
from ..paths import SITE, site_names
from ..piece import Piece, Request
from ..shard import Column, Schema
from .contents import Contents, gaps_in, read_contents
from .encoding import GAP, categories_of, encode, is_dense
from .faults import GAP_FIX, Fault, refusal
from .layout import Heading, Layout, agree_on_columns, locate
from .survey import numeric_columns, ordered_sums, settle_numbers, survey
from .totals import summary_rows


def read_for_training(request: Request, tables: Sequence[Table]) -> Piece:
    """Collective."""
    group, options = request.group, request.options
    if options.site_effects:
        _name_sites(request, tables)
    headings = [Heading.of(table) for table in tables]
    own = headings if group.is_root or not request.shared else []
    layout = group.merge(own, lambda each: agree_on_columns([*chain(*each)], options))
    with group.together():
        positions = [locate(layout.schema, heading) for heading in headings]
        contents = read_contents(request, tables, positions, layout.schema, layout.literal)
    contents.from_paths = layout.from_paths
    notes = [note for table in tables for note in table.notes]
    return _settle(request, contents, layout, notes + layout.notes)


def _name_sites(request: Request, tables: Sequence[Table]) -> None:
    """Collective."""
    with request.group.together(wait=False):
        for table in tables:
            require(
                SITE not in map(name_key, Heading.of(table).names()),
                f"{table.path} has a column {SITE!r} already. Leave out --site-effects, and add "
                f"--categorical {SITE} if it holds numbers.",
            )
    names = request.group.merge(request.paths, lambda each: site_names([*chain(*each)]))
    require(len(names) > 1, "--site-effects needs a file for each site. Give --data their folder.")
    for table in tables:
        table.declared.constants[SITE] = names[table.path]


def _in_order(column: Column, order: tuple[str, ...] | None) -> Column:
    """As declared; and then as people count, 2 before 10."""
    if order is None:
        return column
    places = {word: place for place, word in enumerate(order)}
    pairs = zip(column.categories, column.means, strict=True)
    ordered = sorted(pairs, key=lambda pair: (places.get(pair[0], len(order)), natural(pair[0])))
    return Column(column.name, tuple(mean for _, mean in ordered), tuple(w for w, _ in ordered))


def _counts(contents: Contents, gaps: dict[int, Array], among: Array) -> Array:
    counts = np.zeros(contents.width + 1, np.int64)
    for column, rows in gaps.items():
        counts[column] = (rows & among).sum()
    return counts


def _settle(request: Request, contents: Contents, layout: Layout, notes: list[str]) -> Piece:
    group, policy, schema = request.group, request.options.missing, layout.schema
    notes += settle_numbers(contents, numeric_columns(group, contents))
    gaps, counted = gaps_in(contents), _rows_that_count(request, contents, notes)
    keep = counted.copy()
    *lacking, rows = group.sum([*_counts(contents, gaps, keep), keep.sum()]).tolist()
    require(rows, f"{request.name} has no rows of data. Check the file.")
    # A column without any value is at fault itself, and must not take all the rows with it.
    for column, own in gaps.items():
        drops = policy == "drop" or (policy == "mean" and column == contents.width)
        if drops and lacking[column] < rows:
            keep &= ~own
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
        firsts = {c: int((own & counted).argmax()) for c, own in gaps.items() if own[counted].any()}
        places = {c: contents.place(row, c) + _errors(contents, c) for c, row in firsts.items()}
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
    orders = layout.orders if (heeds := request.heeds_declarations) else {}
    columns = tuple(_in_order(column, orders.get(column.name)) for column in found.columns)
    schema = replace(schema, features=width, columns=columns, heeds_declarations=heeds)
    positions, _ = categories_of(contents, schema)
    _check_fill(request, schema, positions, keep)
    notes += found.notes + [
        f"column {shorten(name)}{_errors(contents, column)} has gaps"
        for column, name in enumerate(contents.names)
        if contents.errors_in(column)
    ]
    notes += [f"dropped {rows - kept:,} rows with missing values: {costs}"] * (kept < rows)
    notes += ["filled missing values with their column's mean"] * bool(to_fill)
    contents.labels.keep(keep)
    features = encode(contents.numbers, positions, schema, np.flatnonzero(keep))
    return Piece(
        features, contents.labels, schema, notes, found.warnings, **contents.amounts_in(keep)
    )


def _rows_that_count(request: Request, contents: Contents, notes: list[str]) -> Array:
    """A row of weight 0 is no row: it must bring no class or category of its own. Collective."""
    totals, more = summary_rows(request, contents)
    counted = ~totals
    notes += more
    for kind, amounts in contents.amounts.items():
        positive = amounts.values > 0
        lost, left = request.group.sum([(counted & ~positive).sum(), (counted & positive).sum()])
        require(
            left or not lost,
            f"every {kind} in column {shorten(amounts.column)} is zero or missing. Check it.",
        )
        fault = "missing" if kind == "cluster" else "0 or missing"
        notes += [f"left out {lost:,} rows whose {kind} is {fault}"] * bool(lost)
        counted &= positive
    return counted


def _errors(contents: Contents, column: int) -> str:
    return f" (with the error cells {named})" if (named := contents.errors_in(column)) else ""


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
            request.group.merge(labels.tally(), labels.classes_in)
    except InputError as error:
        text = str(error).removesuffix(REGRESSION_HINT).rstrip(". ")
        return [Fault(text, flags="--loss squared" * str(error).endswith(REGRESSION_HINT))]
    return []


def _check_fill(request: Request, schema: Schema, positions: dict[int, Array], keep: Array) -> None:
    """A filled gap in a text column takes an entry for every category. Collective."""
    if request.options.missing != "mean" or is_dense(schema):
        return
    room = request.group.transport.allowance()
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
