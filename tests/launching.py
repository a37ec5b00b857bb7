"""Real ranks for the tests. The pytest process itself never starts MPI."""

import contextlib
import io
import json
import os
import pickle
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from mpiproxskip.parallel import runtime
from mpiproxskip.parallel.launcher import launch_command

ROOT = Path(__file__).parents[1]
TIMEOUT = 300
PROGRAM = [sys.executable, "-m", "mpiproxskip"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def start(command, ranks=None, env=None, **more):
    command = [*(launch_command(ranks) if ranks else []), *map(str, command)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = os.environ | {name: str(value) for name, value in (env or {}).items()}
    return subprocess.Popen(command, text=True, env=env, **pipes | more)


def finish(job, timeout=TIMEOUT):
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        job.terminate()  # which lets a launcher end its ranks
        try:
            job.communicate(timeout=10)
        finally:
            job.kill()
        raise
    return Outcome(job.returncode, out, err)


def execute(command, ranks=None, timeout=TIMEOUT, **more):
    return finish(start(command, ranks, **more), timeout)


def cli(*arguments, **more):
    return execute([*PROGRAM, *arguments], **more)


def succeed(outcome):
    assert outcome.status == 0, outcome.out + outcome.err
    return outcome


def on_ranks(ranks, function, *arguments, via=()):
    """Call ``function(group, *arguments)`` on new ranks, and return every rank's result."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call").write_bytes(
            pickle.dumps((function.__module__, function.__name__, arguments))
        )
        succeed(execute([*via, sys.executable, "-m", __name__, folder], ranks, cwd=ROOT))
        return pickle.loads(Path(folder, "results").read_bytes())


def commands(ranks, *argument_lists):
    """Several command lines in one launch, which saves each its start-up."""
    return on_ranks(ranks, _run_commands, [list(map(str, words)) for words in argument_lists])[0]


def _run_commands(group, argument_lists):
    from mpiproxskip.cli.main import dispatch

    outcomes = []
    for arguments in argument_lists:
        sys.argv[1:] = arguments
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = dispatch()
        assert len(set(runtime.world().allgather(status))) == 1, "the ranks ended differently"
        outcomes.append(Outcome(status, out.getvalue(), err.getvalue()))
    return outcomes


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def assert_refused(outcome, *words, status=2):
    assert outcome.status == status, outcome
    assert outcome.err.count("error:") == 1 and "Traceback" not in outcome.err, outcome.err
    for word in words:
        assert word in outcome.err, outcome.err


if __name__ == "__main__":
    runtime.preset_one_thread()
    from mpiproxskip.parallel.failure import guarded

    folder = Path(sys.argv[1])
    with guarded(runtime.world()) as group:
        module, name, arguments = pickle.loads((folder / "call").read_bytes())
        results = runtime.world().gather(getattr(import_module(module), name)(group, *arguments))
        if group.is_root:
            (folder / "results").write_bytes(pickle.dumps(results))
