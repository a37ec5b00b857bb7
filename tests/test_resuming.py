"""Checkpoints that are damaged or mixed up, and going on with other ranks."""

import shutil

import numpy as np
import pytest

from mpiproxskip.report.folder import SavedRun
from mpiproxskip.solver.checkpoint import Shelf

from .jobs import outcome_of
from .launching import ROOT, assert_refused, commands, succeed, summary
from .problems import relative
from .samples import libsvm, numbers, people, save, table

pytestmark = pytest.mark.mpi

RUN = ["run", "--data", "diabetes", "--resume", "--out"]


def swap(first, second):
    first.rename(spare := first.with_name("spare"))
    second.rename(first)
    spare.rename(second)


def edit(path):
    arrays = dict(np.load(path))
    arrays["node.method.x"][0] += 1e-9
    np.savez(path, **arrays)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def test_damage_costs_a_checkpoint_and_never_a_bit(tmp_path):
    whole, kept, other = (tmp_path / name for name in ("whole", "kept", "other"))
    cuts = [[*RUN, folder, "--iterations", n] for folder in (kept, other) for n in (4, 9)]
    for outcome in commands(3, [*RUN, whole], *cuts):
        succeed(outcome)
    shelf, foreign = Shelf(kept), Shelf(other).path(max(Shelf(other).present()), 2)
    before, last = sorted(shelf.present())
    faults = {
        "holds rank 2": lambda at: swap(at(last, 1), at(last, 2)),
        "holds rank 1 at iteration 4": lambda at: shutil.copy(at(before, 1), at(last, 1)),
        "another run": lambda at: shutil.copy(foreign, at(last, 2)),
        "fails its checksum": lambda at: edit(at(last, 1)),
        "rank-0.npz is unreadable": lambda at: flip(at(last, 0)),
        "rank-2.npz is unreadable": lambda at: at(last, 2).write_bytes(b""),
        "rank-0.npz is missing": lambda at: shutil.rmtree(at(last, 0).parent),
        "manifest.json is missing": lambda at: (at(last, 0).parents[1] / "manifest.json").unlink(),
        "manifest.json is damaged": lambda at: save(at(last, 0).parents[1] / "manifest.json", "["),
        "is gone": lambda at: shutil.rmtree(at(last, 0).parents[1]),
        "no checkpoint is whole": lambda at: [flip(at(name, 1)) for name in (before, last)],
    }
    folders = [shutil.copytree(kept, tmp_path / str(n)) for n in range(len(faults))]
    for folder, fault in zip(folders, faults.values(), strict=True):
        fault(Shelf(folder).path)
    (modelless := shutil.copytree(whole, tmp_path / "modelless")).joinpath("model.npz").unlink()
    *outcomes, hopeless, again = commands(3, *([*RUN, each] for each in (*folders, modelless)))
    for note, folder, outcome in zip(faults, folders, outcomes, strict=False):
        assert note in succeed(outcome).err and outcome.err.count("warning") == 1, outcome
        assert outcome_of(folder) == outcome_of(whole), note
        at = "iteration 9" if "manifest" in note else "iteration 4"
        assert (f"resuming at {at}" in outcome.out) == (note != "is gone")
    assert_refused(hopeless, "no checkpoint is whole", "--overwrite")
    assert len(Shelf(folders[-1]).present()) == 2
    assert "model" in succeed(again).err and outcome_of(modelless) == outcome_of(whole)


def test_a_released_checkpoint_keeps_its_graph_and_needs_its_manifest_and_ranks(tmp_path):
    kept, bare = (shutil.copytree(ROOT / "tests/formats/2/run", tmp_path / n) for n in "ab")
    (bare / "checkpoint" / "manifest.json").unlink()
    run = ["run", "--data", ROOT / "tests/formats/1/people.csv", "--resume", "--out"]
    resized, unlisted, scripted = commands(
        1,
        [*run, kept, "--simulate", 3],
        [*run, bare, "--simulate", 2],
        [*run, kept, "--simulate", 2, "--topology", "hosts:ring"],
    )
    assert_refused(resized, "it had 2 ranks and now has 3")
    assert_refused(unlisted, "manifest.json")
    assert "resuming at" in succeed(scripted).out and summary(kept)["network"]["topology"] == "ring"


