"""However a run is cut, it ends with the same bits."""

import json
import os
import random
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from mpiproxskip.algorithms import METHODS, RELATIVES
from mpiproxskip.report.folder import SavedRun

from .launching import (
    PROGRAM,
    ROOT,
    _run_commands,
    assert_refused,
    cli,
    commands,
    finish,
    on_ranks,
    start,
    succeed,
    summary,
)
from .problems import relative
from .samples import libsvm, numbers, people, save, table

pytestmark = pytest.mark.mpi

FORMATS = ROOT / "tests" / "formats"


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


@pytest.mark.slow
def test_raising_the_iterations_continues_every_method_exactly(tmp_path):
    data = ["--data", save(tmp_path / "data", libsvm(*numbers(200)))]
    cases = [
        [*data, "--algorithm", name, "--local-steps", 3, "--batch-size", 4, "--l1", 0.01]
        for name in METHODS
    ]
    cases += [
        [*data, "--compress", "quantize:4", "--batch-size", 8, "--variance-reduction", "--tol", 0]
    ]
    cases += [
        [
            *data,
            "--step-size",
            0.1,
            "--noise-variance",
            0.1,
            "--standardize",
            "--record-every",
            50,
            "--reference",
        ]
    ]
    cases += [
        ["--data", "breast-cancer"],
        ["--data", "digits", "--l2", 1e-3],
    ]  # these refresh their variables
    runs = []
    for index, case in enumerate(cases):
        runs.append(["run", *case, "--iterations", 5000, "--out", tmp_path / f"whole{index}"])
        runs += [
            ["run", *case, "--iterations", stop, "--out", tmp_path / f"cut{index}", "--resume"]
            for stop in (0, 101, 999, 4000, 5000)
        ]
    for outcome in commands(3, *runs):
        succeed(outcome)
    for index, case in enumerate(cases):
        assert outcome_of(tmp_path / f"cut{index}") == outcome_of(tmp_path / f"whole{index}"), case


def test_resuming_another_run_is_refused_by_name(tmp_path):
    data, other = (save(tmp_path / str(seed), libsvm(*numbers(seed=seed))) for seed in (0, 1))
    graph = save(tmp_path / "graph", "0 1\n1 2\n")
    run = [
        "run",
        "--data",
        data,
        "--topology",
        graph,
        "--iterations",
        20,
        "--out",
        tmp_path / "out",
        "--resume",
    ]
    changes = {
        "--l2 was not given and is now 0.5": ["--l2", 0.5],
        "content of --data": ["--data", other],
        "Raise --iterations": ["--iterations", 5],
    }
    first, *refusals = commands(3, run, *([*run, *change] for change in changes.values()))
    succeed(first)
    for message, outcome in zip(changes, refusals, strict=True):
        assert_refused(outcome, message)
    save(graph, "0 1\n0 2\n")
    assert_refused(commands(3, run)[0], "graph in --topology")
    save(graph, "0 1\n")
    assert_refused(commands(2, run)[0], "it had 3 ranks and now has 2")


