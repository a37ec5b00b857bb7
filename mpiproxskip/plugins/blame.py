"""Turning whatever a plug-in raises into one message with its file and line."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import EXPECTED, InputError
from .base import Plugin, is_ours

LOADED: set[str] = set()  # the modules that were loaded as plug-ins


class PluginError(InputError):
    """Its message begins with a place in the plug-in."""


def demand(condition: object, place: str, message: str) -> None:
    if not condition:
        raise PluginError(f"{place}: {message}")


@contextmanager
def blaming() -> Iterator[None]:
    """Exceptions that passed through no plug-in are left as they are."""
    try:
        yield
    except (PluginError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        if place := _place(error):
            raise PluginError(f"{place}: {in_words(error)}") from error
        raise


def in_words(error: BaseException) -> str:
    if isinstance(error, EXPECTED):
        return str(error)
    text = error.msg if isinstance(error, SyntaxError) else " ".join(str(error).split())
    return f"{type(error).__name__}{': ' * bool(text)}{text.rstrip('.')}. Correct the plug-in."


def _place(error: BaseException) -> str | None:
    """The last line that a plug-in's own file ran."""
    files, place = set(), None
    for frame, line in traceback.walk_tb(error.__traceback__):
        module, file = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
        is_method = isinstance(frame.f_locals.get("self"), Plugin) and not is_ours(module)
        if is_method or module in LOADED:
            files.add(file)
        if file in files:
            place = f"{file}:{line}"
    return place
