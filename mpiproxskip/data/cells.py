"""Telling numbers, words and missing values apart in a table's cells."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?"})
# Stata's and SAS's dots, SPSS's and SQL's words. Among words they might be meant as such.
_MARKER = re.compile(r"\.[a-z_]?|\\N|#NULL!|\$?SYSMIS|\(null\)|None", re.IGNORECASE)
ERROR = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|N/A|NULL!|SPILL!|CALC!|ERROR!)|Err:5\d\d")
ROW_NAMES = re.compile(r"Unnamed: 0(\.\d+)?|row[._ ]?names", re.IGNORECASE)
NUMBER = re.compile(r"[+\-−]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")  # with either decimal mark


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_marker(cell: str) -> bool:
    """Whether it stands for a missing value in a column of numbers."""
    return _MARKER.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def are_codes(cells: Sequence[str]) -> bool:
    """Whether digits are padded with zeros, as in postcodes."""
    filled = [cell for cell in map(str.strip, cells) if not is_missing(cell)]
    return all(map(str.isdecimal, filled)) and any(c[0] == "0" and len(c) > 1 for c in filled)


def repeat(cells: Sequence[str]) -> bool:
    """As categories do, and ids do not."""
    return 2 * len(set(cells)) <= len(cells)


def name_key(name: str) -> str:
    """Column names match whatever their letter case and spacing."""
    return re.sub(r"[\s_]+", "", clean(name)).casefold()


def shorten(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(shorten(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counts_up(cells: list[str]) -> bool:
    """Whether they number themselves, from 0 or from 1."""
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def natural(name: str) -> tuple[list[str | int], str]:
    """Sorts 2 before 10, and n2 before n10."""
    if re.fullmatch(r"-\d+", name):
        return ["", int(name), ""], name
    parts = re.split(r"(\d{1,30})", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


@dataclass(frozen=True)
class NumberStyle:
    decimal: str = "."
    grouped: bool = False  # digits may be in threes; never assumed, since 1,234 is ambiguous

    def parse(self, cell: str) -> float:
        """The cell's finite value, or NaN."""
        text = cell.strip().replace("−", "-")
        other = "," if self.decimal == "." else "."
        groups = rf"[+-]?\d{{1,3}}([{other}\s'’]\d{{3}})+([{self.decimal}]\d*)?"
        if self.grouped and re.fullmatch(groups, text):
            text = re.sub(rf"[{other}\s'’]", "", text)
        if other in text or not NUMBER.fullmatch(text):
            return math.nan
        value = float(text.replace(",", "."))
        return value if math.isfinite(value) else math.nan

    def parse_all(self, cells: Sequence[str]) -> Array:
        joined = "\0".join(cells)
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            try:
                texts = cells if self.decimal == "." else joined.replace(",", ".").split("\0")
                values = np.fromiter(map(float, texts), float, len(cells))
                return np.where(np.isfinite(values), values, np.nan)
            except ValueError:
                pass
        known = {cell: self.parse(cell) for cell in set(cells)}
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))
