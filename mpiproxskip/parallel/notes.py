"""What ranks leave in files for whoever started them: ``-n``, or a job script.

A launcher that sees one rank fail kills the others, and reports their signal instead. So the status
goes by file, and a job that ends without one has lost a rank.
"""

import os
from contextlib import suppress
from pathlib import Path

from .environment import is_first_task
from .runtime import is_started

STATUS_FILE, TERMINAL_WIDTH = "MPIPROXSKIP_STATUS_FILE", "MPIPROXSKIP_TERMINAL_WIDTH"
ELAPSED = "MPIPROXSKIP_ELAPSED"  # seconds since the command was given; only -n sets it
# Beside the status file.
STATUS, LISTENING, STALLED, FOLDER, REMEDY = "status", "listening", "stalled", "folder", "remedy"


def is_supervised() -> bool:
    return ELAPSED in os.environ


def leave(note: str, text: object = "yes") -> bool:
    """Whether anyone will read it."""
    with suppress(KeyError, OSError):
        path = Path(os.environ[STATUS_FILE])
        if note == STATUS or is_supervised():
            path = path if note == STATUS else path.with_name(note)
            path.write_text(str(text), "utf-8", "surrogateescape")
            return True
    return False


def earlier_folder() -> Path | None:
    """That of the attempt which this one repeats, if it got so far."""
    with suppress(KeyError, OSError):
        path = Path(os.environ[STATUS_FILE]).with_name(FOLDER)
        if is_supervised() and (text := path.read_text("utf-8", "surrogateescape")):
            return Path(text)
    return None


def hand_over_status(status: int) -> int:
    """The status to exit with."""
    if STATUS_FILE not in os.environ or (is_first_task() and not leave(STATUS, status)):
        return status
    # Before MPI starts, one host may fail alone, and then the others must not wait for it.
    return 0 if is_started() or is_supervised() else status
