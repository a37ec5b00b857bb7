"""`compare`, `plot` and `plan`."""

import csv
import json
import shutil
import signal

import numpy as np
import pytest

from mpiproxskip.algorithms import METHODS
from mpiproxskip.report import figures
from mpiproxskip.report.curves import curves_of, find_runs

from .jobs import wait_for
from .launching import PROGRAM, assert_refused, cli, commands, finish, start, succeed, summary
from .samples import libsvm, numbers, save

pytestmark = pytest.mark.mpi


def table_of(folder):
    with open(folder / "comparison.csv", newline="") as file:
        return {row["case"]: row for row in csv.DictReader(file)}


@pytest.fixture
def data(tmp_path):
    return save(tmp_path / "data", libsvm(*numbers(120)))


@pytest.mark.slow
def test_all_methods_then_a_repeat_then_a_plot(tmp_path, data):
    out = tmp_path / "out"
    words = [
        "compare",
        "--data",
        data,
        "--partition",
        "sorted",
        "--seeds",
        2,
        "--iterations",
        1500,
        "--out",
        out,
    ]
    first, again, other = commands(4, words, [*words, "--seeds", 3], [*words, "--l2", 0.5])
    assert "local-dsgd never reached 1e-06" in succeed(first).out
    assert (succeed(again).out.count("kept"), again.out.count("ran ")) == (12, 6)
    assert_refused(other, "--l2")
    rows = table_of(out)
    assert {name: row["reached"] for name, row in rows.items()} == {
        name: "0" if name == "local-dsgd" else "3" for name in METHODS
    }
    traces = [
        np.genfromtxt(path, delimiter=",", names=True) for path in out.glob("proxskip/*/trace.csv")
    ]
    assert float(rows["proxskip"]["rounds"]) == np.median(
        [t["rounds"][t["relative_error"] <= 1e-6][0] for t in traces]
    )
    for name, vectors in (("proxskip", 1), ("k-gt", 2)):
        assert (
            float(rows[name]["total_bytes"])
            > float(rows[name]["gossip_bytes"])
            == float(rows[name]["rounds"]) * 8 * 56 * vectors
        )
    curves = curves_of(find_runs([out]))
    assert len({curve.colour for curve in curves}) == 6 and {
        len(curve.traces) for curve in curves
    } == {3}
    succeed(cli("plot", out / "led", out / "k-gt" / "seed-0", "--out", tmp_path / "figure.pdf"))
    assert (tmp_path / "figure.pdf").read_bytes()[:4] == b"%PDF" and (
        tmp_path / "figure.png"
    ).read_bytes()[1:4] == b"PNG"
    assert_refused(cli("plot", tmp_path / "none"), "holds no run")


def test_curves_that_coincide_all_show():
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import to_rgb

    trace = {"rounds": np.array([0, 5, 50]), "objective": np.array([1, 0.1, 1e-6])}
    curves = [figures.Curve(*figures.METHOD_STYLES[name], [trace]) for name in METHODS]
    figure, ((axes,),) = figures.panels(1, 1)
    figures.draw_curves(axes, curves, "rounds", "objective")
    pixels = np.frombuffer(FigureCanvasAgg(figure).print_to_buffer()[0], np.uint8).reshape(-1, 4)
    for curve in curves:
        shown = (pixels[:, :3] == np.round(np.multiply(255, to_rgb(curve.colour)))).all(axis=1)
        assert shown.sum() > 15, curve.label


@pytest.mark.slow
def test_a_toml_file_with_cases_and_tuning(tmp_path, data):
    text = f"""
data = "{data}"
seeds = 5
iterations = 600
step-size = 0.05
[[case]]
name = "=ours"
compress = ["none", "quantize:4"]
[[case]]
algorithm = "k-gt"
local_steps = 2
"""
    out, config = tmp_path / "out", save(tmp_path / "study.toml", text)
    words = ["compare", config, "--seeds", 1, "--tune", 9, "--out", out]
    first, again, typo = commands(
        2, words, words, ["compare", save(tmp_path / "bad.toml", "stepsize = 1")]
    )
    assert succeed(first).out.count("\ntuned") == 3 and "\ntuned" not in succeed(again).out
    assert_refused(typo, "stepsize is not an option")
    assert list(table_of(out)) == ["'=ours compress=none", "'=ours compress=quantize:4", "k-gt"]
    for path in out.glob("*/tuning.json"):
        tuning = json.loads(path.read_text())
        best = min(tuning["trials"], key=lambda trial: trial["iterations_to_target"] or np.inf)
        scales = [trial["step_scale"] for trial in tuning["trials"]]
        assert len(scales) >= 9 and max(scales) > tuning["step_scale"] == best["step_scale"] > 1
        assert (
            summary(path.parent / "seed-0")["parameters"]["step_size"] == 0.05 * best["step_scale"]
        )


@pytest.mark.slow
def test_finished_runs_survive_an_interruption(tmp_path, data):
    out = tmp_path / "out"
    words = [
        "compare",
        "-n",
        2,
        "--data",
        data,
        "--partition",
        "sorted",
        "--local-steps",
        5,
        "--seeds",
        1,
        "--iterations",
        10**12,
        "--out",
        out,
    ]
    job = start([*PROGRAM, *words, "--algorithm", "led,local-dsgd"])
    wait_for((out / "led" / "seed-0").exists, job)
    job.send_signal(signal.SIGINT)
    assert finish(job, 60).status == 75
    assert "kept     led" in succeed(cli(*words, "--algorithm", "led")).out


def plan(folder, *words):
    shutil.rmtree(folder, ignore_errors=True)
    outcome = succeed(
        cli("plan", *words, "--out", folder, env={"MPI4PY_LIBMPI": folder / "absent.so"})
    )
    assert (folder / "graph.png").stat().st_size > 1000
    return outcome.out, json.loads((folder / "plan.json").read_text())


def test_plan_for_ten_thousand_nodes_without_mpi(tmp_path):
    text, content = plan(
        tmp_path / "out",
        "--nodes",
        10_000,
        "--topology",
        "torus",
        "--smoothness",
        2,
        "--strong-convexity",
        1e-5,
    )
    gap = 0.4 * (1 - np.cos(2 * np.pi / 100))
    assert (
        content["network"]["spectral_gap"] == pytest.approx(gap)
        and content["bytes_per_round"] == 40_000 * 800
    )
    assert content["guaranteed"]["step_size"] == pytest.approx((gap * 2e5) ** -0.5 * gap / 2560)
    assert all(word in text for word in ("practical", "guaranteed", "orders only"))


@pytest.mark.slow
def test_plan_measures_what_a_run_uses(tmp_path, data):
    words = ["--data", data, "--partition", "sorted", "--no-intercept", "--l2", 1e-3]
    _, content = plan(tmp_path / "plan", "-n", 4, *words)
    succeed(
        commands(
            4, ["run", *words, "--step-size", 0.1, "--iterations", 1, "--out", tmp_path / "run"]
        )[0]
    )
    used = summary(tmp_path / "run")["parameters"]
    assert content["problem"]["smoothness"] == pytest.approx(used["smoothness"])
    assert (
        content["practical"]["comm_prob"]
        == pytest.approx(used["comm_prob"])
        == (2 / 3 * used["smoothness"] / 1e-3) ** -0.5
    )
