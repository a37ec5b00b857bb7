"""Which of a table's columns are which: names, the label, and matching files to each other."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, count
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, require
from ...options import ReadOptions
from ..cells import listing, name_key, shorten
from ..formats.table import Declared, Table
from ..paths import SITE
from ..shard import Column, Schema

_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Heading(NamedTuple):
    path: Path
    width: int
    header: tuple[str, ...] | None
    row_names: tuple[int, ...]
    declared: Declared

    @classmethod
    def of(cls, table: Table) -> "Heading":
        return cls(table.path, table.width, table.header, table.row_names, table.declared)

    def names(self) -> tuple[str, ...]:
        """Columns without a name go by their number. The added ones come last."""
        header = self.header or ("",) * self.width
        taken = set(header)
        names = tuple(
            name or (f"unnamed {i}" if str(i) in taken else str(i)) for i, name in enumerate(header)
        )
        seen: dict[str, str] = {}
        for name in names + self.declared.added:
            if (other := seen.get(name_key(name))) is not None:
                alike = f"{shorten(other)} and {shorten(name)}, and names match whatever their case"
                shown = shorten(name) if other == name else f"{alike} and spacing"
                raise InputError(f"{self.path} has two columns named {shown}. Rename one.")
            seen[name_key(name)] = name
        return names + self.declared.added


def find(option: str, wanted: str, names: Sequence[str], numbered: int | None = None) -> str:
    """The column with that name, or else that number among the first ``numbered``."""
    for name in names:
        if name_key(name) == name_key(wanted):
            return name
    own = names[:numbered]
    if re.fullmatch(r"-?[0-9]{1,9}", wanted) and -len(own) <= int(wanted) < len(own):
        return own[int(wanted)]
    raise InputError(
        f"{option} {wanted} names no column. Give a number from 0 to {len(own) - 1}, or one of "
        f"{listing(names, 20)}."
    )


def find_all(
    option: str, wanted: Sequence[str], names: Sequence[str], numbered: int | None = None
) -> list[str]:
    """Each may also be a list with commas."""
    keys = set(map(name_key, names))
    words = (w for each in wanted for w in ([each] if name_key(each) in keys else each.split(",")))
    return [find(option, word.strip(), names, numbered) for word in words if word.strip()]


class Layout(NamedTuple):
    schema: Schema  # the columns to train on, in the first header's order
    literal: set[str]  # those that hold words
    orders: dict[str, tuple[str, ...]]  # of the categories that files declare
    from_paths: set[str]
    notes: list[str]


def agree_on_columns(headings: list[Heading], options: ReadOptions) -> Layout:
    if options.keeps_row_names:
        headings = [heading._replace(row_names=()) for heading in headings]
    first = next((heading for heading in headings if heading.header), headings[0])
    names = first.names()
    weights, exposure, clusters, label = roles = _roles(options, names, first.width)
    dropped = set(find_all("--drop", options.drop, names, first.width)) - {*roles[:-1]}
    require(
        label not in dropped, f"--drop removes the label {shorten(label)}. Give another --label."
    )
    literal = set(find_all("--categorical", options.categorical, names, first.width))
    literal |= {SITE} if options.site_effects else set()
    numbering = {names[index] for index in first.row_names} - literal - {*roles}
    notes = []
    if numbering - dropped or any(h.row_names for h in headings if not first.row_names):
        which = "column, which only numbers" if len(numbering) < 2 else "columns, which only number"
        notes.append(f"left out the first {which} the rows: a row index is no feature")
    unfit, more = _added_columns(headings, {*roles, *literal, *dropped})
    dropped |= numbering | unfit
    used = {name_key(name): name for name in names if name not in dropped}
    for heading in headings:
        last = None if options.label is not None else names[first.width - 1]
        _check_fit(heading, first, used, last, dropped)
    features = [name for name in used.values() if name not in roles]
    require(
        features, f"{first.path} has no column besides the label. Check --delimiter and --drop."
    )
    orders, remarks = _declarations(headings, first, features)
    literal |= {*orders}
    notes += more + [remark for name, remark in remarks.items() if name not in literal]
    if options.cluster == SITE and clusters:
        notes.append(f"the clusters are those of column {shorten(clusters)}, and not the files")
    columns = tuple(Column(name, ()) for name in features)
    schema = Schema(0, None, names, first.header is not None, label, columns, options.missing)
    schema = replace(schema, na_values=options.na_value, weights=weights, exposure=exposure)
    schema = replace(schema, clusters=clusters, has_site_effects=options.site_effects)
    return Layout(schema, literal, orders, {*first.declared.constants}, notes)


def _added_columns(headings: list[Heading], named: set[str | None]) -> tuple[set[str], list[str]]:
    """Those from an index or the folders that are no features, and a note on each of them all."""
    unfit, notes = set(), []
    for name in dict.fromkeys(n for h in headings for n in h.declared.added if n not in named):
        own = [h.declared for h in headings if name in h.declared.added]
        values = {each.constants[name] for each in own if name in each.constants}
        origin = "from the folders' names" if values else "from the saved index"
        why = own[0].unfit[name] if all(name in each.unfit for each in own) else ""
        if len(values) == 1 or (values and all(map(_DATE.match, values))):
            why = f"{origin}, which {'has one value' if len(values) == 1 else 'holds dates'}"
        if why:
            unfit.add(name)
            notes.append(f"left out {shorten(name)}, {why}; --categorical keeps it")
        else:
            notes.append(f"column {shorten(name)} comes {origin}; --drop leaves it out")
    return unfit, notes


def _declarations(
    headings: list[Heading], first: Heading, features: list[str]
) -> tuple[dict[str, tuple[str, ...]], dict[str, str]]:
    """The categorical columns with their orders, and remarks on some others."""
    orders, remarks, known = dict[str, tuple[str, ...]](), {}, {name_key(n): n for n in features}
    for heading in headings:
        if not (heading.declared.categories or heading.declared.remarks):
            continue
        own = [known.get(name_key(n)) for n in (heading if heading.header else first).names()]
        for at, order in heading.declared.categories.items():
            if at < len(own) and (name := own[at]):
                orders[name] = tuple(dict.fromkeys(orders.get(name, ()) + order))
        for at, remark in heading.declared.remarks.items():
            if at < len(own) and (name := own[at]):
                keep = "is read as numbers; --categorical takes it as words"
                remarks[name] = f"column {shorten(name)} {remark}, but {keep}"
    return orders, remarks


def _roles(
    options: ReadOptions, names: Sequence[str], width: int
) -> tuple[str | None, str | None, str | None, str]:
    """The columns of the weights, the exposure, the clusters and the label."""
    has_site = SITE in map(name_key, names) and not options.site_effects
    given = {"--weights": options.weights, "--exposure": options.exposure}
    given["--errors cluster"] = options.cluster if options.cluster != SITE or has_site else None
    given["--label"] = options.label
    found = [None if text is None else find(o, text, names, width) for o, text in given.items()]
    for (one, name), (other, same) in combinations(zip(given, found, strict=True), 2):
        require(
            name is None or name != same, f"{one} and {other} name one column. Give each its own."
        )
    weights, exposure, clusters, label = found
    others = [name for name in names[:width] if name not in found]
    require(label or others, "no column is left for the label. Check --delimiter.")
    return weights, exposure, clusters, label or others[-1]


def _check_fit(
    heading: Heading, first: Heading, used: dict[str, str], last: str | None, dropped: set[str]
) -> None:
    if not (heading.header and first.header):
        require(
            heading.width == first.width,
            f"{heading.path} has {heading.width} columns and {first.path} has {first.width}. "
            "Give every site the same columns.",
        )
        return
    own = {name_key(name): name for name in heading.names()}
    known = {*map(name_key, (*first.names(), *dropped)), *list(own)[: len(heading.row_names)]}
    lacking = [name for key, name in used.items() if key not in own]
    extra = [name for key, name in own.items() if key not in known]
    differences = [f"lacks {listing(lacking)}"] * bool(lacking)
    differences += [f"adds {listing(sorted(extra))}"] * bool(extra)
    require(
        not differences,
        f"compared with {first.path}, {heading.path} {' and '.join(differences)}. Give every site "
        "the same columns.",
    )
    require(
        last is None or list(own)[heading.width - 1] == name_key(last),
        f"{first.path} and {heading.path} end in different columns. Name the --label.",
    )


def as_table(schema: Schema) -> Schema:
    """For a model that was not trained on a table: numbered features, then the label."""
    if schema.columns:
        return schema
    names = tuple(str(index) for index in range(schema.features + 1))
    columns = tuple(Column(name, (0.0,)) for name in names[:-1])
    return replace(schema, names=names, label=names[-1], columns=columns)


def locate(schema: Schema, heading: Heading) -> dict[str, int]:
    """Where the schema's columns stand in this file; those that it lacks are left out."""
    if schema.has_header and heading.header:
        own = {name_key(name): index for index, name in enumerate(heading.names())}
        return {name: own[name_key(name)] for name in schema.names if name_key(name) in own}
    added = dict(zip(heading.declared.added, count(heading.width), strict=False))
    every = [name for name in schema.names if name not in added]
    unlabelled = [name for name in every if name != schema.label]
    used = [column.name for column in schema.columns if column.name not in added]
    kept = {*used, schema.label}
    labelled = [name for name in every if name in kept]
    for first in (len(heading.row_names), 0):
        for names in (every, unlabelled, used, labelled):
            if first + len(names) == heading.width:
                return {name: index for index, name in enumerate(names, first)} | added
    raise InputError(
        f"{heading.path} has {heading.width} columns, which cannot be matched by name. Give it the "
        f"model's {len(schema.names)} in the same order, or those without the label."
    )
