"""Checkpoints: a folder each, with a part for each rank. The last two are kept.

A part says whose it is and carries a checksum, and rank 0's holds the run's identity. The manifest
names the latest; formats 1 and 2 have their identity only there.
"""

import json
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import files
from ..errors import InputError, RunError
from ..parallel.group import Group
from .identity import Identity, is_spread_anew
from .state import State

FORMAT_VERSION = 3
FOLDER = "checkpoint"
MANIFEST = "manifest.json"


class Damaged(InputError):
    pass


class Name(NamedTuple):
    """Of a checkpoint's folder. Later ones sort last."""

    serial: int  # 0 in formats 1 and 2
    iteration: int
    run: str

    @classmethod
    def of(cls, text: object) -> "Name | None":
        found = re.fullmatch(r"(\d+)-(?:(\d+)-)?([0-9a-f]{8})", str(text))
        return cls(int(found[2] or 0), int(found[1]), found[3]) if found else None

    def __str__(self) -> str:
        return f"{self.iteration}-{f'{self.serial}-' * bool(self.serial)}{self.run}"


class Shelf:
    """Reading a run folder's checkpoints. It is local."""

    def __init__(self, run_folder: Path) -> None:
        self.folder = run_folder / FOLDER

    def manifest(self) -> dict[str, Any]:
        """Empty if it is missing or damaged."""
        path, content = self.folder / MANIFEST, None
        with suppress(InputError):
            content = files.read_json(path)
        if not (isinstance(content, dict) and isinstance(content.get("format_version"), int)):
            return {}
        files.check_format(path, content["format_version"], FORMAT_VERSION)
        return content if Name.of(content.get("parts")) else {}

    def present(self) -> list[Name]:
        return [*filter(None, (Name.of(path.name) for path in self.folder.glob("*-*")))]

    def path(self, name: Name, rank: int) -> Path:
        return self.folder / str(name) / f"rank-{rank}.npz"

    def part(self, name: Name, rank: int) -> State:
        path = self.path(name, rank)
        try:
            state = files.read_arrays(path)
        except InputError:
            raise Damaged(f"{path} is {'unreadable' if path.exists() else 'missing'}") from None
        if not name.serial:
            return state
        if state.pop("checksum", np.zeros(0)).tolist() != _checksum(state):
            raise Damaged(f"{path} fails its checksum")
        files.check_format(path, int(state["format_version"]), FORMAT_VERSION)
        found = Name(int(state["serial"]), int(state["iteration"]), str(state["run"]))
        if found.run != name.run:
            raise Damaged(f"{path} belongs to another run")
        if (found, int(state["rank"])) != (name, rank):
            raise Damaged(f"{path} holds rank {state['rank']} at iteration {found.iteration:,}")
        return state

    def identity(self, name: Name) -> Identity:
        if name.serial:
            return json.loads(str(self.part(name, 0)["identity"]))
        manifest = self.manifest()
        if str(name) not in (manifest.get("parts"), manifest.get("before")):
            raise Damaged(f"{self.folder / MANIFEST} does not describe it")
        return manifest.get("identity", {})

    def delete(self, names: list[Name]) -> None:
        for name in names:
            shutil.rmtree(self.folder / str(name), ignore_errors=True)


def _checksum(state: State) -> int:
    checksum = 0
    for name, array in sorted(state.items()):
        checksum = zlib.crc32(f"{name} {array.dtype.str} {array.shape}".encode(), checksum)
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


