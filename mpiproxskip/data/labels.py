"""Collecting labels as they are read, and agreeing on the classes."""

import math
import re
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, require
from ..parallel.group import Group
from .cells import NumberStyle, clean, listing, shorten, spelling_notes

ABSENT = ""
REGRESSION_HINT = "For regression add --loss squared; for another column of a table, --label."
_DIGITS_ONLY_AS_TEXT = re.compile(r"0\d+|\d{16,}")  # as numbers, these would not come back whole


class Spelling(NamedTuple):
    text: str
    value: float  # NaN for a word
    rows: int
    first_word: str  # where its rank first met a word


class Labels:
    """Values for regression; else codes into the spellings met so far."""

    def __init__(self, regression: bool, style: NumberStyle | None = None) -> None:
        self.regression = regression
        self.as_text = False
        self._style = style or NumberStyle()
        self._entries = array("d")
        self._codes: dict[str, int] = {}
        self._first_word = ""

    def __len__(self) -> int:
        return len(self._entries)

    def extend(self, cells: Sequence[str], place: Callable[[int], str]) -> None:
        """Add rows; ABSENT marks one with no label. ``place(i)`` says where cell i stands."""
        if self.regression:
            entries = self._style.parse_all(cells)
            for index in np.flatnonzero(np.isnan(entries)).tolist():
                if cells[index] != ABSENT:
                    raise InputError(
                        f"{place(index)}: the label {shorten(cells[index])} is not a finite "
                        "number, which --loss squared needs. Correct it, or use --loss logistic."
                    )
        else:
            new = [cell for cell in dict.fromkeys(cells) if cell not in self._codes]
            if len(self._codes) + len(new) > limits.CLASSES:
                raise InputError(_too_many_classes())
            for cell in new:
                self._codes[cell] = len(self._codes)
                if not self._first_word and math.isnan(self._style.parse(cell)):
                    self._first_word = f"{place(cells.index(cell))}: the label {shorten(cell)}"
            entries = np.fromiter(map(self._codes.__getitem__, cells), float, len(cells))
        self._entries.frombytes(entries.tobytes())

    def _spellings(self) -> list[tuple[str, float]]:
        return [(clean(cell), self._style.parse(cell)) for cell in self._codes]

    def encode(self, classes: Array | None) -> Array:
        """Targets: values, or positions in ``classes``. NaN for no label, −1 for an unknown one."""
        entries = np.frombuffer(self._entries)
        if classes is None:
            return entries
        positions = {name: float(index) for index, name in enumerate(classes.tolist())}
        as_text = classes.dtype.kind == "U"
        table = [
            math.nan if text == ABSENT else positions.get(text if as_text else value, -1.0)
            for text, value in self._spellings()
        ]
        return np.array(table)[entries.astype(np.intp)]

    def agree_on_classes(self, group: Group) -> tuple[Array | None, list[str]]:
        """The sorted classes of all ranks, and notes on them. Collective."""
        if self.regression:
            return None, []
        counts = np.bincount(np.frombuffer(self._entries).astype(np.intp)).tolist()
        mine = [
            Spelling(*spelling, rows, self._first_word)
            for spelling, rows in zip(self._spellings(), counts, strict=True)
        ]
        return group.merge(
            mine, lambda each: _classes([s for one in each for s in one], self.as_text)
        )


def _too_many_classes() -> str:
    return f"the labels take more than {limits.CLASSES:,} values, the limit. {REGRESSION_HINT}"


def _classes(spellings: list[Spelling], as_text: bool) -> tuple[Array, list[str]]:
    rows = sum(spelling.rows for spelling in spellings)
    words = [spelling for spelling in spellings if math.isnan(spelling.value)]
    if words and not as_text and sum(word.rows for word in words) < 0.2 * rows:
        raise InputError(
            f"{words[0].first_word} stands among labels that are numbers. Correct it, or name "
            "the label column in --categorical."
        )
    if as_text or words or any(_DIGITS_ONLY_AS_TEXT.fullmatch(s.text) for s in spellings):
        classes = np.unique([spelling.text for spelling in spellings])
    else:
        classes = np.unique([spelling.value for spelling in spellings])
        if (classes == classes.round()).all() and np.abs(classes).max() < 2**53:
            classes = classes.astype(np.int64)
    require(len(classes) <= limits.CLASSES, _too_many_classes())
    require(
        len(classes) > 1,
        f"every row has the label {listing(classes.tolist())}, so there is nothing to tell apart. "
        "Check the file, and --label for a table.",
    )
    measured = classes.dtype.kind == "f" and len(classes) > 20
    require(
        as_text or not (measured or len(classes) > max(rows / 2, 5)),
        f"the labels take {len(classes):,} values in {rows:,} rows, so they do not look like "
        f"classes. {REGRESSION_HINT}",
    )
    return classes, spelling_notes("the labels", classes.astype(str).tolist())
