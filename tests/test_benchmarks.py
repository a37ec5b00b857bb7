"""The benchmarks run, and what they count is right. Nothing here judges a time."""

import re
import sys
from importlib.util import find_spec

import pytest

from .launching import ROOT, execute, succeed
from .samples import libsvm, numbers, save
from .test_slurm import rows_of

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def quick(tmp_path, script, *words):
    command = [sys.executable, ROOT / "benchmarks" / script, *words, "--quick", "--out", tmp_path]
    return execute(command, cwd=ROOT)


@pytest.fixture
def data(tmp_path):
    return save(tmp_path / "data", libsvm(*numbers(400)))


def test_the_six_figures(tmp_path, data):
    succeed(quick(tmp_path, "paper.py", "--data", data))
    folder = tmp_path / "paper-data-quick"
    assert len(list(folder.glob("figure-?.p??"))) == 12
    assert {row["figure"] for row in rows_of(folder / "claims.csv")} == set("123456")


def test_the_plain_loop_solves_the_same_problem(tmp_path, data):
    succeed(quick(tmp_path, "steps.py", "--data", data))
    full = rows_of(tmp_path / "steps.csv")[-1]
    assert float(full["plain_objective"]) == pytest.approx(float(full["objective"]), rel=1e-3)


def test_the_timed_plug_ins_are_the_built_in_method(tmp_path, data):
    succeed(quick(tmp_path, "plugin_time.py", "--data", data))
    differences = [row["largest_difference"] for row in rows_of(tmp_path / "plugin-time.csv")]
    assert len(differences) == 5 and max(map(float, differences)) < 1e-12


@pytest.mark.parametrize(("name", "rows"), [("headline", 6), ("defaults", 2), ("loading", 1)])
def test_other_tables(tmp_path, data, name, rows):
    if name == "loading" and sys.platform != "linux":
        pytest.skip("reads peak memory from /proc")
    succeed(quick(tmp_path, f"{name}.py", "-n", 2, *["--data", data] * (name == "headline")))
    assert len(rows_of(tmp_path / f"{name}.csv")) == rows


def test_the_path_picks_alike_in_half_the_rounds(tmp_path):
    succeed(quick(tmp_path, "selection.py"))
    ours, cold, exact = rows_of(tmp_path / "selection.csv")
    assert ours["l2"] == exact["l2"] and 2 * int(ours["rounds"]) <= int(cold["rounds"])


def test_whole_runs_reach_the_same_accuracy(tmp_path):
    succeed(quick(tmp_path, "whole_runs.py"))
    rows = rows_of(tmp_path / "whole-runs.csv")
    errors = [float(row[whose]) for row in rows for whose in ("our_error", "their_error")]
    assert len(rows) == 3 and max(errors) <= 1e-5


def test_the_simulated_tables(tmp_path, data):
    for script in ("speedup.py", "simulation.py"):
        succeed(quick(tmp_path, script, "--data", data))
    covered = [row for row in rows_of(tmp_path / "speedup.csv") if row["theorem_1"]]
    assert len(covered) == 2
    assert all(0 < float(row["mean_square_error"]) < float(row["theorem_1"]) for row in covered)
    objectives = [float(row["objective"]) for row in rows_of(tmp_path / "simulation.csv")]
    assert objectives == pytest.approx(objectives[:1] * 6, rel=1e-8)


def test_stiff_data(tmp_path, data):
    succeed(quick(tmp_path, "stiff.py", "-n", 3, "--data", data))
    rows = rows_of(tmp_path / "stiff.csv")
    assert [(row["ranks"], row["reached"]) for row in rows] == [(n, "True") for n in "3322"]


@pytest.mark.skipif(not find_spec("torch"), reason="PyTorch is not installed")
@pytest.mark.parametrize(("name", "rows"), [("neural", 20), ("neural_race", 2), ("neural_step", 4)])
def test_the_neural_tables(tmp_path, name, rows):
    outcome = quick(tmp_path, f"{name}.py", "-n", 2)
    if "Install dataset-fashion-mnist" in outcome.err:
        pytest.skip(outcome.err)
    succeed(outcome)
    table = rows_of(tmp_path / f"{name.replace('_', '-')}.csv")
    assert len(table) == rows and all(float(row.get("accuracy", 1)) > 0.2 for row in table)


def emulated(outcome):
    lacking = ("need root", "forbid namespaces", "install iproute2", "needs Open")
    if any(reason in outcome.err for reason in lacking):
        pytest.skip(outcome.err)
    assert "proxskip" not in execute(["ip", "netns", "list"]).out
    return succeed(outcome)


def test_the_interfaces_count_what_we_report(tmp_path):
    emulated(quick(tmp_path, "cluster.py", "--mbit", 1000, "benchmarks/wire.py"))
    ratios = [float(row["ratio"]) for row in rows_of(tmp_path / "wire.csv")]
    assert len(ratios) == 10 and all(1 <= ratio <= 1.1 for ratio in ratios)


def test_the_interfaces_count_what_left_a_host(tmp_path):
    hosts = ["--hosts", 3, "--ranks-per-host", 2, "--mbit", 1000]
    emulated(quick(tmp_path, "cluster.py", *hosts, "benchmarks/wire.py"))
    rows = rows_of(tmp_path / "wire.csv")
    assert len(rows) == 5 and all(1 <= float(row["ratio"]) <= 1.1 for row in rows)
    assert all(int(row["reported"]) <= 0.75 * int(row["gossip"]) for row in rows)


def test_the_map_is_measured_behind_a_delay(tmp_path, data):
    links = ["--mbit", 1000, "--delay-ms", 10]
    out = emulated(quick(tmp_path, "who_wins.py", "-n", 2, "--data", data, *links)).out
    rows = rows_of(tmp_path / "who-wins.csv")
    assert len(rows) == 15 and (tmp_path / "who-wins.png").exists()
    succeed(quick(tmp_path, "modelled.py", "--data", data))
    cells = rows_of(tmp_path / "modelled.csv")
    assert len(cells) == 10 and all(cell["rounds"] == cell["simulated_rounds"] for cell in cells)
    # Lower bounds only, which no busy machine can break.
    assert float(re.search(r"round trip (\S+) ms", out)[1]) >= 19
    assert all(float(row["seconds"]) >= 0.01 * int(row["rounds"]) for row in rows[-5:])
