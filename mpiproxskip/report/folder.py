"""The run folder: its summary, trace, model and coefficients."""

import os
import platform
import re
import secrets
import shlex
import shutil
import sys
import time
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, files
from ..arrays import Array
from ..errors import InputError, require
from ..parallel.runtime import library
from ..solver.result import Result
from .coefficients import Coefficients
from .model import Model
from .tables import in_bytes, without_nan, write_csv

FORMAT_VERSION = 1
SUMMARY, TRACE, MODEL = "summary.json", "trace.csv", "model.npz"
COEFFICIENTS, CV_CURVE, SOLUTION = "coefficients.csv", "cv", "x.npy"


def fresh_name(*words: str) -> Path:
    label = re.sub(r"[^\w.]+", "-", "-".join(Path(word).name for word in words)).strip("-")
    return Path("runs", f"{time.strftime('%Y%m%d-%H%M%S')}-{label}-{secrets.token_hex(2)}")


def check_writable(folder: Path, needed_bytes: int = 0) -> None:
    """Find out now, without leaving a trace, that the results will have somewhere to go."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        require(existing.is_dir(), f"{existing} is a file, not a folder. Choose another --out.")
        probe = files.scratch_name(existing / "probe")
        try:
            probe.write_bytes(b"\0" * 4096)
        finally:
            if probe.exists():
                probe.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
    free = shutil.disk_usage(existing).free
    require(
        free >= needed_bytes,
        f"the disk of {folder} has {in_bytes(free)} free, and this run needs "
        f"{in_bytes(needed_bytes)}. Free some space, or choose another --out.",
    )


def versions() -> dict[str, str | None]:
    """Of what this process has loaded."""
    loaded = {name: sys.modules.get(name) for name in ("mpi4py", "numpy", "scipy", "numba")}
    return {
        "mpiproxskip": __version__,
        "python": platform.python_version(),
        "mpi": library() if "mpi4py.MPI" in sys.modules else None,
        **{name: module.__version__ if module else None for name, module in loaded.items()},
    }


def summary_of(result: Result, **sections: Any) -> dict[str, Any]:
    summary = {field.name: getattr(result, field.name) for field in fields(result)}
    del summary["x"], summary["trace"]
    ranks = summary.pop("ranks")
    origin = {"command": shlex.join(["mpiproxskip", *sys.argv[1:]]), "versions": versions()}
    return {"format_version": FORMAT_VERSION, **summary, **sections, **origin, "ranks": ranks}


def write_run(
    folder: Path,
    summary: dict[str, Any],
    trace: dict[str, Array],
    fit: tuple[Model, Coefficients] | None = None,
    solution: Array | None = None,
) -> None:
    """A new folder appears whole. In an old one, the summary goes first and returns last."""
    exists = folder.exists()
    stage = files.scratch_name(folder / "run" if exists else folder)
    try:
        with files.writing(folder):
            stage.mkdir(parents=True)
            files.write_json(stage / SUMMARY, without_nan(summary))
            columns = [column.tolist() for column in trace.values()]
            write_csv(stage / TRACE, list(trace), zip(*columns, strict=True))
            if solution is not None:
                with files.replacing(stage / SOLUTION) as file:
                    np.save(file, solution)
            if fit:
                model, coefficients = fit
                model.save(stage / MODEL)
                write_csv(stage / COEFFICIENTS, coefficients.header, coefficients.rows())
            if "cv" in summary:
                from .figures import cv_figure, save

                save(cv_figure(summary["cv"], summary["parameters"]["loss"]), stage / CV_CURVE)
            if exists:
                curves = f"{CV_CURVE}.png", f"{CV_CURVE}.pdf"
                for name in (SUMMARY, MODEL, COEFFICIENTS, SOLUTION, *curves):
                    (folder / name).unlink(missing_ok=True)
                for path in sorted(stage.iterdir(), key=lambda path: path.name == SUMMARY):
                    os.replace(path, folder / path.name)
            else:
                stage.rename(folder)
            files.sync_folder(folder if exists else folder.parent)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@dataclass(frozen=True)
class SavedRun:
    folder: Path
    summary: dict[str, Any]

    @classmethod
    def open(cls, folder: Path) -> "SavedRun":
        path = folder / SUMMARY
        require(path.is_file(), f"{folder} has no {SUMMARY}. Give the folder that a run wrote.")
        summary = files.read_json(path)
        found = summary.get("format_version") if isinstance(summary, dict) else None
        files.check_format(path, found, FORMAT_VERSION)
        return cls(folder, summary)

    def trace(self) -> dict[str, Array]:
        path = self.folder / TRACE
        try:
            header, *rows = path.read_text().splitlines()
            columns = np.loadtxt(rows, delimiter=",", ndmin=2).T
            return dict(zip(header.split(","), columns, strict=True))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}. Restore it from a copy.") from None

    def model(self) -> Model:
        require(
            self.summary["status"] != "diverged",
            f"the run in {self.folder} diverged and left no model. Repeat it with smaller steps.",
        )
        require(
            "problem" not in self.summary.get("identity", {}).get("options", {}),
            f"the run in {self.folder} solved a --problem, and has no model. Read its {SOLUTION}.",
        )
        require(
            self.summary["status"] != "interrupted" or (self.folder / MODEL).exists(),
            f"the run in {self.folder} was interrupted before it had a model. Add --resume to it.",
        )
        return Model.load(self.folder / MODEL)
