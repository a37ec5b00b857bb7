"""Making sure, before any work, that a job has its folder to itself."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from .. import files
from ..errors import require
from ..parallel import notes
from ..parallel.group import Group
from ..parallel.lock import FolderLock, is_lock
from ..report.folder import check_writable


class Claim(NamedTuple):
    folder: Path
    is_repeated: bool = False  # by --restarts, so that what the folder holds may be this job's own
    check: Callable[[], None] = lambda: None  # on rank 0: that it is still this job's


@contextmanager
def claiming(group: Group, name: Callable[[], Path], may_be_used: bool) -> Iterator[Claim]:
    """Collective."""
    locks = []
    with ExitStack() as stack:

        def claim() -> tuple[Path, bool]:
            folder = (earlier := notes.earlier_folder()) or name()
            check_writable(folder)
            locks.append(stack.enter_context(FolderLock(folder)))
            found = [path for path in folder.glob("*") if not is_lock(path)]
            unfinished = [path for path in found if files.is_scratch(path)]
            require(
                may_be_used or earlier or found == unfinished,
                f"{folder} already exists. Choose another --out, or add --overwrite or --resume.",
            )
            for path in unfinished:
                shutil.rmtree(path, ignore_errors=True)
            notes.leave(notes.FOLDER, folder)
            return folder, bool(earlier)

        yield Claim(*group.on_root(claim), lambda: locks[0].check())
