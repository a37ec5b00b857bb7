"""Telling a delimited file's separator, title, header and decimal mark from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ... import limits
from ...errors import InputError, require
from ...options import ReadOptions
from ..cells import (
    ROW_NAMES,
    NumberStyle,
    are_codes,
    clean,
    counts_up,
    is_marker,
    is_missing,
    is_number,
    name_key,
    repeat,
    shorten,
)

DELIMITERS = ("\t", ";", "|", ",", " ")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

CELLS_FOR_HEADER = 10_000
_INDEX_NAMES = ("index", "level_0", "...1", "_c0")  # if their cells are whole and all different
_MAYBE_INDEX_NAMES = ("X", "Index")  # if they count the rows

Record = tuple[int, list[str]]  # the line it starts on, and its cells


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    first_line: int  # of the data, from 1
    width: int
    header: tuple[str, ...] | None
    style: NumberStyle
    notes: tuple[str, ...]
    cells: int  # in most rows, with any empty ones at the end
    worded: frozenset[int]  # columns in which the first rows have words
    row_names: tuple[int, ...]
    codes: dict[int, bool]  # columns of digits with leading zeros, and whether those repeat


def records(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Rows that are not empty. A ``csv.Error`` carries the line's number as its last argument."""
    csv.field_size_limit(limits.LINE_BYTES)
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    else:
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(str(error), line) from None


def sniff(path: Path, lines: list[str], options: ReadOptions, names: Iterable[str] = ()) -> Dialect:
    """``names`` are column names that a header would be expected to hold."""
    delimiter = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    delimiter = delimiter or _delimiter(lines)
    rows = _sample(lines, delimiter)
    require(rows, f"{path} holds no rows that can be read. Check the file and its quotes.")
    _add_corner(rows, options.header)
    titles = _count_titles([cells for _, cells in rows])
    notes = [f"skipped the title {shorten(rows[0][1][0])} above the table"] * bool(titles)
    rows = rows[titles:]
    first, body = rows[0][1], [cells for _, cells in rows[1:]]
    has_header = options.header
    if has_header is None:
        expected = {name_key(name) for name in names if not is_number(name)}
        has_header = any(name_key(cell) in expected for cell in first) or _is_header(path, rows)
    if not has_header:
        body.append(first)
    width = _filled_width(first) if has_header else max(map(_filled_width, body))
    limits.check_columns(path, width)
    header = (clean(first[0]).removeprefix("# "), *map(clean, first[1:width]))
    first_line = rows[0][0] + has_header * (1 + "".join(first).count("\n"))
    style = _number_style(path, body, delimiter, options.decimal)
    notes += ["read the numbers with decimal commas"] * (style.decimal == ",")
    notes += ["found no header, so the columns go by number, from 0"] * (not has_header)
    worded = frozenset(
        index
        for row in body[:20]
        for index, cell in enumerate(row)
        if not (is_number(cell) or is_missing(cell))
    )
    return Dialect(
        delimiter,
        first_line,
        width,
        header if has_header else None,
        style,
        tuple(notes),
        cells=max(width, _usual(map(len, body or [first]))),
        worded=worded,
        row_names=_row_names(header, body) if has_header else (),
        codes=_codes(body),
    )


def _add_corner(rows: list[Record], has_header: bool | None) -> None:
    """R's write.table puts no name above the row names, so its header is one cell short."""
    (_, first), body = rows[0], [cells for _, cells in rows[1:]]
    short = len(first) > 1 and all(len(row) == len(first) + 1 for row in body)
    if body and short and has_header is not False and not any(map(is_number, first)):
        below_is_header = (
            len(body) > 1 and not any(map(is_number, body[0])) and any(map(is_number, body[1]))
        )
        distinct = len({row[0] for row in body}) == len(body)
        if distinct and not below_is_header and any(row[-1].strip() for row in body):
            first.insert(0, "")


def _row_names(header: tuple[str, ...], body: list[list[str]]) -> tuple[int, ...]:
    """Leading columns with no name, or with one that pandas, R or Spark gives to an index."""
    for index, name in enumerate(header[:-1]):
        cells = [row[index].strip() for row in body if index < len(row)]
        counts = [cell for cell in cells if cell.isdecimal()]
        if not name or ROW_NAMES.fullmatch(name):
            continue
        if name in _INDEX_NAMES and len(set(counts)) == len(cells) > 1:
            continue
        consecutive = len(cells) > 5 and counts_up(cells)
        if not (name in _MAYBE_INDEX_NAMES and consecutive):
            return tuple(range(index))
    return tuple(range(len(header) - 1))


