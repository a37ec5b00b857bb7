"""Settling, across the ranks, which columns hold numbers and which hold categories."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...parallel.group import Group
from .. import spellings
from ..cells import is_marker, listing, shorten
from ..shard import Column
from .contents import NO_WORD, Contents
from .faults import Fault

SAMPLE_ROWS = 2000  # in which to look for ids
# Amounts, percentages, dates and times: one-hot encoding them would lose their order unnoticed.
_DRESSED_NUMBER = re.compile(
    r"""[-+−(=$€£¥'"\s]*(\d{1,3}([,.\s'’]\d{3})+([.,]\d+)?|\d+([.,]\d+)?)[%$€£¥)'"\s]*"""
    r"|\d+[.,]\d+\s*[^\W\d]{1,4}|\d+\s[^\W\d]{1,3}"
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?"
)


def settle_numbers(contents: Contents, numeric: Iterable[int]) -> list[str]:
    """In these columns, turn True into 1, and markers such as Stata's dot into missing values."""
    notes = []
    for column in numeric:
        words = contents.words[column]
        codes = words.by_row(contents.rows)
        for word, code in words.codes.items():
            truth = spellings.TRUTHS.get(word.lower())
            if truth is not None or is_marker(word):
                rows = codes == code
                contents.numbers[rows, column], codes[rows] = (
                    np.nan if truth is None else truth,
                    NO_WORD,
                )
                name = shorten(contents.names[column])
                notes += [f"in column {name}, read True as 1 and False as 0"] * (truth is not None)
        if (codes == NO_WORD).all():
            del contents.words[column]
    return notes


def numeric_columns(group: Group, contents: Contents) -> list[int]:
    """Those of this rank's columns with words that are mostly numbers anywhere. Collective."""
    if not group.max(np.int8(bool(contents.words))):
        return []
    # A column's other numbers must be 0 and 1 for True to be one of them.
    kinds = np.zeros((2, contents.width), np.int8)
    anywhere = np.zeros(contents.width, np.int8)
    anywhere[[*contents.words]] = 1
    for column in np.flatnonzero(group.max(anywhere)):
        values = contents.numbers[:, column]
        values = values[~np.isnan(values)]
        kinds[:, column] = len(values) > 0, not np.isin(values, (0, 1)).all()
    has_numbers, has_amounts = group.max(kinds)
    return [
        column
        for column, words in contents.words.items()
        if has_numbers[column]
        and not (has_amounts[column] and any(w.lower() in spellings.TRUTHS for w in words.codes))
    ]


@dataclass
class WordTally:
    """What one rank, or all, saw in a column that has words."""

    counts: Counter[str] = field(default_factory=Counter)
    sites: dict[str, set[str]] = field(default_factory=dict)
    first: str = ""  # word, with its place


class Survey(NamedTuple):
    columns: tuple[Column, ...]
    faults: list[Fault]
    notes: list[str]
    warnings: list[str]


