"""Collecting labels as they are read, and agreeing on the classes."""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, require
from . import spellings
from .cells import NumberStyle, clean, listing, shorten

ABSENT = ""
REGRESSION_HINT = "For regression add --loss squared; for another column of a table, --label."
MANY_CLASSES = 20
_DIGITS_ONLY_AS_TEXT = re.compile(r"0\d+|\d{16,}")  # as numbers, these would not come back whole


class Spelling(NamedTuple):
    text: str
    value: float  # NaN for a word
    site: str
    place: str  # of a word's first row
    rows: int = 0


class Classes(NamedTuple):
    names: Array | None  # sorted; None for regression
    notes: list[str]
    warnings: list[str]


class Labels:
    """Values for regression; else codes into the spellings met so far."""

    def __init__(self, loss: str) -> None:
        self._loss, self.regression = loss, loss != "logistic"
        self.as_text = False
        self._entries = array("d")
        self._spellings: list[Spelling] = []
        self._files: list[tuple[str, int]] = []  # each with its first row
        self.begin_file("")

    def __len__(self) -> int:
        return len(self._entries)

    def begin_file(self, site: str, style: NumberStyle | None = None) -> None:
        self._site, self._style = site, style or NumberStyle()
        self._codes: dict[str, int] = {}
        self._files.append((site, len(self)))

    def extend(self, cells: Sequence[str], place: Callable[[int], str]) -> None:
        """Add rows; ABSENT marks one with no label. ``place(i)`` says where cell i stands."""
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        self.extend_coded([*codes], np.fromiter(map(codes.__getitem__, cells), np.intp), place)

    def extend_coded(self, cells: Sequence[str], codes: Array, place: Callable[[int], str]) -> None:
        """The same for the rows ``cells[codes]``."""

        def first(code: int) -> str:
            return f"{place(int((codes == code).argmax()))}: the label {shorten(cells[code])}"

        if self.regression:
            entries = self._style.parse_all(cells)
            for code in np.flatnonzero(np.isnan(entries)).tolist():
                if cells[code] != ABSENT:
                    raise InputError(
                        f"{first(code)} is not a finite number, which --loss {self._loss} needs. "
                        "Correct it, or use --loss logistic."
                    )
        else:
            for code, cell in enumerate(cells):
                if cell not in self._codes:
                    require(len(self._codes) < limits.CLASSES, _too_many_classes())
                    self._codes[cell], value = len(self._spellings), self._style.parse(cell)
                    where = first(code) if math.isnan(value) else ""
                    self._spellings.append(Spelling(clean(cell), value, self._site, where))
            entries = np.array([self._codes[cell] for cell in cells], float)
        self.extend_values(entries[codes], place)

    def extend_values(self, values: Array, place: Callable[[int], str]) -> None:
        if self._loss == "poisson" and (negative := np.flatnonzero(values < 0)).size:
            raise InputError(
                f"{place(int(negative[0]))}: the count {values[negative[0]]:g} is negative. "
                "Correct it, or use --loss squared."
            )
        self._entries.frombytes(values.tobytes())

    def keep(self, rows: Array) -> None:
        self._entries = array("d", np.frombuffer(self._entries)[rows].tobytes())
        before = np.append(0, rows.cumsum())
        self._files = [(site, int(before[first])) for site, first in self._files]

    def sites(self) -> Array:
        """Each row's file, by its key."""
        names, firsts = zip(*self._files, strict=True)
        return np.repeat([*map(spellings.key_of, names)], np.diff([*firsts, len(self)]))

    def values(self) -> Array:
        """NaN for a word."""
        entries, numbers = np.frombuffer(self._entries), [s.value for s in self._spellings]
        return entries if self.regression else np.array(numbers)[entries.astype(np.intp)]

    def lacking(self, markers: Callable[[str], bool] = lambda text: False) -> Array:
        """The rows without a label. Among numbers, ``markers`` tells further words for none."""
        entries = np.frombuffer(self._entries)
        if self.regression:
            return np.isnan(entries)
        numbers = not self.as_text and any(not math.isnan(s.value) for s in self._spellings)
        self._spellings = [
            s._replace(text=ABSENT) if numbers and markers(s.text) else s for s in self._spellings
        ]
        return np.array([s.text == ABSENT for s in self._spellings], bool)[entries.astype(np.intp)]

    def encode(self, classes: Array | None) -> tuple[Array, list[str]]:
        """Targets, and a note on any label that had to be matched to its class.

        They are values, or positions in ``classes``: NaN for no label, −1 for an unknown one.
        """
        entries = np.frombuffer(self._entries)
        if classes is None:
            return entries, []
        positions = {name: float(index) for index, name in enumerate(classes.tolist())}
        names = {str(name): position for name, position in positions.items()}
        strange = [s.text for s in self._spellings if s.value not in positions]
        found = spellings.matched(strange, [*names])
        table = [
            math.nan
            if s.text == ABSENT
            else positions.get(s.value, names.get(found.get(s.text, ABSENT), -1.0))
            for s in self._spellings
        ]
        return np.array(table)[entries.astype(np.intp)], spellings.note_on("the labels", found)

    def tally(self) -> list[tuple[Any, ...]]:
        """The spellings and their rows, as plain tuples, whose pickles are short."""
        if self.regression:
            return []
        codes = np.frombuffer(self._entries).astype(np.intp)
        counts = np.bincount(codes, minlength=len(self._spellings)).tolist()
        return [
            (*spelling[:4], rows)
            for spelling, rows in zip(self._spellings, counts, strict=True)
            if rows and spelling.text != ABSENT
        ]

    def classes_in(self, tallies: Sequence[list[tuple[Any, ...]]]) -> Classes:
        """From every rank's ``tally``."""
        if self.regression:
            return Classes(None, [], [])
        return _classes([Spelling(*each) for tally in tallies for each in tally], self.as_text)


