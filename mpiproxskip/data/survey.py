"""A first pass over a table, to learn which columns hold numbers and which hold categories."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..errors import InputError, require
from .cells import NumberStyle, clean, is_missing, listing, shorten, spelling_notes
from .shard import Column

# Amounts, percentages, dates and times: one-hot encoding them would lose their order unnoticed.
_DRESSED_NUMBER = re.compile(
    r"""[-+−(=$€£¥'"\s]*(\d{1,3}([,.\s'’]\d{3})+([.,]\d+)?|\d+([.,]\d+)?)[%$€£¥)'"\s]*"""
    r"|\d+[.,]\d+\s*[^\W\d]{1,4}|\d+\s[^\W\d]{1,3}"
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?"
)


@dataclass
class Tally:
    """What one rank, or all, saw in a column."""

    name: str
    categorical: bool  # the user says so
    numbers: int = 0
    total: float = 0.0
    distinct_integers: int = 0  # summed over batches
    word_rows: int = 0
    words: Counter[str] = field(default_factory=Counter)
    first_word: str = ""  # with its place

    def add(self, cells: Sequence[str], style: NumberStyle, place: Callable[[int], str]) -> None:
        values = np.full(len(cells), np.nan) if self.categorical else style.parse_all(cells)
        others = np.isnan(values)
        numbers = values[~others]
        self.numbers += len(numbers)
        self.total += float(numbers.sum())
        if (numbers == numbers.round()).all():
            self.distinct_integers += len(np.unique(numbers))
        for cell, count in Counter(cells[i] for i in np.flatnonzero(others).tolist()).items():
            if lacks_value(cell, self.categorical):
                continue
            self.word_rows += count
            self.first_word = self.first_word or f"{place(cells.index(cell))}: {shorten(cell)}"
            if len(self.words) <= limits.CATEGORIES:
                self.words[clean(cell)] += count

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.name,
            self.categorical,
            self.numbers + other.numbers,
            self.total + other.total,
            self.distinct_integers + other.distinct_integers,
            self.word_rows + other.word_rows,
            self.words + other.words,
            self.first_word or other.first_word,
        )

    def check_not_identifier(self, distinct: int, rows: int) -> None:
        name = shorten(self.name)
        require(
            distinct <= limits.CATEGORIES,
            f"column {name} has more than {limits.CATEGORIES:,} different words, the limit for "
            f"categories. Leave it out with --drop {name}.",
        )
        require(
            self.categorical or not (distinct > max(20, rows / 2) or distinct == rows >= 6),
            f"column {name} looks like an id or free text: it has {distinct:,} different words in "
            f"{rows:,} rows. Use --drop {name}, or keep it with --categorical {name}.",
        )

    def column(self) -> Column:
        name = shorten(self.name)
        require(
            self.numbers or self.word_rows,
            f"column {name} has no values. Leave it out with --drop {name}.",
        )
        if not self.word_rows:
            return Column(self.name, (self.total / self.numbers,))
        dressed = sum(n for word, n in self.words.items() if _DRESSED_NUMBER.fullmatch(word))
        if not self.categorical and 2 * dressed > self.word_rows:
            raise InputError(
                f"{self.first_word} is not a plain number. Save it as one (if its digits are "
                f"grouped or it has a comma, name the decimal mark with --decimal), or use "
                f"--drop {name} or --categorical {name}."
            )
        if self.numbers:
            raise InputError(
                f"{self.first_word} is not a finite number, though {self.numbers:,} other cells of "
                f"the column are. Correct it, or use --drop {name} or --categorical {name}."
            )
        self.check_not_identifier(len(self.words), self.word_rows)
        words = tuple(sorted(self.words))
        return Column(self.name, tuple(self.words[w] / self.word_rows for w in words), words)


def lacks_value(cell: str, categorical: bool) -> bool:
    """In a column declared categorical, NA may well be North America."""
    return not cell.strip() if categorical else is_missing(cell)


def conclude(each_rank: list[list[Tally]]) -> tuple[tuple[Column, ...], list[str]]:
    """The columns, and notes on them."""
    tallies = [sum(rest, first) for first, *rest in zip(*each_rank, strict=True)]
    columns = tuple(tally.column() for tally in tallies)
    worded = [column for column in columns if column.categories]
    notes = []
    if worded:
        features = sum(len(column.categories) for column in worded)
        names = listing([column.name for column in worded], 12)
        notes.append(f"one-hot encoded {names} into {features:,} features")
    for column in worded:
        notes += spelling_notes(f"column {shorten(column.name)}", column.categories)
    for tally in tallies:
        named = re.search(r"(^|[\W_])id$", tally.name, re.IGNORECASE)
        if tally.distinct_integers >= 0.99 * tally.numbers >= (5 if named else 300):
            name = shorten(tally.name)
            notes.append(
                f"column {name} looks like an id, but is used; --drop {name} leaves it out"
            )
    return columns, notes
