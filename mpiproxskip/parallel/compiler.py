"""Compiling kernels once per machine."""

import fcntl
import hashlib
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import gettempdir
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

from ..files import cache_home
from .effort import set_aside

F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and counts no references. Without the GIL,
# other threads can vouch for a rank while it computes.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Kernels cannot run as plain Python, so NUMBA_DISABLE_JIT is left to the user's own code."""
    settings["DISABLE_JIT"] = False
    previous = {name: getattr(numba.config, name) for name in settings}
    vars(numba.config).update(settings)
    try:
        yield
    finally:
        vars(numba.config).update(previous)


def _jit(function: F, *liberties: str) -> F:
    with _configured():
        return cast(F, numba.njit(function, fastmath=set(liberties), forceinline=True, **_OPTIONS))


def kernel(function: F) -> F:
    """Compile ``function``, keeping the order of its arithmetic."""
    return _jit(function, "contract")


def summing_kernel(function: F) -> F:
    """Compile ``function``, reordering sums so that they vectorise."""
    return _jit(function, "contract", "reassoc", "nsz")


def machine_code(function: F, *examples: Any) -> F:
    """The kernel's entry point for arguments like ``examples``.

    It skips Numba's type dispatch, which costs more than a round does, so callers must keep to
    the examples' types.
    """
    return cast(F, _compile(function, tuple(numba.typeof(example) for example in examples)))


@cache
def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    with set_aside(), _configured(CACHE_DIR=str((folder := cache_folder()) or "")):
        if folder is None or signature in dispatcher.overloads:
            return dispatcher.compile(signature)
        if not dispatcher.signatures:
            dispatcher.enable_caching()
        with _locked(folder, fcntl.LOCK_SH):
            if loaded := _load(dispatcher, signature):
                return loaded
        # The first rank to get here compiles. The others sleep on the lock, and find its work.
        with _locked(folder, fcntl.LOCK_EX):
            return _load(dispatcher, signature) or _build(dispatcher, signature, folder)


def _load(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """Numba's own way into its cache first imports its whole compiler, for a third of a second."""
    with suppress(Exception), global_compiler_lock:
        if loaded := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
            dispatcher.add_overload(loaded)
            return loaded.entry_point
    return None


def _build(dispatcher: Any, signature: tuple[Any, ...], folder: Path) -> Any:
    with suppress(Exception):  # unpickling a damaged file can raise anything
        return dispatcher.compile(signature)
    with suppress(OSError):  # a full disk costs the cache, not the run
        for path in folder.rglob(f"*.{dispatcher.__name__}-*.nb?"):
            path.unlink()
        dispatcher.compile(signature)
    return dispatcher.compile(signature)


@contextmanager
def _locked(folder: Path, mode: int) -> Iterator[None]:
    with open(folder / "lock", "a+") as lock:
        fcntl.flock(lock, mode)
        yield


@cache
def cache_folder() -> Path | None:
    # Numba notices a change only in a kernel's own file, not in those it calls: name the folder
    # after them all. The host's name keeps machines that share a home apart.
    package = Path(__file__).parents[1]
    version = hashlib.sha256(os.fsencode(f"{package} {numba.__version__} {sys.version}"))
    kernels = [*package.glob("*/kernels/*.py"), *package.glob("algorithms/*.py")]
    kernels.append(package / "problems" / "losses.py")
    for source in [Path(__file__), *sorted(kernels)]:
        version.update(source.read_bytes())
    homes: list[str | Path | None] = [os.environ.get("NUMBA_CACHE_DIR"), cache_home(), gettempdir()]
    for home in filter(None, homes):
        private = Path(home, f"mpiproxskip-{os.geteuid()}")
        folder = private / f"{socket.gethostname()}-{version.hexdigest()[:16]}"
        try:
            private.mkdir(mode=0o700, parents=True, exist_ok=True)
            if private.stat().st_uid != os.geteuid():
                continue  # never run code from a folder that someone else made
            folder.mkdir(exist_ok=True)
            with _locked(folder, fcntl.LOCK_SH):
                return folder
        except OSError:
            continue
    return None
