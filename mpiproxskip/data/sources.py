"""Which files ``--data`` means, and which rank reads which."""

import glob
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, require
from ..files import user_path
from ..parallel.group import Group
from . import named
from .cells import listing, natural
from .formats.archives import is_data
from .paths import is_partition, site_names

RANK = "{rank}"


class Files(NamedTuple):
    own: list[Path]  # that this rank reads
    shared: Any  # for one file, of which every rank reads a part: what rank 0 saw in it
    one_each: bool
    notes: list[str]
    every: Sequence[Path] = ()  # if this rank knows them


def find_files(
    group: Group, sources: Sequence[str], training: bool, look_at: Callable[[Path], Any]
) -> Files:
    """Collective."""
    if any(RANK in source for source in sources):
        require(len(sources) == 1, "with {rank} in --data, give it only once.")
        return _numbered(group, sources[0], training)

    def survey() -> tuple[list[Path], list[int], Any, list[str]]:
        paths, sizes = _listed(sources)
        folders = (each for s in sources if user_path(s).is_dir() for each in _within(user_path(s)))
        passed = sorted(each.name for each in folders if each.is_dir())
        notes = [f"passed over the folders {listing(passed)}; a glob reads them"] * bool(passed)
        return paths, sizes, look_at(paths[0]) if len(paths) == 1 else None, notes

    paths, sizes, shared, notes = group.on_root(survey)
    if shared:
        return Files(paths, shared, False, notes)
    one_each = len(paths) == group.size
    # Whole files, in order, with about as many bytes for each rank.
    middles = (np.cumsum(sizes) - np.array(sizes) / 2) / max(sum(sizes), 1)
    readers = np.arange(len(paths)) if one_each else (middles * group.size).astype(int)
    lots = [
        [p for p, r in zip(paths, readers, strict=True) if r == rank] for rank in range(group.size)
    ]
    return Files(lots[group.rank], None, one_each, [_who_reads(lots), *notes], paths)


def _who_reads(lots: list[list[Path]]) -> str:
    names = site_names([path for lot in lots for path in lot])
    shares = [
        f"rank {rank} reads {listing([names[path] for path in lot], 3)}"
        for rank, lot in enumerate(lots)
        if lot
    ]
    return "; ".join(shares[:16]) + "; and so on in natural order" * (len(shares) > 16)


def _listed(sources: Sequence[str]) -> tuple[list[Path], list[int]]:
    paths = sorted(
        (p for source in sources for p in _expanded(source)), key=lambda p: natural(str(p))
    )
    seen = set()
    for path in paths:
        require(path.exists(), f"{path} does not exist. Check the path.")
        require(path.resolve() not in seen, f"--data names {path} twice. Give each file once.")
        seen.add(path.resolve())
    return paths, [path.stat().st_size for path in paths]


def _within(folder: Path) -> list[Path]:
    """With what lies in its partitions."""
    found = [each for each in folder.iterdir() if is_data(each) or _is_partition(each)]
    return [p for each in found for p in (_within(each) if _is_partition(each) else [each])]


def _is_partition(path: Path) -> bool:
    return is_partition(path) and path.is_dir() and not path.is_symlink()


def _expanded(source: str) -> list[Path]:
    path = user_path(source)
    if path.is_dir() and source not in named.PUBLISHED:
        found = _within(path)
    elif glob.escape(source) != source and not path.exists():
        found = [Path(each) for each in glob.glob(str(path), recursive=True)]
        found = [each for each in found if not each.name.startswith(("_", "~$"))]
    else:
        return [named.locate(source)]
    files = [each for each in found if each.is_file() and each.stat().st_size]
    require(files, f"there are no data files in {source}. Check the path.")
    return files


def _numbered(group: Group, source: str, training: bool) -> Files:
    """Each rank looks only where it runs, since the sites need not share a disk."""

    def numbered(number: int) -> Path:
        return user_path(source.replace(RANK, str(number)))

    lacking = [not numbered(group.rank + first).exists() for first in (0, 1)]
    from_0_fails, from_1_fails = group.max(np.array(lacking, np.int8))
    first = int(bool(from_0_fails and not from_1_fails))
    with group.together(wait=False):
        if training and (further := numbered(group.size + first)).exists():
            raise InputError(
                f"{further} exists, but {group.size} ranks read only those before it. Start one "
                "rank for each file, or give their folder."
            )
    notes = [f"the files count from 1, so rank 0 reads {numbered(1).name}"] * first
    return Files([numbered(group.rank + first)], None, True, notes)
