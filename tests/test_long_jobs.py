"""Signals, rival jobs, silent ranks and dead ones: on real ranks, with nothing lost."""

import json
import os
import resource
import signal
import socket

import pytest

from mpiproxskip.errors import InputError, RunError
from mpiproxskip.parallel import lock
from mpiproxskip.parallel.launcher import is_open_mpi

from .campaign import campaign
from .jobs import (
    assert_ends_like_an_uncut_run,
    linux_only,
    outcome_of,
    ranks_of,
    saved_iteration,
    start_and_await_a_checkpoint,
    wait_for,
)
from .launching import PROGRAM, assert_refused, cli, finish, start, succeed, summary
from .samples import libsvm, numbers, people, save, table

pytestmark = [pytest.mark.mpi, linux_only]


@pytest.fixture
def endless(tmp_path):
    data = save(tmp_path / "data", libsvm(*numbers(200)))
    return ["run", "--data", data, "--batch-size", 2, "--tol", 0]


@pytest.mark.slow
def test_a_signal_to_any_one_process_stops_all_with_a_checkpoint(tmp_path, endless):
    folder = tmp_path / "out"
    for number, rank in (
        (signal.SIGTERM, 1),
        (signal.SIGUSR1, 0),
        (signal.SIGINT, 1),
        (signal.SIGINT, None),
    ):
        job = start_and_await_a_checkpoint([*endless, "-n", 2], folder)
        os.kill(job.pid if rank is None else ranks_of(job)[rank], number)
        outcome = finish(job, 60)
        assert outcome.status == 75 and "--resume" in outcome.err, outcome
        assert (summary(folder)["status"], summary(folder)["iterations"]) == (
            "interrupted",
            saved_iteration(folder),
        )
    timed = cli(
        *endless, "--out", folder, "--resume", "--max-seconds", 2, "--iterations", 10**12, ranks=2
    )
    assert timed.status == 75
    assert_ends_like_an_uncut_run(endless, folder)


def test_a_failed_write_is_reported_and_keeps_the_last_checkpoint(tmp_path, endless):
    folder = tmp_path / "out"
    job = start_and_await_a_checkpoint([*endless, "-n", 2], folder)
    resource.prlimit(
        ranks_of(job)[1], resource.RLIMIT_FSIZE, (100, 100)
    )  # one rank's disk fills up
    assert_refused(finish(job, 60), "cannot write", "Free some space", status=1)
    assert_ends_like_an_uncut_run(endless, folder)


def holds_signals(pid):
    with open(f"/proc/{pid}/status") as file:
        masks = [int(line.split()[1], 16) for line in file if line.startswith(("SigBlk", "SigCgt"))]
    return any(mask >> (signal.SIGUSR1 - 1) & 1 for mask in masks)


@pytest.mark.parametrize(("number", "rank"), [(signal.SIGUSR1, None), (signal.SIGTERM, 1)])
def test_a_signal_before_the_first_step_leaves_the_folder_as_it_was(tmp_path, number, rank):
    old = save(tmp_path / "model.npz", "of an earlier run")
    job = start([*PROGRAM, "run", "-n", 2, "--out", tmp_path, "--overwrite"])
    wait_for(lambda: rank is None or rank in ranks_of(job), job)
    target = job.pid if rank is None else ranks_of(job)[rank]
    wait_for(lambda: holds_signals(target), job)
    os.kill(target, number)
    outcome = finish(job, 60)
    assert outcome.status == 75 and "before the first step" in outcome.err, outcome
    assert [*tmp_path.iterdir()] == [old] and old.read_text() == "of an earlier run"


def test_sigterm_to_the_launcher_is_explained(tmp_path, endless):
    job = start_and_await_a_checkpoint(endless, tmp_path / "out", ranks=2)
    first = saved_iteration(tmp_path / "out")
    wait_for(lambda: saved_iteration(tmp_path / "out") > first, job)
    job.terminate()
    outcome = finish(job, 60)
    assert "interrupted" in outcome.err and f"--resume --out {tmp_path}/out" in outcome.err, outcome
    assert ("SIGUSR1" in outcome.err) == is_open_mpi()


@pytest.mark.slow
def test_a_folder_in_use_is_refused_and_a_dead_job_s_is_not(tmp_path, endless):
    folder = tmp_path / "out"
    job = start_and_await_a_checkpoint([*endless, "-n", 2], folder)
    try:
        for words in ([*endless, "--overwrite"], ["compare"]):
            assert_refused(cli(*words, "--out", folder), "in use", f"process {ranks_of(job)[0]}")
    finally:
        os.kill(ranks_of(job)[0], signal.SIGKILL)
    assert_refused(finish(job, 60), "a rank was killed", "--resume --out", "--restarts", status=1)
    assert [*tmp_path.glob(".out.lock-*")]
    assert_ends_like_an_uncut_run(endless, folder)
    assert not [*tmp_path.rglob(".*")]


