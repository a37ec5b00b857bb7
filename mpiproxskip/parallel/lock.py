"""Keeping two jobs out of one folder, without any file locks, which NFS may lack or never free.

A lock is a numbered file that says who holds it, and that its holder rewrites every second. Whoever
finds the holder dead makes the next number. No two hosts' clocks are ever compared.
"""

import json
import os
import re
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from ..errors import InputError, RunError
from .processes import process

BEAT_SECONDS, DEAD_AFTER_BEATS, EXITING_BEATS = 1.0, 10, 1
_INSIDE = ".lock-"


def is_lock(path: Path) -> bool:
    return path.name.startswith(_INSIDE)


def _holder() -> dict[str, Any]:
    holder: dict[str, Any] = {"host": socket.gethostname(), "pid": os.getpid()}
    if job := os.environ.get("SLURM_JOB_ID"):
        holder |= {"job": job, "turn": os.environ.get("SLURM_RESTART_COUNT")}
    with suppress(OSError):  # process ids mean the same only under one kernel and namespace
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        holder["machine"] = f"{boot} {os.readlink('/proc/self/ns/pid')}"
        holder["born"] = (own := process(os.getpid())) and own.born
    return holder


class FolderLock:
    """It lies inside the folder, or beside one that is yet to appear."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._holder, whole = folder, _holder(), folder.resolve()
        self._places = [(whole, _INSIDE), (whole.parent, f".{whole.name[:200]}{_INSIDE}")]
        self._made = [path for path in whole.parents if not path.exists()]
        self._done, self._thread = (
            threading.Event(),
            threading.Thread(target=self._beat, daemon=True),
        )

    def __enter__(self) -> Self:
        try:
            while not self._take():
                pass
        except OSError as error:
            raise InputError(
                f"cannot write to {self.folder}: {error.strerror}. Choose another --out."
            ) from None
        self._thread.start()
        return self

    def __exit__(self, *failure: object) -> None:
        self._done.set()
        self._thread.join()
        with suppress(OSError):
            if self._is_held():
                self._path.unlink()
            for parent in self._made:
                parent.rmdir()

    def check(self) -> None:
        """Before each write that counts, since a job that was suspended looks dead from afar."""
        if not self._is_held():
            raise RunError(
                f"this job has lost its lock on {self.folder}, which another job may have taken, "
                "and so it ends. Run one job at a time with each --out."
            )

    def _is_held(self) -> bool:
        return _read(self._path)[1].items() >= self._holder.items()

    def _take(self) -> bool:
        found: dict[Path, int] = {}
        for place, stem in self._places:
            with suppress(OSError):
                names = (re.fullmatch(re.escape(stem) + r"(\d+)", n) for n in os.listdir(place))
                found |= {place / name[0]: int(name[1]) for name in names if name}
        for path in found:
            self._refuse_if_alive(path)
        place, stem = self._places[not self.folder.is_dir()]
        place.mkdir(parents=True, exist_ok=True)
        self._path = place / f"{stem}{max(found.values(), default=0) + 1}"
        try:
            self._write("xb", 0)
        except FileExistsError:
            return False
        for path in found:
            path.unlink(missing_ok=True)
        return True

    def _refuse_if_alive(self, path: Path) -> None:
        own, (first, other) = self._holder, _read(path)
        for beat in range(DEAD_AFTER_BEATS):
            is_here = "machine" in own and other.get("machine") == own["machine"]
            is_gone = is_here and getattr(process(other["pid"]), "born", None) != other["born"]
            is_requeued = "job" in own and other.get("job") == own["job"]
            if not path.exists() or is_gone or (is_requeued and other["turn"] != own["turn"]):
                return
            if (is_here and beat >= EXITING_BEATS) or (other and _read(path)[0] != first):
                job = f", SLURM job {other['job']}" if "job" in other else ""
                raise InputError(
                    f"{self.folder} is in use by another job (process {other['pid']} on "
                    f"{other['host']}{job}). Wait for it to end, or choose another --out."
                )
            time.sleep(BEAT_SECONDS)
            other = other or _read(path)[1]

    def _write(self, mode: str, beat: int) -> None:
        # Closing it sends it to an NFS server, and opening it fetches it from there.
        with open(self._path, mode) as file:
            file.write(json.dumps(self._holder | {"beat": beat}).encode())

    def _beat(self) -> None:
        beat = 0
        while not self._done.wait(BEAT_SECONDS):
            beat += 1
            with suppress(OSError):
                if self._is_held():
                    self._write("r+b", beat)


def _read(path: Path) -> tuple[bytes, dict[str, Any]]:
    text = b""
    with suppress(OSError, ValueError):
        holder = json.loads(text := path.read_bytes())
        if isinstance(holder, dict) and holder.keys() >= {"host", "pid"}:
            return text, {"born": None, "turn": None} | holder
    return text, {}
