"""The job scripts, submitted to a real one-node SLURM."""

import csv
import os
import re
import shlex
import shutil
import signal
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import pytest

from mpiproxskip.parallel.runtime import srun_plugin

from .jobs import outcome_of, saved_iteration
from .launching import PROGRAM, ROOT, assert_refused, execute, succeed, summary
from .samples import libsvm, numbers, save

pytestmark = [pytest.mark.mpi, pytest.mark.slurm]


@pytest.fixture(scope="module")
def slurm():
    """Runs a command as a user of the cluster."""
    give_up = pytest.fail if os.environ.get("MPIPROXSKIP_REQUIRE_SLURM") else pytest.skip
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))):
        give_up("a private SLURM needs root, slurm-wlm, munge and libpmix-dev")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("SBATCH_", "SLURM_"))]:
            patch.delenv(name)
        script = ROOT / "slurm" / "private-cluster.sh"
        started = execute([script, "start", folder])
        if started.status:
            give_up(f"SLURM did not start: {started.err}")
        # The cluster claims more cores than there are, so Open MPI must be told to share them.
        site = {
            "SLURM_CONF": Path(folder, "slurm.conf"),
            "VENV": sys.prefix,
            "OMPI_MCA_mpi_yield_when_idle": 1,
        }
        try:
            if srun_plugin() not in "".join(execute(["srun", "--mpi=list"], env=site)[1:]):
                give_up(f"this SLURM has no {srun_plugin()} plugin")
            yield lambda *words, **env: execute(words, env=site | env, cwd=ROOT)
        finally:
            succeed(execute([script, "stop", folder]))


def submit(slurm, tmp_path, *words, **env):
    outcome = slurm("sbatch", "--parsable", f"--output={tmp_path}/log", *words, **env)
    return succeed(outcome).out.strip()


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def log_when_done(slurm, tmp_path, job):
    state, log = ended(slurm, job), (tmp_path / "log").read_text()
    assert "JobState=COMPLETED" in state, log
    return log


@pytest.mark.slow
def test_one_run(slurm, tmp_path):
    modules = {"MODULES": "gcc mpi/5", "BASH_FUNC_module%%": '() { echo "module $*"; }'}
    job = submit(
        slurm,
        tmp_path,
        "slurm/run.sbatch",
        "--out",
        tmp_path / "run",
        **modules,
        SBATCH_PARTITION="private",
    )
    log = log_when_done(slurm, tmp_path, job)
    assert "module load gcc mpi/5" in log and "\x1b" not in log
    assert (summary(tmp_path / "run")["status"], summary(tmp_path / "run")["network"]["nodes"]) == (
        "converged",
        4,
    )


@pytest.mark.slow
def test_tasks_without_an_mpi_plugin_are_refused(slurm, tmp_path):
    outcome = slurm("srun", "--mpi=none", "-n", 4, *PROGRAM, "run", "--out", tmp_path / "run")
    own = re.sub(r"(?m)^srun: .*$", "", outcome.err)
    assert_refused(outcome._replace(err=own), f"srun --mpi={srun_plugin()}")
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_job_that_is_signalled_and_then_loses_a_rank_ends_with_the_same_bits(slurm, tmp_path):
    data, cut = save(tmp_path / "data", libsvm(*numbers(200))), tmp_path / "cut"
    words = ["--data", data, "--batch-size", 4, "--step-size", 0.01, "--comm-prob", 0.01]
    words += ["--tol", 0, "--iterations", 3_000_000, "--ranks-per-host", 2]
    script = ["slurm/requeue.sbatch", *words, "--checkpoint-every", 0.05]
    job = submit(slurm, tmp_path, *script, "--out", cut)
    until(lambda: saved_iteration(cut) > 0)
    succeed(slurm("scancel", "--signal=USR1", job))
    until(lambda: "resuming at" in (tmp_path / "log").read_text())
    listed = re.findall(r"(?m)^(\d+) +\d+ +\d+ +2 ", slurm("scontrol", "listpids", job).out)
    os.kill(int(*listed), signal.SIGKILL)
    log = log_when_done(slurm, tmp_path, job)
    assert "Restarts=1" in slurm("scontrol", "show", "job", job).out and "Restart 1 of 3" in log
    assert log.count("resuming at") == 2 and summary(cut)["network"]["topology"] == "hosts:ring"
    log_when_done(
        slurm, tmp_path, submit(slurm, tmp_path, *script[:-2], "--out", tmp_path / "whole")
    )
    assert outcome_of(cut) == outcome_of(tmp_path / "whole")


LATE = """
import atexit, os, time
if os.environ.get("SLURM_PROCID") == "1":
    atexit.register(time.sleep, 1)
"""
ENDLESS = ["--batch-size", 1, "--step-size", 1e-9, "--tol", 0, "--iterations", 10**15]


def ended(slurm, job):
    until(lambda: not slurm("squeue", "--noheader", f"--jobs={job}").out)
    return slurm("scontrol", "show", "job", job).out


