"""An Excel workbook's sheet, rewritten as CSV with a line for each of its rows."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from openpyxl import load_workbook
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from ...errors import InputError, require
from ..cells import listing, name_key, shorten
from .archives import open_bytes
from .expansion import check_cells, check_unpacked, own_room

GROWTH = 16  # bytes of Python's objects, at most, for one of XML


class Converted(NamedTuple):
    content: bytes
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


class _Sheet(WorkSheetParser):  # type: ignore[misc]
    """Only the filled cells. The public reader pads each row to its last formatted one."""

    def __init__(self, sheet: Any) -> None:
        book, self.title, self.unsaved = sheet.parent, sheet.title, list[str]()
        self.rows: dict[int, dict[int, Any]] = {}
        with sheet._get_source() as source:
            dates = book.epoch, book._date_formats, book._timedelta_formats
            super().__init__(source, sheet._shared_strings, True, *dates)
            for number, cells in self.parse():
                if filled := {
                    c["column"]: c["value"] for c in cells if c["value"] not in (None, "")
                }:
                    self.rows[number] = filled

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        is_blank = cell["value"] is None and element.get("t") != "str"
        if is_blank and element.find(FORMULA_TAG) is not None:
            self.unsaved.append(element.get("r", "?"))
        return cell

    @property
    def is_a_table(self) -> bool:
        return sum(len(cells) > 1 for cells in self.rows.values()) > 1

    def unmerge(self) -> tuple[list[str], list[str]]:
        """A value holds for all the rows that it spans. Returns the ranges above and in them."""
        numbered = (n for n, cells in self.rows.items() if {*map(type, cells.values())} - {str})
        body, above, within = next(numbered, 0), list[str](), list[str]()
        for span in self.merged_cells.mergeCell if self.merged_cells else ():
            column, top = span.min_col, self.rows.get(span.min_row, {})
            if column not in top or (len(top) == 1 and span.min_row == span.max_row):  # a title
                continue
            if span.max_row < body:
                self.rows.setdefault(span.max_row, {})[column] = top.pop(column)
            else:
                for number in self.rows.keys() & range(span.min_row, span.max_row + 1):
                    self.rows[number][column] = top[column]
            (above if span.max_row < body else within).append(span.coord)
        return above, within

    def as_csv(self, path: Path) -> bytes:
        text, width = io.StringIO(), max(max(cells, default=0) for cells in self.rows.values())
        check_cells(path, len(self.rows), width, own_room())
        writer, last, width = csv.writer(text, lineterminator="\n"), 0, 0
        for number, cells in sorted(self.rows.items()):
            row = [""] * (width := max([width, *cells]))
            for column, value in cells.items():
                row[column - 1] = " ".join(str(value).splitlines())
            text.write("\n" * (number - last - 1))
            writer.writerow(row)
            last = number
        return text.getvalue().encode()


def sheet_as_csv(path: Path, wanted: str | None, unmerges: bool) -> Converted:
    """Formulas give the values that were last saved."""
    with open_bytes(path) as stream, warnings.catch_warnings(action="ignore"):
        packed = io.BytesIO(stream.read())
        unpacked = sum(each.file_size for each in zipfile.ZipFile(packed).infolist())
        check_unpacked(path, path.stat().st_size, unpacked, GROWTH)
        try:
            sheets = load_workbook(packed, read_only=True, data_only=True).worksheets
            if wanted is None:
                chosen = [each for each in sheets if each.sheet_state == "visible"]
            else:
                chosen = [each for each in sheets if name_key(each.title) == name_key(wanted)]
            sheet = _first_table(chosen)
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(f"{path} is damaged ({error}). Save it again, or as CSV.") from None
    names = [each.title for each in sheets]
    require(chosen, f"--sheet {wanted} names no sheet of {path}. Give one of {listing(names, 20)}.")
    if sheet is None:
        raise InputError(f"{path} has no rows of data. Check the file, and --sheet.")
    notes, cautions = _oddities(sheet, unmerges)
    if wanted is None and len(names) > 1:
        cautions.append(
            f"read the sheet {shorten(sheet.title)} of {listing(names)}; --sheet chooses"
        )
    return Converted(sheet.as_csv(path), tuple(notes), tuple(cautions))


def _first_table(sheets: list[Any]) -> _Sheet | None:
    """A cover page is passed over."""
    first = None
    for sheet in map(_Sheet, sheets):
        if sheet.is_a_table:
            return sheet
        first = first or (sheet if sheet.rows else None)
    return first


def _oddities(sheet: _Sheet, unmerges: bool) -> tuple[list[str], list[str]]:
    notes, cautions = [], []
    above, within = sheet.unmerge() if unmerges else ([], [])
    if above:
        cautions.append(
            f"the header has merged cells, {listing(above, 3)}; each column needs a name of its "
            "own, in the row above the data"
        )
    if sheet.unsaved:
        cautions.append(
            f"the formulas in {listing(sheet.unsaved, 3)} have no saved value, and count as "
            "missing; open the workbook in a spreadsheet and save it"
        )
    notes += [f"merged cells hold for each of their rows: {listing(within, 3)}"] * bool(within)
    for noun, sizes in (("rows", sheet.row_dimensions), ("columns", sheet.column_dimensions)):
        if hidden := [name for name, own in sizes.items() if own.get("hidden") in ("1", "true")]:
            notes.append(f"hidden {noun} are read too: {listing(hidden, 3)}")
    return notes, cautions
