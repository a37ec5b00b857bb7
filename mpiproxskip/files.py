"""Writing files so that a crash leaves the old content or the new, never a mixture."""

import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .arrays import Array
from .errors import InputError, RunError


def user_path(text: str) -> Path:
    """With a leading ~ expanded. Unlike pathlib's, it keeps one that stands for no home."""
    return Path(os.path.expanduser(text))


def cache_home() -> Path | None:
    """None for a user without a home folder, as in many containers."""
    folder = user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return None if str(folder).startswith("~") else folder


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk or a forbidden folder as such."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or choose "
            "another --out."
        ) from None


def scratch_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def is_scratch(path: Path) -> bool:
    return bool(re.fullmatch(r"\..+\.[0-9a-f]{8}\.part", path.name))


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        pass  # some network file systems cannot sync a folder
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of ``path`` once it is whole and on disk."""
    scratch = scratch_name(path)
    try:
        with open(scratch, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
        sync_folder(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}. Restore it from a copy.") from None


def read_arrays(path: Path) -> dict[str, Array]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(f"cannot read {path}: {error}. Restore it from a copy.") from None


def check_format(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int):
        raise InputError(f"{path} has no format version, so mpiproxskip did not write it.")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}. "
            "Upgrade mpiproxskip."
        )
