"""Compiling kernels once per machine."""

import fcntl
import hashlib
import os
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and counts no references.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile ``function``, keeping the order of its arithmetic."""
    return cast(F, numba.njit(function, fastmath={"contract"}, forceinline=True, **_OPTIONS))


def summing_kernel(function: F) -> F:
    """Compile ``function``, reordering sums so that they vectorise."""
    flags = {"contract", "reassoc", "nsz"}
    return cast(F, numba.njit(function, fastmath=flags, forceinline=True, **_OPTIONS))


def machine_code(function: F, *examples: Any) -> F:
    """The kernel's entry point for arguments like ``examples``.

    It skips Numba's type dispatch, which costs more than a round does, so callers must keep to
    the examples' types.
    """
    return cast(F, _compile(function, tuple(numba.typeof(example) for example in examples)))


@cache
def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    folder = _cache_folder()
    if folder is None:
        return dispatcher.compile(signature)
    if not dispatcher.signatures:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = previous
    digest = hashlib.sha256(repr(signature).encode()).hexdigest()[:12]
    ready = folder / f"{dispatcher.__name__}-{digest}.ready"
    # The first rank to get here compiles. The others sleep on the lock, then load side by side.
    with _locked(folder, fcntl.LOCK_EX):
        if not ready.exists():
            try:
                dispatcher.compile(signature)
                ready.touch()
            except OSError:
                pass  # a full disk costs the cache, not the run
    with _locked(folder, fcntl.LOCK_SH):
        return _load(dispatcher, signature) or dispatcher.compile(signature)


def _load(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """Numba's own way into its cache first imports its whole compiler, for a third of a second."""
    if signature in dispatcher.overloads:
        return None
    with suppress(AttributeError, OSError), global_compiler_lock:
        if loaded := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
            dispatcher.add_overload(loaded)
            return loaded.entry_point
    return None


@contextmanager
def _locked(folder: Path, mode: int) -> Iterator[None]:
    with open(folder / "lock", "a+") as lock:
        fcntl.flock(lock, mode)
        yield


@cache
def _cache_folder() -> Path | None:
    # Numba notices a change only in a kernel's own file, not in those it calls: name the folder
    # after them all. The host's name keeps machines that share a home apart.
    package = Path(__file__).parents[1]
    version = hashlib.sha256(f"{package} {numba.__version__} {sys.version}".encode())
    kernels = [*package.glob("*/kernels/*.py"), *package.glob("algorithms/*.py")]
    for source in [Path(__file__), *sorted(kernels)]:
        version.update(source.read_bytes())
    homes = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        tempfile.gettempdir(),
    )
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
