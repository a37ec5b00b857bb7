"""Making the most of the half second that Open MPI's mpiexec leaves its ranks when told to end.

It sends SIGCONT, SIGTERM and SIGKILL a quarter of a second apart, and drops all further output.
"""

import os
import signal
import threading
import time
from contextlib import suppress

from . import notes
from .processes import descendants, launcher_above
from .signals import StopRequest


def prepare_for_mpiexec(request: StopRequest) -> None:
    if "OMPI_COMM_WORLD_RANK" not in os.environ:
        return
    signal.signal(signal.SIGCONT, lambda *_: setattr(request, "warned_at", time.monotonic()))
    if os.environ["OMPI_COMM_WORLD_RANK"] == "0" and not notes.is_supervised():
        # A thread hears of a signal at once, even while the main one is in compiled code.
        heard, told = os.pipe()
        os.set_blocking(told, False)
        signal.set_wakeup_fd(told, warn_on_full_buffer=False)
        threading.Thread(target=_say_farewell, args=(heard, request), daemon=True).start()


def _say_farewell(heard: int, request: StopRequest) -> None:
    last = b""
    while (last := last[-1:] + os.read(heard, 1)) != bytes([signal.SIGCONT, signal.SIGTERM]):
        pass
    if not (launcher := launcher_above()):
        return
    ranks = {each.rank for each in descendants(launcher.pid)} - {None}
    if len(ranks) < int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0)):
        return  # one has failed, and that has been said
    word = (
        f"warning: interrupted, and mpiexec does not wait. {request.remedy}. To stop in good "
        "order, send it SIGUSR1.\n"
    )
    with suppress(OSError), open(f"/proc/{launcher.pid}/fd/2", "ab", buffering=0) as stream:
        stream.write(os.fsencode(word))
