"""Checkpoints: a file per rank, and a manifest that is replaced once all of them are on disk."""

import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import files
from ..errors import InputError, RunError
from ..options import flag
from ..parallel.group import Group
from .state import State

FORMAT_VERSION = 3
FOLDER = "checkpoint"
MANIFEST = "manifest.json"

Identity = dict[str, Any]  # all that decides a run's iterates, as JSON
# By runs from before there was such an option.
_UNSAID: dict[str, Any] = {"link_loss": 0.0, "inference": False, "neighbours_only": False}
_UNSAID |= dict.fromkeys(("weights", "exposure", "class_weight", "gossip_steps", "as_published"))
_UNSAID |= dict.fromkeys(("set", "problem", "link", "slow_node", "simulate"))


def check_same_run(folder: Path, saved: Identity, now: Identity) -> None:
    differences = [
        f"{flag(name)} was {_shown(value)} and is now {_shown(now['options'].get(name))}"
        for name, value in (_UNSAID | saved["options"]).items()
        if value != now["options"].get(name)
    ]
    if saved["ranks"] != now["ranks"]:
        differences.insert(0, f"it had {saved['ranks']} ranks and now has {now['ranks']}")
    if not differences:  # options and ranks change these too
        parts = {"data": "the content of --data", "graph": "the graph in --topology"}
        parts = {"source": "the plug-in's source", **parts}
        differences = [
            f"{text} has changed"
            for name, text in parts.items()
            if saved.get(name) != now.get(name)
        ]
    if differences:
        raise InputError(
            f"cannot resume the run in {folder}: {'; '.join(differences)}. Restore that, or "
            "start a new run with another --out."
        )


def saved_options(run_folder: Path, summary: str) -> dict[str, Any] | None:
    """Those of the run that is there, if one is."""
    for path in (run_folder / FOLDER / MANIFEST, run_folder / summary):
        if path.exists():
            return files.read_json(path).get("identity", {}).get("options")
    return None


def _shown(value: Any) -> str:
    return "not given" if value in (None, []) else str(value)


class Checkpoints:
    """Those of one run folder. All methods are collective."""

    def __init__(self, group: Group, run_folder: Path, identity: Identity) -> None:
        self._group, self._identity = group, identity
        self._folder = run_folder / FOLDER

    def _part(self, name: str) -> Path:
        return self._folder / name / f"rank-{self._group.rank}.npz"

    def save(self, state: State) -> None:
        iteration = int(state.get("node.counts.iterations", 0))  # none during cross-validation
        name = self._group.broadcast(f"{iteration}-{secrets.token_hex(4)}")
        path = self._part(name)
        # Listed now, while no rank can have begun a later checkpoint.
        older = [folder for folder in self._folder.glob("*-*") if folder.name != name]
        try:
            with self._group.together(), files.writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                files.write_arrays(path, state | {"format_version": FORMAT_VERSION})
        except RunError:
            shutil.rmtree(path.parent, ignore_errors=True)
            raise
        manifest = {"format_version": FORMAT_VERSION, "iteration": iteration, "parts": name}

        def commit() -> None:
            with files.writing(self._folder / MANIFEST):
                files.write_json(self._folder / MANIFEST, manifest | {"identity": self._identity})
            _delete(older)  # where hosts share a disk, this leaves the others nothing to do

        self._group.once_on_root(commit)
        _delete(older)

    def load(self) -> State | None:
        """This rank's state at the last checkpoint, if there is one."""
        name = self._group.on_root(self._latest)
        if name is None:
            return None
        with self._group.together():
            return files.read_arrays(self._part(name))

    def _latest(self) -> str | None:
        path = self._folder / MANIFEST
        if not path.exists():
            return None
        manifest = files.read_json(path)
        files.check_format(path, manifest.get("format_version"), FORMAT_VERSION)
        check_same_run(self._folder.parent, manifest["identity"], self._identity)
        return manifest["parts"]

    def discard(self, after: Callable[[], None]) -> None:
        def retire() -> None:
            after()
            (self._folder / MANIFEST).unlink(missing_ok=True)
            _delete([self._folder])

        self._group.once_on_root(retire)
        _delete([self._folder])


def _delete(folders: list[Path]) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
