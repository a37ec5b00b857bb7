"""Taking reference categories out of the features, before the fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..data import spellings
from ..data.cells import clean, listing, name_key, shorten
from ..data.paths import SITE, site_among
from ..data.shard import Column, Schema, Shard
from ..errors import InputError, require
from ..options import ModelOptions
from ..parallel.group import Group
from ..problems import moments


class Coding(NamedTuple):
    shard: Shard  # to fit
    kept: Array | slice = slice(None)  # its features, among all
    references: tuple[int, ...] = ()  # the others


def without_references(group: Group, shard: Shard, options: ModelOptions, is_old: bool) -> Coding:
    """Those that are named; with ``--inference`` also each other column's first. Collective."""
    if not (options.inference or options.reference_level):
        return Coding(shard)
    schema, notes = shard.schema or Schema(shard.features.shape[1]), []
    levels = dict(_named(entry, schema) for entry in options.reference_level)
    require(
        len(levels) == len(options.reference_level),
        "--reference-level names a column twice. Give each one level.",
    )
    if options.inference:
        unnamed = [c for c in schema.columns if c.categories and c.name not in levels]
        levels |= {column.name: column.categories[0] for column in unnamed}
        if levels and not (options.intercept or is_old or _has_constant(group, shard, schema)):
            require(
                unnamed,
                "with --no-intercept, one column keeps all its categories in the intercept's "
                "place. Leave out a --reference-level.",
            )
            del levels[whole := unnamed[0].name]
            notes.append(f"with no intercept, {shorten(whole)} keeps all its categories")
    starts = np.cumsum([0] + [len(column.means) for column in schema.columns]).tolist()
    references = tuple(
        start + column.categories.index(levels[column.name])
        for start, column in zip(starts, schema.columns, strict=False)
        if column.name in levels
    )
    if not references:
        return Coding(replace(shard, notes=[*shard.notes, *notes]))
    kept, names = np.delete(np.arange(schema.features), references), schema.feature_names()
    require(len(kept), "every column holds a single category, so there is nothing to estimate.")
    notes.append(f"the reference categories are {listing([names[at] for at in references], 12)}")
    columns = tuple(filter(None, (_without(c, levels.get(c.name)) for c in schema.columns)))
    data = shard.features
    fitted = replace(
        shard,
        features=data[:, kept] if sparse.issparse(data) else data.take(kept, axis=1),
        schema=replace(schema, features=len(kept), columns=columns),
        notes=[*shard.notes, *notes],
    )
    return Coding(fitted, kept, references)


def _named(entry: str, schema: Schema) -> tuple[str, str]:
    """The column and its category, either of which may hold an equals sign."""
    worded = {name_key(column.name): column for column in schema.columns if column.categories}
    for at in (at for at, sign in enumerate(entry) if sign == "="):
        if column := worded.get(name_key(entry[:at])):
            word, known = clean(entry[at + 1 :]), column.categories
            level = spellings.matched([word], known).get(word)
            level = level or (site_among(word, known) if column.name == SITE else None)
            if level is None:
                raise InputError(
                    f"--reference-level {entry} names no category of {shorten(column.name)}. Give "
                    f"one of {listing(known, 20)}."
                )
            return column.name, level
    others = (
        f"Give one of {listing([c.name for c in worded.values()], 20)}, or add" if worded else ""
    )
    raise InputError(
        f"--reference-level {entry} names no column of categories. {others or 'Add'} --categorical "
        "for one of numbers."
    )


def _without(column: Column, level: str | None) -> Column | None:
    if level is None:
        return column
    rest = [pair for pair in zip(column.means, column.categories, strict=True) if pair[1] != level]
    return Column(column.name, *zip(*rest, strict=True)) if rest else None


def _has_constant(group: Group, shard: Shard, schema: Schema) -> bool:
    """A column of numbers that serves as the intercept. Collective."""
    means = np.concatenate([np.multiply(c.means, not c.categories) for c in schema.columns])
    squares = group.sum(moments.column_squares(shard.features, np.ones(len(shard.targets)), means))
    return bool((squares < 1e-24 * shard.total_rows * means**2).any())