def _codes(body: list[list[str]]) -> dict[int, bool]:
    padded = {at for row in body[:200] for at, c in enumerate(row[:1000]) if c[:1] == "0" != c}
    padded = {at for at in padded if all(at < len(row) and "." not in row[at] for row in body[:9])}
    columns = {at: [row[at] for row in body if at < len(row)] for at in sorted(padded)}
    return {at: repeat(cells) for at, cells in columns.items() if are_codes(cells)}


def _sample(lines: list[str], delimiter: str) -> list[Record]:
    rows: list[Record] = []
    with suppress(csv.Error):  # the sample may end inside a quoted cell
        for record in records((line + "\n" for line in lines), delimiter):
            rows.append(record)
    return rows


def _filled_width(cells: list[str]) -> int:
    return max(index + 1 for index, cell in enumerate(cells) if cell.strip())


def _usual(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width))


def _delimiter(lines: list[str]) -> str:
    def merit(delimiter: str) -> tuple[bool, float, float]:
        rows = [cells for _, cells in _sample(lines[:200], delimiter)]
        width = _usual(map(len, rows)) if rows else 0
        if width < 2:
            return False, 0, 0
        regular = [cells for cells in rows if len(cells) == width]
        cells = [cell for row in regular for cell in row[:100]]
        whole = len(regular) / len(rows)
        # Spaces also stand within cells, as in "12 kg", so they come last.
        numbers = sum(map(is_number, cells)) / len(cells) - 0.5 * (delimiter == " ")
        return whole >= 0.5, round(numbers, 1), whole

    best = max(DELIMITERS, key=merit)
    return best if merit(best)[2] else ","


def _count_titles(rows: list[list[str]]) -> int:
    """Leading lines of text, narrower than the table, that stand alone or above its header."""
    width = _usual(map(_filled_width, rows))
    start = next(index for index, cells in enumerate(rows) if _filled_width(cells) >= width)
    above_header = not any(map(is_number, rows[start]))
    for index, cells in enumerate(rows[:start]):
        filled = [cell for cell in cells if cell.strip()]
        if is_number(filled[0]) or not (len(filled) == 1 or above_header):
            return index
    return start


def _is_header(path: Path, rows: list[Record]) -> bool:
    (line, first), body = rows[0], [cells for _, cells in rows[1:]]
    if not body:
        return not any(map(is_number, first))
    named = [cell.strip() for cell in first[not first[0].strip() :]]
    if len(first) > 2 and named == [str(i) for i in range(len(named))]:
        return True  # how pandas names unnamed columns
    over_numbers, over_words, body = [], [], body[: max(200, CELLS_FOR_HEADER // len(first))]
    for index, top in enumerate(first[:1000]):
        cells = (row[index] for row in body if index < len(row))
        below = [clean(cell) for cell in cells if not (is_missing(cell) or is_marker(cell))]
        if is_missing(top) or is_marker(top) or not below:
            continue
        if 2 * sum(map(is_number, below)) > len(below):
            over_numbers.append(not is_number(top))
        elif 2 * len(set(below)) <= len(below):
            over_words.append(clean(top) not in below)
    if over_numbers and 2 * sum(over_numbers) > len(over_numbers):
        return True
    if not over_numbers and all(over_words):
        return True
    if not any(over_numbers) and not (over_words and all(over_words)):
        return False
    raise InputError(
        f"{path}, line {line}: {shorten(', '.join(first))} could be a header or a row of data. "
        "Say which with --header or --no-header."
    )


def _number_style(
    path: Path, body: list[list[str]], delimiter: str, decimal: str | None
) -> NumberStyle:
    if decimal:
        return NumberStyle(decimal, grouped=True)
    cells = {cell: None for row in body for cell in row[:1000] if "." in cell or "," in cell}
    numbers = [cell.strip() for cell in cells if is_number(cell)]
    commas, points = ([number for number in numbers if mark in number] for mark in ",.")
    if commas and points:
        raise InputError(
            f"{path} has both {commas[0]} and {points[0]}. If one mark groups thousands, name the "
            "decimal mark with --decimal; otherwise use one mark throughout."
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_COULD_BE_THOUSANDS.fullmatch(number) for number in doubtful):
        raise InputError(
            f"{path}: {doubtful[0]} could have decimals or be in the thousands. Name the decimal "
            "mark with --decimal , or --decimal ."
        )
    return NumberStyle("," if commas else ".")