@pytest.mark.slow
def test_half_way_on_eight_ranks_and_the_rest_on_five(tmp_path, real):
    run = ["run", "--data", real("a9a"), "--l2", 1e-4, "--partition", "sorted", "--resume", "--out"]
    cut, fresh = tmp_path / "cut", tmp_path / "fresh"
    assert "converged" not in succeed(*commands(8, [*run, cut, "--iterations", 50])).out
    half = summary(cut)
    resumed, _ = map(succeed, commands(5, [*run, cut], [*run, fresh]))
    assert "had 8 ranks and now has 5" in resumed.err and "bits will differ" in resumed.err
    assert summary(cut)["status"] == "converged"
    assert summary(cut)["rounds"] - half["rounds"] < 0.6 * summary(fresh)["rounds"]
    assert relative(*(np.load(each / "model.npz")["coef"] for each in (cut, fresh))) < 2e-5


@pytest.mark.slow
def test_any_run_goes_on_with_other_ranks_and_keeps_its_accounts(tmp_path):
    rows = [["" if n % 7 == 0 else row[0], *row[1:]] for n, row in enumerate(people(90))]
    gaps = ["--data", save(tmp_path / "gaps.csv", table(rows)), "--missing", "mean"]
    sparse = ["--data", save(tmp_path / "sparse", libsvm(*numbers(200)) + "+1 90:1\n")]
    cases = [gaps, [*sparse, "--l1", 0.01], [*gaps, "--algorithm", "lbfgs", "--reference"]]
    cases += [[*gaps, "--algorithm", "k-gt", "--link", "1Mbit,1ms"], [*gaps, "--standardize"]]
    cases += [[*sparse, "--batch-size", 8, "--variance-reduction", "--topology", "one-peer"]]
    for number, case in enumerate(cases):
        cut, fresh = (tmp_path / f"{name}{number}" for name in ("cut", "fresh"))
        run = ["run", *case, "--ranks-per-host", 2, "--resume", "--out"]
        legs = [
            [*run, cut, "--simulate", n, "--iterations", limit] for n, limit in ((4, 1), (6, 2))
        ]
        lines = [*legs, [*run, cut, "--simulate", 3], [*run, fresh]]
        outcomes = [*map(succeed, commands(1, *lines))]
        assert "resuming at iteration 2" in outcomes[2].out, case
        about, trace = summary(cut), SavedRun.open(cut).trace()
        assert about["status"] == "converged", case
        assert relative(*(np.load(each / "model.npz")["coef"] for each in (cut, fresh))) < 2e-5
        assert about["bytes"]["gossip"] == sum(rank["gossip_bytes"] for rank in about["ranks"])
        assert trace["iteration"][0] == 0 and trace["bytes_sent"][-1] == about["bytes"]["gossip"]
        for name in ("iteration", "rounds", "total_bytes", "gradients", "exchanges"):
            assert (np.diff(trace[name]) >= 0).all(), (case, name)


def test_other_ranks_need_the_same_rows_and_objective(tmp_path):
    A, y = numbers(60)
    data, other = (
        save(tmp_path / n, libsvm(A, labels)) for n, labels in (("a", y), ("b", y[::-1]))
    )
    cases = {
        "other rows": (["--data", data], ["--data", other]),
        "objective depends": (["--data", data, "--node-weights", "uniform"], []),
        "--l2 was": (["--data", data], ["--l2", 1]),
        "already finished, on 3": (["--data", data, "--iterations", 1000], ["--data", other]),
    }
    lines = []
    for number, (first, change) in enumerate(cases.values()):
        run = ["run", "--iterations", 3, "--resume", "--out", tmp_path / str(number)]
        then = change if "--data" in change else first + change
        lines += [[*run, *first, "--simulate", 3], [*run, *then, "--simulate", 2]]
    for message, outcome in zip(cases, commands(1, *lines)[1::2], strict=True):
        assert_refused(outcome, message)
