"""The entry point. It imports next to nothing, so that signals are held from the first moment."""

import gc
import io
import sys

from ..parallel import signals


def dispatch() -> int:
    """Carry out the command line, and return its exit status."""
    from .commands import carry_out

    return carry_out()


def main() -> None:
    signals.hold()
    gc.set_threshold(100_000)  # imports make many objects and no garbage

    from ..parallel.environment import is_first_task
    from ..parallel.notes import hand_over_status
    from ..parallel.runtime import preset_one_thread
    from .streams import prepare_streams

    preset_one_thread()
    prepare_streams()
    if not is_first_task():
        sys.stdout = io.StringIO()
    status = dispatch()
    signals.ignore()  # the work is done, and Python would restore their defaults on its way out
    gc.freeze()  # nor is there any need to look for garbage then
    sys.exit(hand_over_status(status))