def test_a_lock_from_another_host_holds_only_while_it_is_renewed(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_holder", lambda: {"host": "far", "pid": os.getpid()})
        far = lock.FolderLock(tmp_path)
    with far:
        with pytest.raises(InputError, match="on far"), lock.FolderLock(tmp_path):
            pass
        far._done.set()  # as if it were suspended
        with lock.FolderLock(tmp_path) as own:
            own.check()
            with pytest.raises(RunError, match="lost its lock"):
                far.check()
    for left in ("", "[1", json.dumps({"host": "far", "pid": 1})):
        save(tmp_path / ".lock-7", left)
        with lock.FolderLock(tmp_path):
            assert [path.name for path in tmp_path.iterdir()] == [".lock-8"]


def test_a_requeued_job_takes_its_own_lock_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with lock.FolderLock(tmp_path) as earlier:
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        with lock.FolderLock(tmp_path), pytest.raises(RunError):
            earlier.check()


def test_a_stopped_rank_is_named(tmp_path, endless):
    job = start_and_await_a_checkpoint([*endless, "--stall-seconds", 2], tmp_path / "out", ranks=3)
    os.kill(ranks_of(job)[1], signal.SIGSTOP)
    assert_refused(finish(job, 60), f"rank 1 on {socket.gethostname()}", "--resume", status=1)


@pytest.mark.slow
def test_a_stopped_rank_does_not_outlast_the_time_limit(tmp_path, endless):
    words = [*endless, "--max-seconds", 8, "--neighbours-only"]
    job = start_and_await_a_checkpoint(words, tmp_path / "out", ranks=2)
    os.kill(ranks_of(job)[0], signal.SIGSTOP)
    assert_refused(finish(job, 90), "rank 0 on", "15 s", status=1)


SLOW = """
import time
from mpiproxskip import Problem

class Slow(Problem):
    name, smoothness = "slow", 1.0
    how: str = ""

    def start(self, rank, size, random):
        began = time.monotonic()
        while rank and self.how == "busy" and time.monotonic() < began + 4:
            pass
        if rank and self.how == "compiled":
            sum(range(4 * 10**8))  # in which no other thread runs
        time.sleep(60 * (rank and self.how == "hung"))
        return [1.0]

    def gradient(self, x):
        return x
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", ["busy", "compiled", "hung"])
def test_a_slow_rank_is_not_silent_and_a_hung_one_is(tmp_path, how):
    words = [
        "--plugin",
        save(tmp_path / "slow.py", SLOW),
        "--problem",
        "slow",
        "--set",
        f"how={how}",
    ]
    outcome = cli("run", *words, "--stall-seconds", 2, ranks=2, cwd=tmp_path)
    if how == "hung":
        assert_refused(outcome, "rank 1 on", "doing nothing", status=1)
    else:
        assert "converged" in succeed(outcome).out


@pytest.mark.slow
def test_restarts_outlive_a_kill_and_a_stall(tmp_path, endless):
    words = [*endless, "--step-size", 0.01, "--iterations", 3_000_000, "--comm-prob", 0.05, "-n", 2]
    safety = ["--restarts", 2, "--stall-seconds", 2, "--checkpoint-every", 0.02]
    job, reached = start([*PROGRAM, *words, *safety], cwd=tmp_path), 0
    wait_for(lambda: [*tmp_path.glob("runs/*/checkpoint")], job)
    (folder,), gone = tmp_path.glob("runs/[!.]*"), set()
    for number in (signal.SIGKILL, signal.SIGSTOP):
        wait_for(lambda: ranks_of(job).get(1, 0) not in {0, *gone}, job)
        reached = saved_iteration(folder)
        wait_for(lambda: saved_iteration(folder) > reached, job)  # noqa: B023
        gone.add(victim := ranks_of(job)[1])
        os.kill(victim, number)
    outcome = succeed(finish(job))
    assert outcome.out.count("resuming at") == 2 and "Restart 2 of 2" in outcome.err
    assert [*(tmp_path / "runs").iterdir()] == [folder]
    succeed(cli(*words, "--out", tmp_path / "whole"))
    assert outcome_of(folder) == outcome_of(tmp_path / "whole")


@pytest.mark.slow
def test_a_campaign_of_kills_signals_and_damage(tmp_path):
    tally = campaign(tmp_path, 20)
    assert {"SIGKILL", "damage"} <= {fault for fault, _ in tally}
    assert {0, 1, 75} <= {ending for _, ending in tally}


def test_only_a_death_is_restarted(tmp_path):
    assert_refused(cli("run", "--restarts", 1, cwd=tmp_path), "--restarts needs -n")
    assert_refused(cli("run", "--stall-seconds", 0, cwd=tmp_path), "above 0")
    outcome = cli("run", "-n", 1, "--restarts", 3, "--data", "./absent", cwd=tmp_path)
    assert_refused(outcome, "absent")
    assert "Restart" not in outcome.err and not [*tmp_path.iterdir()]


@pytest.mark.parametrize("encoding", ["ascii", pytest.param("latin-1", marks=pytest.mark.slow)])
def test_any_locale_can_print(tmp_path, encoding):
    env = {"LC_ALL": "C", "PYTHONUTF8": 0, "PYTHONCOERCECLOCALE": 0, "PYTHONIOENCODING": encoding}
    rows = [[*row[:2], "Łódź" if row[3] == "yes" else "東京"] for row in people()]
    data = save(tmp_path / "größe.csv", table(rows, ["Größe", "μ", "city"]))
    more = {"env": env, "cwd": tmp_path, "encoding": "utf-8", "errors": "replace"}
    fit = cli("run", "-n", 2, "--data", data, "--label", "Größe", "--loss", "squared", **more)
    assert ("R^2" in succeed(fit).out) == (encoding == "ascii") and "größe.csv" in fit.out
    succeed(cli("run", "--data", data, "--out", "ü", **more))
    predicted = succeed(cli("predict", "ü", "--data", data, **more)).out
    assert set(predicted.split()) == {"prediction", "Łódź", "東京"}
    assert_refused(cli("run", "--data", data, "--label", "ß", **more), "03bc")