def _too_many_classes() -> str:
    return f"the labels take more than {limits.CLASSES:,} values, the limit. {REGRESSION_HINT}"


def _classes(found: list[Spelling], as_text: bool) -> Classes:
    rows = sum(spelling.rows for spelling in found)
    chosen, notes = spellings.merged("the labels", [spelling.text for spelling in found])
    found = [
        s
        if chosen[s.text] == s.text
        else s._replace(text=chosen[s.text], value=NumberStyle().parse(chosen[s.text]))
        for s in found
    ]
    words = [spelling for spelling in found if math.isnan(spelling.value)]
    # A site that has only words is no slip of the pen.
    numbered_sites = {spelling.site for spelling in found if not math.isnan(spelling.value)}
    strays = [word for word in words if word.site in numbered_sites]
    if strays and not as_text and sum(word.rows for word in words) < 0.2 * rows:
        raise InputError(
            f"{strays[0].place} stands among labels that are numbers. Correct it, or name "
            "the label column in --categorical."
        )
    as_words = as_text or words or any(_DIGITS_ONLY_AS_TEXT.fullmatch(s.text) for s in found)
    classes = np.unique([s.text if as_words else s.value for s in found])
    if not as_words and (classes == classes.round()).all() and np.abs(classes).max() < 2**53:
        classes = classes.astype(np.int64)
    require(len(classes) <= limits.CLASSES, _too_many_classes())
    require(
        len(classes) > 1,
        f"every row has the label {listing(classes.tolist())}, so there is nothing to tell apart. "
        "Check the file, and --label for a table.",
    )
    measured = classes.dtype.kind == "f" and len(classes) > MANY_CLASSES
    require(
        as_text or not (measured or len(classes) > max(rows / 2, 5)),
        f"the labels take {len(classes):,} values in {rows:,} rows, so they do not look like "
        f"classes. {REGRESSION_HINT}",
    )
    sites = defaultdict(set)
    for spelling in found:
        sites[spelling.site].add(spelling.text if as_words else f"{spelling.value:.15g}")
    warnings = spellings.site_warnings("labels", sites, are_labels=True)
    scattered = not as_words and len(classes) >= 10 and np.ptp(classes) > 2 * len(classes)
    if scattered or (not as_words and len(classes) > MANY_CLASSES):
        warnings.append(
            f"the labels are {len(classes)} numbers from {classes[0]} to {classes[-1]}, and each "
            "becomes a class. If they are amounts, add --loss squared or poisson."
        )
    notes += spellings.near_misses("the labels", classes.astype(str).tolist())
    return Classes(classes, notes, warnings)