def ordered_sums(
    group: Group, numbers: Array, keep: Array, columns: list[int], width: int
) -> dict[int, float]:
    """Added up in a fixed order: a checkpoint's checksum depends on every bit of a filled mean."""
    if not columns:
        return {}
    step, own = max(32, 20_000 // width), {}
    for column in columns:
        parts = np.split(numbers[keep, column], range(step, int(keep.sum()), step))
        own[column] = reduce(add, (float(part[~np.isnan(part)].sum()) for part in parts))
    return group.merge(
        own, lambda each: {c: reduce(add, (one[c] for one in each)) for c in columns}
    )


def survey(
    group: Group,
    contents: Contents,
    keep: Array,
    gaps: Array,
    known_sums: dict[int, float],
    at_sites: bool,
) -> Survey:
    """Over the rows to ``keep``. ``gaps`` are this rank's missing cells in them, by column."""
    numbers, whole = contents.numbers, bool(keep.all())
    totals = np.zeros((5, contents.width))
    counts, sums, word_rows, distinct, id_rows = totals
    tallies = {column: _tally(contents, column, keep) for column in contents.words}
    for column, tally in tallies.items():
        word_rows[column], distinct[column] = tally.counts.total(), len(tally.counts)
    counts[:], sums[:] = keep.sum() - gaps - word_rows, numbers.sum(axis=0) if whole else np.nan
    for column in np.flatnonzero(np.isnan(sums)).tolist():
        sums[column] = np.nansum(numbers[keep, column])
    sample = np.sort(numbers[:SAMPLE_ROWS], axis=0)
    unique = (np.diff(sample, axis=0) > 0).sum(axis=0) + 1 >= 0.99 * len(sample)
    id_rows[:] = counts * (unique & (sample == sample.round()).all(axis=0))
    totals = group.sum(totals)
    totals[1, [*known_sums]] = [*known_sums.values()]
    # Counts first, so that a column of names is refused before any leaves its site.
    private = (
        at_sites & (totals[3] > 0.9 * totals[2]) & (totals[2] > 20 * group.size) & (totals[0] == 0)
    )
    private &= ~np.array(contents.literal[:-1], bool)
    tallies = {column: tally for column, tally in tallies.items() if not private[column]}
    return group.merge(tallies, lambda each: _conclude(contents, totals, each))


def _tally(contents: Contents, column: int, keep: Array) -> WordTally:
    words = [*contents.words[column].codes]
    codes = np.where(keep, contents.words[column].by_row(contents.rows), NO_WORD)
    tally = WordTally()
    for site, rows in contents.sites:
        counts = np.bincount(codes[rows] + 1, minlength=len(words) + 1)[1:].tolist()
        own = {word: count for word, count in zip(words, counts, strict=True) if count}
        tally.counts.update(own)
        tally.sites[site] = set(own) if site else set()
    if len(words) > contents.most_words:  # even if rows are dropped, since words share a code
        tally.counts.update(word for word in words if word not in tally.counts)
    if (codes != NO_WORD).any():
        tally.first = contents.first_word(column, codes)
    return tally


def _conclude(contents: Contents, totals: Array, each_rank: list[dict[int, WordTally]]) -> Survey:
    tallies: dict[int, WordTally] = defaultdict(WordTally)
    for own in each_rank:
        for index, tally in own.items():
            tallies[index].counts.update(tally.counts)
            tallies[index].sites |= tally.sites
            tallies[index].first = tallies[index].first or tally.first
    columns, faults, notes, warnings = [], [], [], []
    for index, (numbers, total, word_rows, distinct, id_rows) in enumerate(totals.T.tolist()):
        name, tally, literal = contents.names[index], tallies[index], contents.literal[index]
        subject = f"column {shorten(name)}"
        if fault := _fault(name, literal, tally, int(numbers), int(word_rows), int(distinct)):
            faults.append(fault)
        elif word_rows:
            chosen, merges = spellings.merged(subject, tally.counts)
            counts = Counter[str]()
            for word, count in tally.counts.items():
                counts[chosen[word]] += count
            words = tuple(sorted(counts))
            columns.append(Column(name, tuple(counts[word] / word_rows for word in words), words))
            notes += merges + spellings.near_misses(subject, words)
            sites = {site: {chosen[word] for word in own} for site, own in tally.sites.items()}
            if name not in contents.from_paths:
                warnings += spellings.site_warnings(f"category of {subject}", sites)
        else:
            columns.append(Column(name, (total / numbers,)))
            named = re.search(r"(^|[\W_])id$", name, re.IGNORECASE)
            if id_rows >= 0.99 * numbers >= (5 if named else 300):
                notes.append(
                    f"{subject} looks like an id, but is used; --drop {shorten(name)} leaves it out"
                )
    if worded := [column for column in columns if column.categories]:
        features = sum(len(column.categories) for column in worded)
        names = listing([column.name for column in worded], 12)
        notes.insert(0, f"one-hot encoded {names} into {features:,} features")
    return Survey(tuple(columns), faults, notes, warnings)


def _fault(
    name: str, literal: bool, tally: WordTally, numbers: int, word_rows: int, distinct: int
) -> Fault | None:
    subject, keep = f"column {shorten(name)}", f"--categorical {shorten(name)}"
    if not (numbers or word_rows):
        return Fault(f"{subject} has no values", drop=name)
    distinct = len(tally.counts) or distinct
    dressed = sum(n for word, n in tally.counts.items() if _DRESSED_NUMBER.fullmatch(word))
    if not literal and 2 * dressed > word_rows:
        fix = "if its digits are grouped or it has a comma, name the decimal mark with --decimal"
        return Fault(
            f"{tally.first} is not a plain number ({fix}; {keep} takes it as a word)", name
        )
    if numbers and word_rows:
        others = f"{numbers:,} other cells of the column are"
        fix = f"--na-value takes it as missing, and {keep} all as words"
        return Fault(f"{tally.first} is not a finite number, though {others} ({fix})", name)
    if len(tally.counts) > limits.CATEGORIES:
        limit = f"{limits.CATEGORIES:,} different words, the limit for categories"
        return Fault(f"{subject} has more than {limit}", name)
    if not literal and (distinct > max(20, word_rows / 2) or distinct == word_rows >= 6):
        why = f"{distinct:,} different words in {word_rows:,} rows; {keep} keeps it"
        return Fault(f"{subject} looks like an id or free text ({why})", name)
    return None
