"""Whether this rank's output ends up on a terminal."""

import os
import shutil
import sys

from .environment import launch
from .notes import TERMINAL_WIDTH
from .processes import launcher_above


def terminal_width() -> int:
    """In columns, or 0 for a log."""
    if TERMINAL_WIDTH in os.environ:
        return int(os.environ[TERMINAL_WIDTH])
    if launch() is None:
        return shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
    # A rank's own stdout says nothing: Open MPI always gives it a terminal, and MPICH never.
    if not (launcher := launcher_above()):
        return 0
    try:
        output = os.readlink(f"/proc/{launcher.pid}/fd/1")
        if not output.startswith(("/dev/pts/", "/dev/tty")):
            return 0
        descriptor = os.open(output, os.O_WRONLY | os.O_NOCTTY)
        try:
            return os.get_terminal_size(descriptor).columns or 80
        finally:
            os.close(descriptor)
    except OSError:
        return 0
