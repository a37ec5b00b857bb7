"""Telling a file's format by its content, and handing it to its reader.

Each reader is imported when it is needed, since every rank pays for every import.
"""

from __future__ import annotations

import zipfile
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import require
from ...options import ReadOptions
from ...parallel.group import Group
from ..piece import Piece, Request
from .archives import ZIP, open_bytes
from .arff import arff_as_csv, looks_like_arff
from .libsvm import looks_like_libsvm, read_libsvm
from .npz import read_npz
from .text import TextFile

if TYPE_CHECKING:
    from .table import Table

TABLES = ("delimited text", "Parquet", "a workbook", "ARFF")


def read_files(request: Request) -> Piece:
    """Collective."""
    group = request.group
    kinds = request.inspect(lambda: [_format_of(path, request.options) for path in request.paths])
    own = list(zip(map(str, request.paths), kinds, strict=True))
    family = kinds[0] if request.shared else group.merge(own, _one_family)
    if family not in TABLES:
        request.refuse_table_options("na_value", "weights", "exposure")
    if family == "npz":
        return read_npz(request)
    if family == "LIBSVM":
        return read_libsvm(request)
    from ..tables.for_predicting import read_for_predicting
    from ..tables.for_training import read_for_training

    with group.together() if not request.shared else nullcontext():
        sharers = group if request.shared else Group()
        tables = [_open_table(request, sharers, Path(path), kind) for path, kind in own]
    if not request.stored:
        return read_for_training(request, tables)
    with group.together():
        return read_for_predicting(request, tables)


def _one_family(each_rank: list[list[tuple[str, str]]]) -> str:
    (first, kind), *others = (pair for own in each_rank for pair in own)
    for path, other in others:
        require(
            other == kind or (other in TABLES and kind in TABLES),
            f"{first} is {kind}, but {path} is {other}. Save all the files in one format.",
        )
    return kind


def _format_of(path: Path, options: ReadOptions) -> str:
    with open_bytes(path) as stream:
        magic = stream.read(8)
        if magic.startswith(ZIP):
            return (
                "a workbook" if "xl/workbook.xml" in zipfile.ZipFile(stream).namelist() else "npz"
            )
    require(magic, f"{path} is empty. Check the path.")
    require(
        not magic.startswith(b"\x93NUMPY"), f"{path} is one array. Save X and y with numpy.savez."
    )
    require(
        not magic.startswith(b"\xd0\xcf\x11\xe0"),
        f"{path} is an old or encrypted spreadsheet. Save it as .xlsx or CSV.",
    )
    if magic.startswith(b"PAR1"):
        return "Parquet"
    head = TextFile.at(path, options.encoding).head()
    if looks_like_arff(head):
        return "ARFF"
    return "LIBSVM" if not options.delimiter and looks_like_libsvm(head) else "delimited text"


def _open_table(request: Request, group: Group, path: Path, kind: str) -> Table:
    """Collective among the ranks of ``group``, which share the file out."""
    if kind == "Parquet":
        from .parquet import ParquetTable

        return ParquetTable(group, path)
    from .delimited import DelimitedTable
    from .workbook import sheet_as_csv

    options, stored = request.options, request.stored
    names = [*options.drop, *filter(None, (options.label, options.weights, options.exposure))]
    names += stored.names if stored and stored.has_header else ()
    if kind == "delimited text":
        file = group.on_root(lambda: TextFile.at(path, options.encoding))
        return DelimitedTable(group, file, options, names)
    notes: tuple[str, ...] = ()
    nominal: tuple[int, ...] = ()
    with group.together():
        if kind == "ARFF":
            content, nominal = arff_as_csv(TextFile.at(path, options.encoding))
            options = replace(options, header=True)
        else:
            content, notes = sheet_as_csv(path, options.sheet)
    file = TextFile(path, None, "utf-8", content=content)
    table = DelimitedTable(group, file, replace(options, delimiter=",", decimal=None), names)
    table.notes, table.categorical = notes + table.notes, nominal
    table.unit = "line" if kind == "ARFF" else "row"
    return table
