"""Columns that a file's path holds: its site, and the partitions in its folders' names."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePath
from urllib.parse import unquote

SITE = "site"
_PARTITION = re.compile(r"([^=]+)=(.*)")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_partition(folder: PurePath) -> bool:
    return _PARTITION.fullmatch(folder.name) is not None


def partitions_in(path: Path) -> dict[str, str]:
    """As Hive, Spark, pandas and DuckDB write them: ward=east/part-0.parquet."""
    found = filter(None, map(_PARTITION.fullmatch, path.parent.parts))
    return {unquote(each[1]): unquote(each[2]).replace(_NULL, "") for each in found}


def site_names(paths: Sequence[Path]) -> dict[Path, str]:
    """The files' names, with as many of their folders as it takes to tell them apart."""
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return {path: PurePath(*path.parts[-depth:]).as_posix() for path in paths}


def site_among(path: PurePath | str, known: Sequence[str]) -> str | None:
    """The site of that name, or else the only one that differs from it in its endings alone."""

    def bare(parts: tuple[str, ...]) -> tuple[str, ...]:
        return (*parts[:-1], re.sub(r"(\.[A-Za-z]\w*)+$", "", parts[-1])) if parts else ()

    parts, ends = PurePath(path).parts, {name: PurePath(name).parts for name in known}
    for form in (tuple, bare):
        same = [name for name, end in ends.items() if form(end) == form(parts[-len(end) :])]
        if len(same) == 1:
            return same[0]
    return None
