"""What can be told from a plug-in's code without running it."""

import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

from .base import is_built_in, is_ours
from .loading import FILE_PREFIX


def fingerprint(kinds: Iterable[type]) -> str | None:
    """It changes with the source of those that are not built in."""
    parts = [_digest(kind) for kind in kinds if not is_built_in(kind)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16] if parts else None


@cache  # an edit while the job runs changes nothing in it
def _digest(kind: type) -> bytes:
    """Of its file, and of the modules that were imported from beside it or from its package."""
    homes = {base.__module__ for base in kind.__mro__[:-1] if not is_built_in(base)}
    files = {name: _file(module) for name, module in list(sys.modules.items())}
    roots = [file.parent for home in homes if (file := files.get(home)) and not _installed(file)]

    def matters(name: str, file: Path) -> bool:
        if name.partition(".")[0] in {home.partition(".")[0] for home in homes}:
            return True
        is_other = is_ours(name) or name == "__main__" or name.startswith(FILE_PREFIX)
        return not (is_other or _installed(file)) and any(map(file.is_relative_to, roots))

    texts = [file.read_bytes() for name, file in files.items() if file and matters(name, file)]
    return b"".join(sorted(hashlib.sha256(text).digest() for text in texts))


def _file(module: Any) -> Path | None:
    name = vars(module).get("__file__") if inspect.ismodule(module) else None
    return Path(name).resolve() if name and Path(name).is_file() else None


def _installed(file: Path) -> bool:
    library = Path(inspect.__file__).resolve().parent
    return bool({"site-packages", "dist-packages"} & {*file.parts}) or file.is_relative_to(library)


def mentions(kind: type) -> frozenset[str]:
    """The names in its own functions, and in the helpers that those use."""
    own = [base for base in kind.__mro__[:-1] if not is_built_in(base) or "name" in vars(base)]
    names, seen, waiting = set[str](), set(), [each for base in own for each in _functions(base)]
    while waiting:
        if (function := waiting.pop()) in seen:
            continue
        seen.add(function)
        used = set(_names(function.__code__))
        names |= used
        things = [function.__globals__.get(name) for name in used]
        things += [vars(each).get(n) for each in things if inspect.ismodule(each) for n in used]
        things += [getattr(cell, "cell_contents", None) for cell in function.__closure__ or ()]
        waiting += [
            each for thing in things for each in _functions(thing) if _is_helper(each, kind)
        ]
    return frozenset(names)


def _is_helper(function: Any, kind: type) -> bool:
    package = str(function.__module__).partition(".")[0]
    is_library = _installed(Path(function.__code__.co_filename).resolve())
    return not is_ours(package) and (package == kind.__module__.partition(".")[0] or not is_library)


def _functions(thing: Any) -> list[Any]:
    members = vars(thing).values() if inspect.isclass(thing) else [thing]
    bare = [
        each.__func__ if type(each) in (staticmethod, classmethod) else each for each in members
    ]
    return [inspect.unwrap(each) for each in bare if inspect.isfunction(each)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
