"""An Excel workbook's sheet, rewritten as CSV with a line for each of its rows."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any

from ...errors import InputError, require
from ..cells import listing, name_key, shorten
from .archives import open_bytes


def sheet_as_csv(path: Path, wanted: str | None) -> tuple[bytes, tuple[str, ...]]:
    """With any notes. Formulas give the values that were last saved."""
    import openpyxl

    with open_bytes(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(io.BytesIO(stream.read()), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            if wanted is None:
                chosen = [s for s in book.worksheets if s.sheet_state == "visible"]
            else:
                chosen = [s for s in book.worksheets if name_key(s.title) == name_key(wanted)]
            found = next(((s.title, text) for s in chosen if (text := _as_csv(s)).strip()), None)
        except Exception as error:
            raise InputError(f"{path} is damaged ({error}). Save it again, or as CSV.") from None
    require(chosen, f"--sheet {wanted} names no sheet of {path}. Give one of {listing(names, 20)}.")
    if found is None:
        raise InputError(f"{path} has no rows of data. Check the file, and --sheet.")
    note = f"read the sheet {shorten(found[0])} of {listing(names)}; --sheet chooses"
    return found[1].encode(), (note,) * (wanted is None and len(names) > 1)


def _as_csv(sheet: Any) -> str:
    text = io.StringIO()
    writer, width = csv.writer(text, lineterminator="\n"), 0
    sheet.reset_dimensions()  # some programs save wrong ones
    for row in sheet.iter_rows(values_only=True):
        cells = ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]
        width = max(width, len(cells))
        writer.writerow(cells + [""] * (width - len(cells)) if any(cells) else [])
    return text.getvalue()
