"""However a run is cut, it ends with the same bits."""

import json
import os
import shutil

import numpy as np
import pytest

from mpiproxskip.algorithms import METHODS, RELATIVES

from .jobs import outcome_of
from .launching import (
    ROOT,
    _run_commands,
    assert_refused,
    cli,
    commands,
    on_ranks,
    succeed,
    summary,
)
from .problems import relative
from .samples import libsvm, numbers, people, save, table

pytestmark = pytest.mark.mpi

FORMATS = ROOT / "tests" / "formats"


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


def test_hosts_that_share_no_disk_keep_only_their_last_two_parts(tmp_path):
    assert on_ranks(3, run_on_own_disks, tmp_path) == [[1, 2, 2, 0]] * 3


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
