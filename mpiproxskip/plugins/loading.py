"""Loading plug-ins from files and entry points, and finding a class by its name."""

import re
import sys
import zlib
from collections.abc import Sequence
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from ..errors import InputError, require
from .base import DEFINED, Plugin, is_built_in
from .blame import LOADED, PluginError, blaming, demand, in_words

P = TypeVar("P", bound=Plugin)
ENTRY_POINTS = "mpiproxskip.plugins"
FILE_PREFIX = "mpiproxskip_plugin_"  # of the modules that files become


def load_files(paths: Sequence[Path]) -> None:
    """In place of any that an earlier command of this process loaded. Local."""
    for key in [key for key in DEFINED if key[0].startswith(FILE_PREFIX)]:
        del DEFINED[key]
    for path in {path.resolve(): path for path in paths}.values():
        _execute(path)
    if paths:
        _check_names()


def _execute(path: Path) -> None:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read --plugin {path}: {error.strerror}. Give a Python file that every rank "
            "can read."
        ) from None
    module = ModuleType(f"{FILE_PREFIX}{zlib.crc32(bytes(path.resolve())):08x}")
    module.__file__, before = str(path), len(DEFINED)
    sys.modules[module.__name__] = module
    LOADED.add(module.__name__)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # last, so that a neighbouring file hides no library
    try:  # never from cached bytecode, which can miss an edit within the same second
        code = SourceFileLoader.source_to_code(SourceFileLoader("", ""), source, str(path))
    except (SyntaxError, ValueError) as error:
        line = getattr(error, "lineno", None) or 1
        raise PluginError(f"{path}:{line}: {in_words(error)}") from None
    with blaming():
        exec(code, vars(module))
    demand(
        len(DEFINED) > before or any(map(_is_named, vars(module).values())),
        f"{path}:1",
        'it defines no Method, Compressor or Problem with a name. Add name = "..." to the class.',
    )


def _is_named(thing: object) -> bool:
    return any(thing is kind and not is_built_in(kind) for kind in DEFINED.values())


@cache
def _load_entry_points() -> None:
    """Only once a name is missing, since every rank would pay for the search."""
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS):
        LOADED.add(entry.module)
        try:
            with blaming():
                entry.load()
        except (ImportError, AttributeError, SyntaxError) as error:
            place = f"{error.filename}:{error.lineno}" if isinstance(error, SyntaxError) else None
            raise PluginError(f"{place or entry.value}: {in_words(error)}") from error


def _check_names() -> None:
    taken: dict[tuple[type, str], type[Plugin]] = {}
    for kind in DEFINED.values():
        demand(
            isinstance(kind.name, str) and re.fullmatch(r"[\w.+-]+", kind.name),
            kind._place,
            f"the name {kind.name!r} must be one word of letters, digits and hyphens.",
        )
        role = next(base for base in kind.__mro__ if Plugin in base.__bases__)
        first = taken.setdefault((role, kind.name), kind)
        owner = "mpiproxskip" if first is kind or is_built_in(first) else first._place
        demand(
            first is kind and kind.name != "all",
            kind._place,
            f"the name {kind.name!r} is taken by {owner}. Choose another.",
        )


def known(role: type[P], installed: bool = False) -> dict[str, type[P]]:
    if installed:
        _load_entry_points()
        _check_names()
    kinds = [kind for kind in DEFINED.values() if issubclass(kind, role)]
    return {kind.name: kind for kind in kinds} | {k.name: k for k in kinds if is_built_in(k)}


def named(role: type[P], flag: str, name: str) -> type[P]:
    kinds = known(role)
    if name not in kinds:
        kinds = known(role, installed=True)
    require(
        name in kinds,
        f"{flag} must be one of {', '.join(kinds)}, not {name!r}. --plugin adds your own.",
    )
    return kinds[name]