class Checkpoints:
    """Those of one run. All methods are collective; ``check_lock`` runs on rank 0."""

    def __init__(
        self, group: Group, run_folder: Path, identity: Identity, check_lock: Callable[[], None]
    ) -> None:
        self._group, self._identity, self._check_lock = group, identity, check_lock
        self._shelf = Shelf(run_folder)
        self._last: Name | None = None  # that is known to be whole
        self.notes: list[str] = []  # on what ``load`` found amiss

    def save(self, state: State) -> None:
        group, shelf, last = self._group, self._shelf, self._last
        # Listed now, while no rank can have begun a later checkpoint.
        present = shelf.present()
        serial = max(present, default=Name(0, 0, "")).serial + 1
        iteration = int(state.get("node.counts.iterations", 0))  # none during cross-validation
        run = last.run if last else secrets.token_hex(4)
        name = Name(*group.broadcast((serial, iteration, run)))
        label = name._asdict() | {"rank": group.rank, "format_version": FORMAT_VERSION}
        label |= {"identity": json.dumps(self._identity)} if group.is_root else {}
        state = state | {key: np.asarray(value) for key, value in label.items()}
        path, older = shelf.path(name, group.rank), [n for n in present if n not in (name, last)]
        try:
            with group.together(), files.writing(path):
                if group.is_root:
                    self._check_lock()
                path.parent.mkdir(parents=True, exist_ok=True)
                files.write_arrays(path, state | {"checksum": _checksum(state)})
        except RunError:
            shelf.delete([name])
            raise
        manifest = {"format_version": FORMAT_VERSION, "iteration": iteration, "parts": str(name)}
        manifest |= {"before": last and str(last), "identity": self._identity}

        def commit() -> None:
            self._check_lock()
            with files.writing(shelf.folder / MANIFEST):
                files.write_json(shelf.folder / MANIFEST, manifest)
            shelf.delete(older)  # where hosts share a disk, this leaves the others nothing to do

        group.once_on_root(commit)
        shelf.delete(older)
        self._last = name

    def load(self, pool: Callable[[Iterator[State]], State]) -> State | None:
        """This rank's state at the last whole checkpoint, if there is one.

        If the ranks or their hosts are others now, all get what ``pool`` makes of every part.
        """
        shelf, faults = self._shelf, list[str]()
        listed, present, has_manifest = self._group.on_root(self._look)
        names = sorted({*present, *filter(None, [listed])}, reverse=True)
        unlisted = f"{shelf.folder / MANIFEST} is {'damaged' if has_manifest else 'missing'}"
        for name in names:
            try:
                state = self._load(name, pool)
            except Damaged as fault:
                faults.append(f"at iteration {name.iteration:,}, {fault}")
                continue
            if faults:
                self.notes.append(f"{faults[0]}. Going back to the checkpoint before")
            elif not listed:
                self.notes.append(f"{unlisted}, but the checkpoint's parts are whole")
            self._last = name
            return state
        # A job may be killed while it writes its first one.
        if listed or [name.serial for name in names] not in ([], [1]):
            raise InputError(
                f"no checkpoint is whole: {'; '.join(faults[:2])}. Restore {shelf.folder} from a "
                "copy, or start again with --overwrite in place of --resume."
            )
        if faults or has_manifest:
            self.notes.append(f"{unlisted}, and no checkpoint is whole. Starting again")
        shelf.delete(names)
        return None

    def _look(self) -> tuple[Name | None, list[Name], bool]:
        shelf = self._shelf
        listed = Name.of(shelf.manifest().get("parts"))
        return listed, shelf.present(), (shelf.folder / MANIFEST).exists()

    def _load(self, name: Name, pool: Callable[[Iterator[State]], State]) -> State:
        shelf = self._shelf

        def pooled() -> State | None:
            saved = shelf.identity(name)
            if not is_spread_anew(shelf.folder.parent, saved, self._identity, bool(name.serial)):
                return None
            return pool(shelf.part(name, rank) for rank in range(saved["ranks"]))

        if state := self._group.on_root(pooled):
            return state
        with self._group.together():
            return shelf.part(name, self._group.rank)

    def discard(self, after: Callable[[], None]) -> None:
        def retire() -> None:
            after()
            (self._shelf.folder / MANIFEST).unlink(missing_ok=True)
            shutil.rmtree(self._shelf.folder, ignore_errors=True)

        self._group.once_on_root(retire)
        shutil.rmtree(self._shelf.folder, ignore_errors=True)
