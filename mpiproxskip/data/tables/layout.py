"""Which of a table's columns are which: names, the label, and matching files to each other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, require
from ...options import ReadOptions
from ..cells import listing, name_key, shorten
from ..formats.table import Table
from ..shard import Column, Schema


class Heading(NamedTuple):
    path: Path
    width: int
    header: tuple[str, ...] | None
    row_names: tuple[int, ...] = ()
    categorical: tuple[int, ...] = ()

    @classmethod
    def of(cls, table: Table) -> "Heading":
        return cls(table.path, table.width, table.header, table.row_names, table.categorical)

    def names(self) -> tuple[str, ...]:
        """Columns without a name go by their number."""
        header = self.header or ("",) * self.width
        taken = set(header)
        names = tuple(
            name or (f"unnamed {i}" if str(i) in taken else str(i)) for i, name in enumerate(header)
        )
        seen: set[str] = set()
        for name in names:
            require(
                name_key(name) not in seen,
                f"{self.path} has two columns named {shorten(name)}. Rename one.",
            )
            seen.add(name_key(name))
        return names


def find(option: str, wanted: str, names: Sequence[str]) -> str:
    """The column with that name, or else that number."""
    for name in names:
        if name_key(name) == name_key(wanted):
            return name
    if wanted.removeprefix("-").isdecimal() and -len(names) <= int(wanted) < len(names):
        return names[int(wanted)]
    raise InputError(
        f"{option} {wanted} names no column. Give a number from 0 to {len(names) - 1}, or one of "
        f"{listing(names, 20)}."
    )


def find_all(option: str, wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Each may also be a list with commas."""
    keys = set(map(name_key, names))
    words = (w for each in wanted for w in ([each] if name_key(each) in keys else each.split(",")))
    return [find(option, word.strip(), names) for word in words if word.strip()]


def agree_on_columns(
    headings: list[Heading], options: ReadOptions
) -> tuple[Schema, set[str], list[str]]:
    """The columns to train on, in the first header's order; those that hold words; and notes."""
    if options.keeps_row_names:
        headings = [heading._replace(row_names=()) for heading in headings]
    first = next((heading for heading in headings if heading.header), headings[0])
    names = first.names()
    weights, exposure, label = _roles(options, names)
    dropped = set(find_all("--drop", options.drop, names)) - {weights, exposure}
    require(
        label not in dropped, f"--drop removes the label {shorten(label)}. Give another --label."
    )
    literal = set(find_all("--categorical", options.categorical, names))
    numbering = {names[index] for index in first.row_names} - literal - {label, weights, exposure}
    notes = []
    if numbering - dropped or any(h.row_names for h in headings if not first.row_names):
        which = "column, which only numbers" if len(numbering) < 2 else "columns, which only number"
        notes.append(f"left out the first {which} the rows: a row index is no feature")
    dropped |= numbering
    used = {name_key(name): name for name in names if name not in dropped}
    for heading in headings:
        _check_fit(heading, first, used, None if options.label is not None else names[-1])
    literal |= {names[index] for index in first.categorical} - {label}
    columns = tuple(
        Column(name, ()) for name in used.values() if name not in (label, weights, exposure)
    )
    require(columns, f"{first.path} has no column besides the label. Check --delimiter and --drop.")
    schema = Schema(0, None, names, first.header is not None, label, columns, options.missing)
    schema = replace(schema, na_values=options.na_value, weights=weights, exposure=exposure)
    return schema, literal, notes


def _roles(options: ReadOptions, names: Sequence[str]) -> tuple[str | None, str | None, str]:
    """The columns of the weights, the exposure and the label."""
    given = {"--weights": options.weights, "--exposure": options.exposure, "--label": options.label}
    found = [None if text is None else find(option, text, names) for option, text in given.items()]
    for (one, name), (other, same) in combinations(zip(given, found, strict=True), 2):
        require(
            name is None or name != same, f"{one} and {other} name one column. Give each its own."
        )
    weights, exposure, label = found
    others = [name for name in names if name not in found]
    require(label or others, "no column is left for the label. Check --delimiter.")
    return weights, exposure, label or others[-1]


def _check_fit(heading: Heading, first: Heading, used: dict[str, str], last: str | None) -> None:
    if not (heading.header and first.header):
        require(
            heading.width == first.width,
            f"{heading.path} has {heading.width} columns and {first.path} has {first.width}. "
            "Give every site the same columns.",
        )
        return
    own = {name_key(name): name for name in heading.names()}
    known = {*map(name_key, first.names()), *list(own)[: len(heading.row_names)]}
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
        last is None or list(own)[-1] == name_key(last),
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
    unlabelled = [name for name in schema.names if name != schema.label]
    used = [column.name for column in schema.columns]
    kept = {*used, schema.label}
    labelled = [name for name in schema.names if name in kept]
    for first in (len(heading.row_names), 0):
        for names in (schema.names, unlabelled, used, labelled):
            if first + len(names) == heading.width:
                return {name: index for index, name in enumerate(names, first)}
    raise InputError(
        f"{heading.path} has {heading.width} columns, which cannot be matched by name. Give it the "
        f"model's {len(schema.names)} in the same order, or those without the label."
    )
