"""Weka's ARFF, rewritten as CSV with the same line numbers."""

import csv
import io
import re

from ...errors import InputError, require
from ..cells import clean
from .expansion import check_cells, own_room
from .text import TextFile

_WORD = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_WORD}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_CELL = re.compile(rf"\s*((?:\d+\s+)?(?:{_WORD})|[^,\t]*?)\s*(?:[,\t]|$)")


def looks_like_arff(lines: list[str]) -> bool:
    first = next((line for line in lines if line.strip() and line.lstrip()[0] != "%"), "")
    return first.lstrip().lower().startswith("@relation")


def arff_as_csv(file: TextFile) -> tuple[bytes, dict[int, tuple[str, ...]]]:
    """With the values of the nominal attributes, by position."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    names: list[str] = []
    defaults: list[str] = []  # of a sparse row
    nominal, in_data = dict[int, tuple[str, ...]](), False
    lines = file.decode_any(b"".join(file.chunks())).split("\n")
    for number, line in enumerate(lines, 1):
        line, cells = line.strip(), []
        if line.startswith("%") or not line:
            pass
        elif in_data:
            try:
                cells = _sparse_row(line, defaults) if line.startswith("{") else _cells(line)
            except (ValueError, IndexError):
                raise InputError(
                    f"{file.path}, line {number}: this is not {{index value, ...}}. Correct it."
                ) from None
        elif match := _ATTRIBUTE.fullmatch(line):
            if match[2].startswith("{"):
                nominal[len(names)] = tuple(map(clean, _cells(match[2].strip("{}"))))
            defaults.append(nominal.get(len(names), "0")[0])
            names.append(_unquoted(match[1]))
        elif in_data := line.lower().startswith("@data"):
            check_cells(file.path, len(lines) - number, len(names), own_room())
            cells = names
        writer.writerow(cells)
    require(in_data and names, f"{file.path} lacks its @attribute lines or its @data. Add them.")
    return text.getvalue().encode(), nominal


def _unquoted(word: str) -> str:
    quoted = len(word) > 1 and word[0] == word[-1] and word[0] in "'\""
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if quoted else word


def _words(line: str) -> list[str]:
    return _CELL.findall(line)[:-1] or [""]


def _cells(line: str) -> list[str]:
    return ["" if word == "?" else _unquoted(word) for word in _words(line)]


def _sparse_row(line: str, defaults: list[str]) -> list[str]:
    cells = defaults.copy()
    for pair in filter(None, _words(line.strip("{} "))):
        index, value = pair.split(None, 1)
        (cells[int(index)],) = _cells(value)
    return cells
