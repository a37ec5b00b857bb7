"""Watching a job while it runs, and comparing how two have ended."""

import json
import time
from pathlib import Path

import numpy as np
import pytest

from mpiproxskip.parallel.processes import descendants
from mpiproxskip.report.folder import SavedRun

from .launching import PROGRAM, commands, finish, start, succeed, summary

linux_only = pytest.mark.skipif(
    not Path("/proc/self/stat").exists(), reason="finds ranks through /proc"
)


def ranks_of(job):
    """Their process ids, by rank."""
    return {each.rank: each.pid for each in descendants(job.pid) if each.rank is not None}


def outcome_of(folder):
    model, about = np.load(folder / "model.npz"), summary(folder)
    # Less the seconds, and the totals that count a repeated set-up again.
    columns = SavedRun.open(folder).trace()
    trace = np.array(
        [c for n, c in columns.items() if n not in ("seconds", "collectives", "total_bytes")]
    )
    return (
        model["coef"].tobytes(),
        model["intercept"].tobytes(),
        trace.tobytes(),
        about["status"],
        about["bytes"]["gossip"],
    )


def saved_iteration(folder):
    try:
        return json.loads((folder / "checkpoint" / "manifest.json").read_text())["iteration"]
    except (OSError, ValueError, KeyError):
        return -1


def wait_for(condition, job, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if job.poll() is not None or time.monotonic() > deadline:
            job.terminate()
            pytest.fail(f"the job ended or stalled: {finish(job)}")
        time.sleep(0.0002)


def start_and_await_a_checkpoint(run, folder, ranks=None):
    before = saved_iteration(folder)
    job = start(
        [
            *PROGRAM,
            *run,
            "--out",
            folder,
            "--resume",
            "--checkpoint-every",
            0.02,
            "--iterations",
            10**12,
        ],
        ranks,
    )
    wait_for(lambda: saved_iteration(folder) > before, job)
    return job


def assert_ends_like_an_uncut_run(run, folder):
    last = [*run, "--iterations", saved_iteration(folder) + 1000]
    resumed, _ = map(
        succeed,
        commands(
            2, [*last, "--out", folder, "--resume"], [*last, "--out", folder.with_name("whole")]
        ),
    )
    assert "resuming at" in resumed.out
    assert outcome_of(folder) == outcome_of(folder.with_name("whole"))
