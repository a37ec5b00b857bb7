"""Telling a file's format by its content, and handing it to its reader.

Each reader is imported when it is needed, since every rank pays for every import.
"""

from __future__ import annotations

import zipfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError, require
from ...options import ReadOptions
from ...parallel import once
from ...parallel.group import Group
from ..cells import name_key
from ..paths import partitions_in
from ..piece import Piece, Request
from .archives import ZIP, open_bytes
from .arff import arff_as_csv, looks_like_arff
from .libsvm import looks_like_libsvm, read_libsvm
from .npz import read_npz
from .text import TextFile

if TYPE_CHECKING:
    from .table import Table

TABLES = ("delimited text", "Parquet", "a workbook", "ARFF")


def read_files(request: Request, shared: tuple[str, Any] | None) -> Piece:
    """``shared`` is from ``look_at``, if all ranks read one file. Collective."""
    group, looks = request.group, [shared] if shared else []
    if not shared:
        with group.together(wait=False):
            looks = [look_at(request.options, 1, path) for path in request.paths]
    own = [(str(path), kind) for path, (kind, _) in zip(request.paths, looks, strict=False)]
    family = shared[0] if shared else group.merge(own, _one_family)
    if family not in TABLES:
        request.refuse_table_options("na_value", "weights", "exposure", "site_effects")
    if family == "npz":
        return read_npz(request)
    if family == "LIBSVM":
        return read_libsvm(request, [text for _, text in looks])
    from ..arrow import release_unused
    from ..tables.for_predicting import read_for_predicting
    from ..tables.for_training import read_for_training

    cautions: list[str] = []
    try:
        with group.together() if not request.shared else nullcontext():
            sharers = group if request.shared else Group()
            tables = [
                _open_table(request, sharers, path, *look, cautions)
                for path, look in zip(request.paths, looks, strict=True)
            ]
        piece = (read_for_predicting if request.stored else read_for_training)(request, tables)
    except InputError as error:
        # The table's faults may be only the signs of these.
        causes = group.merge(cautions, lambda each: dict.fromkeys(c for own in each for c in own))
        raise InputError("".join(f"{cause}.\n" for cause in causes) + str(error)) from None
    release_unused()  # before dealing needs the rows twice
    piece.notes[:0] = [
        caution.partition(": ")[2] if request.shared else caution for caution in cautions
    ]
    return piece


def _one_family(each_rank: list[list[tuple[str, str]]]) -> str:
    (first, kind), *others = (pair for own in each_rank for pair in own)
    for path, other in others:
        require(
            other == kind or (other in TABLES and kind in TABLES),
            f"{first} is {kind}, but {path} is {other}. Save all the files in one format.",
        )
    return kind


def look_at(options: ReadOptions, readers: int, path: Path) -> tuple[str, TextFile | None]:
    """The file's format, and how to read it if it is text."""
    with open_bytes(path) as stream:
        magic = stream.read(8)
        if magic.startswith(ZIP):
            is_workbook = "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
            return "a workbook" if is_workbook else "npz", None
    require(magic, f"{path} is empty. Check the path.")
    require(
        not magic.startswith(b"\x93NUMPY"), f"{path} is one array. Save X and y with numpy.savez."
    )
    require(
        not magic.startswith(b"\xd0\xcf\x11\xe0"),
        f"{path} is an old or encrypted spreadsheet. Save it as .xlsx or CSV.",
    )
    if magic.startswith(b"PAR1"):
        return "Parquet", None
    text = TextFile.at(path, options.encoding)
    if looks_like_arff(head := text.head()):
        return "ARFF", text
    kind = "LIBSVM" if not options.delimiter and looks_like_libsvm(head) else "delimited text"
    return kind, replace(text, length=text.size()) if readers > 1 else text


def _open_table(
    request: Request, group: Group, path: Path, kind: str, text: Any, cautions: list[str]
) -> Table:
    """Collective among the ranks of ``group``, which share the file out."""
    from .table import Declared

    table: Table
    if kind == "Parquet":
        from .parquet import ParquetTable

        table = ParquetTable(group, path)
    else:
        table = _delimited(request, group, path, kind, text, cautions)
    if not request.heeds_declarations:
        nominal = table.declared.categories if kind == "ARFF" else ()
        table.declared = Declared(categories=dict.fromkeys(nominal, ()))
        return table
    taken = {*map(name_key, (*(table.header or ()), *table.declared.index))}
    partitions = {k: v for k, v in partitions_in(path).items() if name_key(k) not in taken}
    table.declared = replace(table.declared, constants=partitions)
    return table


def _delimited(
    request: Request, group: Group, path: Path, kind: str, text: Any, cautions: list[str]
) -> Table:
    """Text, or what can be rewritten as such."""
    from .delimited import DelimitedTable

    options, stored = request.options, request.stored
    names = [*options.drop, *filter(None, (options.label, options.weights, options.exposure))]
    names += stored.names if stored and stored.has_header else ()
    if kind == "delimited text":
        return DelimitedTable(group, text, options, names)
    notes: tuple[str, ...] = ()
    with group.together():
        if kind == "ARFF":
            content, nominal = once.done(("ARFF", path), lambda: arff_as_csv(text))
            options = replace(options, header=True)
        else:
            from .workbook import sheet_as_csv

            convert = partial(sheet_as_csv, path, options.sheet, request.heeds_declarations)
            content, notes, oddities = once.done(("sheet", path), convert)
            cautions += [f"{path}: {each}" for each in oddities]
    file = TextFile(path, None, "utf-8", content=content)
    table = DelimitedTable(group, file, replace(options, delimiter=",", decimal=None), names)
    table.notes, table.unit = notes + table.notes, "line" if kind == "ARFF" else "row"
    codes = {at: () for at, repeat in table.codes.items() if repeat}  # only text keeps its zeros
    table.declared.categories.update(nominal if kind == "ARFF" else codes)
    return table
