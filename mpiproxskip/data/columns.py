"""Which of a table's columns are which: names, the label, and matching files to each other."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, require
from ..options import ReadOptions
from .cells import listing, name_key, shorten
from .shard import Column, Schema


class Heading(NamedTuple):
    path: Path
    width: int
    header: tuple[str, ...] | None

    def names(self) -> tuple[str, ...]:
        """Columns without a name go by their number."""
        names = tuple(name or str(i) for i, name in enumerate(self.header or [""] * self.width))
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


def agree_on_columns(headings: list[Heading], options: ReadOptions) -> Schema:
    """The columns to train on, in the first header's order; their content is yet unknown."""
    first = next((heading for heading in headings if heading.header), headings[0])
    names = first.names()
    label = find("--label", options.label, names) if options.label is not None else names[-1]
    dropped = {find("--drop", name, names) for name in options.drop}
    require(
        label not in dropped, f"--drop removes the label {shorten(label)}. Give another --label."
    )
    used = {name_key(name): name for name in names if name not in dropped}
    for heading in headings:
        if heading.header and first.header:
            own = {name_key(name): name for name in heading.names()}
            lacking = [name for key, name in used.items() if key not in own]
            extra = [own[key] for key in own.keys() - set(map(name_key, names))]
            differences = [f"lacks {listing(lacking)}"] * bool(lacking)
            differences += [f"adds {listing(sorted(extra))}"] * bool(extra)
            require(
                not differences,
                f"compared with {first.path}, {heading.path} {' and '.join(differences)}. Give "
                "every site the same columns.",
            )
            require(
                options.label is not None or list(own)[-1] == name_key(label),
                f"{first.path} and {heading.path} end in different columns. Name the --label.",
            )
        else:
            require(
                heading.width == first.width,
                f"{heading.path} has {heading.width} columns and {first.path} has {first.width}. "
                "Give every site the same columns.",
            )
    columns = tuple(Column(name, ()) for name in used.values() if name != label)
    require(columns, f"{first.path} has no column besides the label. Check --delimiter and --drop.")
    return Schema(0, None, names, first.header is not None, label, columns, options.missing)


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
    for names in (schema.names, unlabelled, [column.name for column in schema.columns]):
        if len(names) == heading.width:
            return {name: index for index, name in enumerate(names)}
    raise InputError(
        f"{heading.path} has {heading.width} columns, which cannot be matched by name. Give it the "
        f"model's {len(schema.names)} in the same order, or those without the label."
    )