@pytest.mark.slow
def test_a_rank_that_exits_late_does_not_change_the_status(slurm, tmp_path):
    save(tmp_path / "sitecustomize.py", LATE)
    job = ["--ntasks=2", "slurm/requeue.sbatch", "--out", tmp_path / "run"]
    cases = [([*ENDLESS, "--max-seconds", 1], 75), (["--data", "absent"], 2), (["--nothing"], 2)]
    for words, status in cases:
        number = submit(slurm, tmp_path, *job, *words, PYTHONPATH=tmp_path, MOST_REQUEUES=0)
        assert f"ExitCode={status}:0" in ended(slurm, number), (tmp_path / "log").read_text()
    assert not list(ROOT.glob(".status.*"))


UNANSWERED = """
import time
from mpi4py.MPI import COMM_WORLD as world
from mpiproxskip.parallel.signals import StopRequest
from mpiproxskip.parallel.silence import Patience, Watch

with Watch(world, Patience(4, StopRequest())):
    time.sleep(0 if world.rank else 1.5)
world.Barrier()
"""


@pytest.mark.slow
def test_a_question_to_a_rank_that_has_finished_does_not_hold_up_the_end(slurm):
    srun = ["timeout", "--kill-after=5", 30, "srun", f"--mpi={srun_plugin()}", "-n", 2]
    succeed(slurm(*srun, sys.executable, "-c", UNANSWERED))


@pytest.mark.slow
def test_a_job_signalled_by_its_time_limit_requeues(slurm, tmp_path):
    save(tmp_path / "sitecustomize.py", LATE)
    words = ["--ntasks=2", "--time=1", "--signal=USR1@15", "slurm/requeue.sbatch", *ENDLESS]
    job = submit(slurm, tmp_path, *words, "--out", tmp_path / "run", PYTHONPATH=tmp_path)
    until(lambda: re.search("Restarts=1|FAILED|TIMEOUT", slurm("scontrol", "show", "job", job).out))
    succeed(slurm("scancel", job))
    assert "Restarts=1" in ended(slurm, job), (tmp_path / "log").read_text()
    assert summary(tmp_path / "run")["iterations"] == saved_iteration(tmp_path / "run") > 0


@pytest.mark.slow
def test_an_interactive_shell_is_no_rank(slurm, tmp_path):
    run, srun = f"{shlex.join(PROGRAM)} run --quiet --out {tmp_path}", f"srun --mpi={srun_plugin()}"
    lines = [f"{run}/1", f"{run}/2 -n 2", f"{srun} --overlap -n 3 sh -c '{run}/3; true'", "exit\n"]
    terminal = f"""
import os, pty
typed = iter([{"; ".join(lines).encode()!r}])
os.dup2(os.open("/dev/zero", os.O_RDONLY), 0)
pty.spawn({f"{srun} -n 3 --pty bash --norc".split()}, stdin_read=lambda _: next(typed, b""))
"""
    screen = succeed(slurm(sys.executable, "-c", terminal)).out
    assert screen.count("has 3 tasks") == 1 and "srun --overlap to" in screen, screen
    assert [summary(tmp_path / n)["network"]["nodes"] for n in "123"] == [1, 2, 3]


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("torch"), reason="PyTorch is not installed")
def test_the_pytorch_script(slurm, tmp_path):
    job = submit(slurm, tmp_path, "--ntasks=2", "slurm/pytorch.sbatch")
    rounds = re.findall(r"(\d+) rounds", log_when_done(slurm, tmp_path, job))
    assert len(rounds) == 2 and min(map(int, rounds)) > 100


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_sweep(slurm, tmp_path):
    job = submit(
        slurm,
        tmp_path,
        "--nodes=1",
        "--ntasks-per-node=3",
        "slurm/sweep.sbatch",
        OUT=tmp_path,
        RANKS="1 3",
    )
    log_when_done(slurm, tmp_path, job)
    assert [(row["ranks"], row["status"]) for row in rows_of(tmp_path / "sweep.csv")] == [
        ("1", "converged"),
        ("3", "converged"),
    ]
    assert (tmp_path / "sweep.png").exists()


@pytest.mark.slow
def test_the_communication_benchmarks(slurm, tmp_path):
    words = ["--nodes=1", "--ntasks-per-node=2", "slurm/communication.sbatch", "--data", "diabetes"]
    log_when_done(slurm, tmp_path, submit(slurm, tmp_path, *words, OUT=tmp_path, QUICK=1))
    reached = {
        row["case"] for row in rows_of(tmp_path / "time-to-target.csv") if row["reached"] == "True"
    }
    assert {"proxskip", "k-gt", "all-reduce SGD", "all-reduce L-BFGS"} <= reached
    for name in ("exchange", "time-to-target", "scaling", "projection"):
        assert rows_of(tmp_path / f"{name}.csv") and (tmp_path / f"{name}.png").exists()
        assert '"cpu"' in (tmp_path / f"{name}.json").read_text()