def ranks_of(job):
    """The ids of the Python processes at the ends of a job's tree."""
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
        except OSError:
            continue
    family = [job.pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return [member for member in family if member not in parents.values()]


def saved_iteration(folder):
    manifest = folder / "checkpoint" / "manifest.json"
    return json.loads(manifest.read_text())["iteration"] if manifest.exists() else -1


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


@pytest.fixture
def endless(tmp_path):
    data = save(tmp_path / "data", libsvm(*numbers(200)))
    return ["run", "--data", data, "--batch-size", 2, "--tol", 0]


linux_only = pytest.mark.skipif(
    not Path("/proc/self/stat").exists(), reason="finds ranks through /proc"
)


@linux_only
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


@linux_only
@pytest.mark.slow
def test_twenty_kills_at_random_moments(tmp_path, endless):
    folder, chance, caught_writing = tmp_path / "out", random.Random(0), 0

    def is_writing():
        return len([path for path in (folder / "checkpoint").iterdir() if path.is_dir()]) > 1

    for kill in range(20):
        job = start_and_await_a_checkpoint(endless, folder, ranks=2)
        victim = chance.choice(ranks_of(job))
        time.sleep(chance.uniform(0.01, 0.1))
        if kill % 2:
            wait_for(is_writing, job)
        os.kill(victim, signal.SIGKILL)
        assert finish(job, 60).status != 0
        caught_writing += is_writing()
    assert caught_writing > 0
    assert_ends_like_an_uncut_run(endless, folder)


@linux_only
def test_a_failed_write_is_reported_and_keeps_the_last_checkpoint(tmp_path, endless):
    folder = tmp_path / "out"
    job = start_and_await_a_checkpoint([*endless, "-n", 2], folder)
    resource.prlimit(
        ranks_of(job)[1], resource.RLIMIT_FSIZE, (100, 100)
    )  # one rank's disk fills up
    assert_refused(finish(job, 60), "cannot write", "Free some space", status=1)
    assert_ends_like_an_uncut_run(endless, folder)


def test_a_disk_that_is_too_small_is_found_first(tmp_path):
    from mpiproxskip import InputError
    from mpiproxskip.report.folder import check_writable

    with pytest.raises(InputError, match="this run needs 1 PB"):
        check_writable(tmp_path / "a" / "b", 10**15)
    assert not any(tmp_path.iterdir())


def test_accelerated_runs_continue_exactly_from_anywhere(tmp_path):
    data = save(tmp_path / "data", table([[*row[:2], row[2][0]] for row in people(90)], "aby"))
    cases = [[], ["--compress", "quantize:4", "--l1", 0.01], ["--algorithm", "lbfgs", "--l1", 0.01]]
    cases += [["--algorithm", "local-gt", "--local-steps", 2], ["--precondition", "diagonal"]]
    assert_continue_exactly(tmp_path, data, cases, ranks=2, every=8)


@pytest.mark.slow
def test_changing_graphs_and_servers_continue_exactly(tmp_path):
    cases = [["--algorithm", name] for name in RELATIVES]
    cases += [["--topology", "one-peer"], ["--link-loss", 0.3, "--compress", "quantize:4"]]
    cases += [["--topology", "one-peer", "--link-loss", 0.2, "--algorithm", "local-gt"]]
    assert_continue_exactly(tmp_path, "breast-cancer", cases, ranks=3, every=24)


def assert_continue_exactly(tmp_path, data, cases, ranks, every):
    runs = []
    for index, case in enumerate(cases):
        run = ["run", "--data", data, "--tol", 0, *case, "--resume", "--out"]
        runs.append([*run, tmp_path / f"whole{index}", "--iterations", 120])
        runs += [[*run, tmp_path / f"cut{index}", "--iterations", n] for n in range(0, 121, every)]
    for outcome in commands(ranks, *runs):
        succeed(outcome)
    for index, case in enumerate(cases):
        assert outcome_of(tmp_path / f"cut{index}") == outcome_of(tmp_path / f"whole{index}"), case


def run_on_own_disks(group, folder):
    own = folder / f"host-{group.rank}"
    own.mkdir()
    os.chdir(own)
    run, left = ["run", "--out", "out", "--resume"], []
    for limit in ("2", "4", "6", "5000"):
        succeed(*_run_commands(group, [[*run, "--iterations", limit]]))
        left.append(len(list(own.rglob("rank-*.npz"))))
    return left


def test_hosts_that_share_no_disk_keep_only_their_last_part(tmp_path):
    assert on_ranks(3, run_on_own_disks, tmp_path) == [[1, 1, 1, 0]] * 3


@pytest.mark.parametrize("version", ["1", "2"])
def test_every_format_still_opens(tmp_path, version):
    kept = shutil.copytree(FORMATS / version, tmp_path / "kept")
    data = FORMATS / "1" / "people.csv"
    predicted = succeed(cli("predict", kept / "run", "--data", data))
    assert predicted.out == (kept / "predictions.csv").read_text()
    succeed(cli("plot", kept / "run"))
    runs = (["run", "--data", data, "--out", kept / name, "--resume"] for name in ("run", "new"))
    assert "resuming at iteration" in succeed(commands(2, *runs)[0]).out
    assert summary(kept / "run")["status"] == "converged"
    assert relative(*(np.load(kept / name / "model.npz")["coef"] for name in ("run", "new"))) < 1e-5


def test_plain_runs_of_the_first_format_go_on_to_the_same_numbers(tmp_path):
    kept = shutil.copytree(FORMATS / "1", tmp_path / "kept")
    endings = json.loads((kept / "endings.json").read_text())
    common = ["run", "--data", kept / "people.csv", "--resume", "--iterations", 400]
    runs = [[*common, *ending["options"], "--out", kept / name] for name, ending in endings.items()]
    refusal, *outcomes = commands(2, [*runs[0], "--link-loss", 0.5], *runs)
    assert_refused(refusal, "--link-loss was 0.0 and is now 0.5")
    for (name, ending), outcome in zip(endings.items(), outcomes, strict=True):
        assert "resuming at iteration 31" in succeed(outcome).out
        assert relative(np.load(kept / name / "model.npz")["coef"], ending["coef"]) < 1e-12, name
        assert [summary(kept / name)[key] for key in ("iterations", "rounds")] == ending["counts"]


def test_a_first_format_run_goes_on_with_its_index_and_filled_means(tmp_path):
    kept = shutil.copytree(FORMATS / "1" / "filled", tmp_path / "kept")
    run = ["run", "--data", kept / "gaps.csv", "--missing", "mean", "--out", kept, "--resume"]
    for outcome in commands(3, [*run, "--iterations", 8], run):
        assert "resuming at" in succeed(outcome).out and "4 features" in outcome.out
    assert summary(kept)["status"] == "converged"
