"""``-n``: starting ranks, passing signals on, and starting them again if one dies."""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import RunError
from . import notes
from .launcher import launch_command
from .processes import descendants
from .signals import StopRequest
from .silence import Patience

TICK = 0.05
LISTENING_AFTER = 60.0  # seconds, for ranks whose notes cannot reach this machine


def run_job(
    ranks: int, arguments: Sequence[str], request: StopRequest, patience: Patience, restarts: int
) -> int:
    """Run ``mpiproxskip ARGUMENTS`` on new ranks, and return its exit status."""
    command = [*launch_command(ranks), sys.executable, "-m", "mpiproxskip", *arguments]
    signal.signal(signal.SIGINT, request.count)  # a second one must end the ranks too
    with tempfile.TemporaryDirectory() as name:
        for attempt in range(restarts + 1):
            job = _Attempt(command, Path(name), time.monotonic() - request.began)
            ending = job.follow(request, patience)
            if status := job.take(notes.STATUS):
                return int(status)
            is_said = job.take(notes.STALLED)
            if not (ending or is_said):
                return 0
            if request.signals or attempt == restarts:
                break
            sys.stderr.write(f"warning: a rank was lost. Restart {attempt + 1} of {restarts}.\n")
        if is_said:
            return RunError.exit_status
        cause = f"a rank was killed, or could not start (the launcher's status is {ending})"
        cause = "a second signal ended the job at once" if request.signals > 1 else cause
        more = "" if request.signals else f", or {'raise' if restarts else 'add'} --restarts"
        raise RunError(f"{cause}. {job.take(notes.REMEDY) or request.remedy}{more}.")


class _Attempt:
    def __init__(self, command: list[str], folder: Path, elapsed: float) -> None:
        self._folder, width = folder, shutil.get_terminal_size().columns * sys.stdout.isatty()
        self.take(notes.LISTENING)
        told = {notes.STATUS_FILE: folder / notes.STATUS, notes.TERMINAL_WIDTH: width}
        self._job = subprocess.Popen(
            command,
            env=os.environ
            | {name: str(v) for name, v in (told | {notes.ELAPSED: elapsed}).items()},
            stdin=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C would make the launcher kill the ranks
            preexec_fn=_end_with_parent,
        )
        self._stopped: dict[int, int] = {}  # seconds, for each process

    def take(self, note: str) -> str:
        with suppress(OSError):
            text = (self._folder / note).read_text("utf-8", "surrogateescape")
            (self._folder / note).unlink()
            return text
        return ""

    def follow(self, request: StopRequest, patience: Patience) -> int:
        """Returns the launcher's status."""
        job, passed_on, ticks = self._job, 0, 0
        while job.poll() is None:
            time.sleep(TICK)
            ticks += 1
            if request.signals > 1 and passed_on < 2:
                job.terminate()
                passed_on = 2
            elif request.signals and not passed_on and self._are_listening(ticks * TICK):
                job.send_signal(signal.SIGUSR1)  # which both launchers pass on
                passed_on = 1
            if not ticks % round(1 / TICK):
                self._end_stopped_ranks(patience)
        return job.returncode

    def _are_listening(self, seconds: float) -> bool:
        return seconds > LISTENING_AFTER or (self._folder / notes.LISTENING).exists()

    def _end_stopped_ranks(self, patience: Patience) -> None:
        """While MPI starts or ends, the ranks cannot watch each other."""
        found = [each for each in descendants(self._job.pid) if each.is_stopped]
        self._stopped = {each.pid: self._stopped.get(each.pid, 0) + 1 for each in found}
        overdue = [each for each in found if self._stopped[each.pid] > patience.at_the_latest]
        if overdue and not any((self._folder / n).exists() for n in (notes.STALLED, notes.STATUS)):
            complaint = patience.complaint(overdue[0].rank, socket.gethostname(), "is stopped")
            sys.stderr.write(f"error: {complaint}\n")
            (self._folder / notes.STALLED).write_text("yes")
        for each in overdue:
            with suppress(ProcessLookupError):
                os.kill(each.pid, signal.SIGKILL)


def _end_with_parent() -> None:
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGTERM)
