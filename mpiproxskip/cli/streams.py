"""Reading arguments and printing under any locale."""

import codecs
import io
import os
import sys
import unicodedata

_SPELLED = {"²": "^2", "−": "-", "━": "=", "╸": "=", "╺": "-"}


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    if unicodedata.category(sign) == "Cs":  # a byte of an argument that the locale could not read
        return sign.encode("ascii", "surrogateescape"), error.start + 1
    return _SPELLED.get(sign) or sign.encode("ascii", "backslashreplace"), error.start + 1


def prepare_streams() -> None:
    codecs.register_error("spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell-out")


def as_typed(argument: str) -> str:
    """Job scripts are saved as UTF-8, whatever locale they then run under."""
    try:
        return os.fsencode(argument).decode()
    except UnicodeError:
        return argument
