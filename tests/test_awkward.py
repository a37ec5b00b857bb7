"""Awkward data converges with the defaults, and `converged` is never said falsely."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

from mpiproxskip import InputError, ProxSkipClassifier, ProxSkipRegressor
from mpiproxskip.problems.losses import Softmax

from . import awkward
from .launching import ROOT, cli, commands, on_ranks, succeed, summary
from .problems import pooled, relative, skewed_shards, solve

pytestmark = pytest.mark.mpi

FITS = ROOT / "tests" / "cases" / "fits"
SQUARED, BARE = ["--loss", "squared"], ["--l2", 0]
ZERO_OPTIMUM = 20791  # a seed with balanced classes, and an L1 penalty that leaves no coefficient
OUTLIERS = ("outlier-999", "outlier-99999", "outlier-99999999")


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """Each file's outcome, summary, and coefficients with the intercept."""
    folder = tmp_path_factory.mktemp("fits")
    cases = dict.fromkeys((*OUTLIERS, "constant-date"), ()) | {
        "start-end-30": SQUARED + BARE,
        "start-end-1000": SQUARED,
        "constant-ones": SQUARED + BARE,
        "epoch-seconds": SQUARED,
        "separable": BARE,
    }
    runs = [
        ["run", "--data", FITS / f"{name}.csv", *words, "--out", folder / name]
        for name, words in cases.items()
    ]
    found = {"folder": folder}
    for name, outcome in zip(cases, commands(4, *runs), strict=True):
        model = np.load(folder / name / "model.npz")
        found[name] = succeed(outcome), summary(folder / name), [*model["coef"], model["intercept"]]
    return found


@pytest.mark.parametrize("name", OUTLIERS)
def test_one_far_cell(fits, name):
    _, about, x = fits[name]
    assert about["status"] == "converged" and about["rounds"] <= 500
    wanted = [0.3132392, -0.4099010, -1.0607564, -1.6334799, -1.6154588, 0.1145306]
    assert relative(x, wanted) < 1e-5


def test_start_and_end_times(fits):
    _, about, x = fits["start-end-30"]
    assert about["status"] == "converged" and about["objective"] == pytest.approx(1.53029, abs=1e-5)
    assert x[:4] == pytest.approx([0.05507, -0.05507, -0.608, -0.934], rel=1e-3)
    _, about, x = fits["start-end-1000"]
    table = pd.read_csv(FITS / "start-end-1000.csv").to_numpy(float)
    options = {"classes": 0, "l2": 1 / len(table), "no_intercept": False}
    model = awkward.Model(awkward.Draw(table[:, :-1], table[:, -1], [], options, []))
    best = model.optimum(x)
    assert about["status"] == "converged" and relative(x, model.moved(best, -1)) < 1e-5
    assert about["objective"] == pytest.approx(float(model.evaluate(best)[0]), rel=1e-6)


def test_constant_columns_get_zero(fits):
    for name, intercept in (("constant-date", 0.1122899), ("constant-ones", -0.0054996)):
        _, about, x = fits[name]
        assert about["status"] == "converged" and x[-2] == 0
        assert x[-1] == pytest.approx(intercept, abs=1e-5)
    assert "the column const is constant" in fits["constant-ones"][0].out


def test_r2_is_stable_far_from_zero(fits):
    data = FITS / "epoch-seconds.csv"
    predicted = succeed(cli("predict", fits["folder"] / "epoch-seconds", "--data", data))
    assert "R² 0.9333" in fits["epoch-seconds"][0].out and "R² 0.9333" in predicted.err


def test_separable_classes_end_early_and_name_the_penalty(fits):
    outcome, about, _ = fits["separable"]
    assert about["status"] == "stalled" and about["iterations"] < 1000
    assert "separable" in outcome.err and "--l2" in outcome.err


def solve_each(group, problems):
    return [solve(group, problem.shards, **problem.options)[1] for problem in problems]


def dealt(A, y, classes, **options):
    cuts = (np.arange(1, 4) * len(y) // 4).tolist()
    options = {"classes": classes, "l2": 1 / len(y), "no_intercept": False} | options
    return awkward.Draw(A, y.astype(float), cuts, options, [])


@pytest.mark.slow
def test_no_cliff_at_a_width():
    random = np.random.default_rng(0)
    widths = (999, 1000, 1001, 3000)
    problems = [dealt(random.normal(0, 100, (60, d)), random.normal(size=60), 0) for d in widths]
    for (A, y, *_), result in zip(problems, on_ranks(4, solve_each, problems)[0], strict=True):
        centred = A - A.mean(axis=0)
        w = centred.T @ np.linalg.solve(centred @ centred.T + np.eye(60), y - y.mean())
        assert result.status == "converged" and result.rounds <= 200
        assert relative(result.x[:-1], w) < 1e-5


@pytest.mark.slow
def test_l1_on_unscaled_data():
    problems = [
        dealt(*load(return_X_y=True), classes, l1=l1, algorithm=algorithm)
        for load, classes in ((load_breast_cancer, 2), (load_wine, 3))
        for l1 in (1e-2, 1e-3)
        for algorithm in ("proxskip", "lbfgs")
    ]
    for problem, result in zip(problems, on_ranks(4, solve_each, problems)[0], strict=True):
        assert awkward.judge(problem, result)[0] == "right" and result.iterations <= 10_000
        assert (result.x == 0).any()


@pytest.mark.slow
def test_a_run_that_cannot_arrive_says_why():
    (A, y), random = pooled(skewed_shards(12)), np.random.default_rng(0)
    times = 1e15 * random.random(len(y))
    rare = np.zeros(len(y))
    rare[np.flatnonzero(y)[:3]] = 1
    wide = random.normal(0, 1000, (20, 3000)), random.normal(size=20)
    cases = {
        "rounding hides the optimum along the columns 5, 6": dealt(
            np.column_stack([A, times, times + 4 * y]), y, 0
        ),
        "separable by the column 5,": dealt(np.column_stack([A, rare]), y, 2, l2=0),
        "no progress": dealt(*wide, 0, compress="quantize:3", comm_prob=0.5),
    }
    for message, result in zip(cases, on_ranks(4, solve_each, [*cases.values()])[0], strict=True):
        assert result.status == "stalled" and result.iterations < 50_000, result.message
        remedy = "--compress" if message == "no progress" else "--l2"
        assert message in result.message and remedy in result.message


@pytest.mark.slow
def test_an_estimate_is_right_or_not_given():
    table = pd.read_csv(FITS / "outlier-99999999.csv").to_numpy(float)
    ordinary = [awkward.draw(seed, 4) for seed in range(12)]
    problems = [
        problem._replace(options=problem.options | {"iterations": iterations, "accelerate": how})
        for problem in (dealt(table[:, :-1], table[:, -1], 2), *ordinary)
        for iterations, how in ((15, "auto"), (30, "auto"), (60, "auto"), (2000, "none"))
        if problem.options["l2"]
    ]
    given = 0
    for problem, result in zip(problems, on_ranks(4, solve_each, problems)[0], strict=True):
        if stated := re.search(r"estimated (\S+)", result.message):
            error = awkward.judge(problem, replace(result, status="converged"))[1]
            assert 0.1 < float(stated[1]) / error < 10, problem.traits
            given += 1
    assert given >= 8


def judge_draws(group, seeds, draw, options):
    problems = [draw(seed, group.size) for seed in seeds]
    results = [solve(group, each.shards, **each.options | options)[1] for each in problems]
    own = list(zip(seeds, problems, results, strict=True))[group.rank :: group.size]
    return [(seed, awkward.judge(problem, result)[0]) for seed, problem, result in own]


def verdicts_of(seeds, iterations=30_000, draw=awkward.draw, **options):
    options["iterations"] = iterations
    verdicts = dict(
        pair for rank in on_ranks(3, judge_draws, seeds, draw, options) for pair in rank
    )
    assert not [seed for seed, verdict in verdicts.items() if verdict == "false"]
    return Counter(verdicts.values())


def most_unconverged(count):
    """2%, which a small sample may exceed by chance."""
    return 0.02 * max(count, 250)


@pytest.mark.slow
def test_drawn_problems(draws):
    seeds = [ZERO_OPTIMUM, *range(6000, 6000 + draws)]
    batches = [verdicts_of(seeds[first : first + 251]) for first in range(0, len(seeds), 251)]
    assert sum(batch["unconverged"] for batch in batches) <= most_unconverged(draws)


@pytest.mark.slow
def test_drawn_weights_and_counts(draws):
    seeds = range(7000, 7000 + 2 * draws // 5)
    assert verdicts_of(seeds, draw=awkward.draw_weighted)["unconverged"] <= 1 + 0.015 * len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"algorithm": "lbfgs"}, {"accelerate": "none"}])
def test_other_solvers_never_claim_falsely_either(options, draws):
    assert verdicts_of(range(draws // 5), iterations=3000, **options)["right"] > draws // 10


def fit_unusual_ranks(group):
    X, y = pooled(skewed_shards(3))
    own = slice(*[0, 0, 30, len(y)][group.rank : group.rank + 2])
    with pytest.raises(InputError, match=r"text on rank 1 .* numbers on rank 2"):
        ProxSkipClassifier().fit(
            X[own], y[own].astype(int).astype(str) if group.rank == 1 else y[own]
        )
    with pytest.raises(InputError, match="no rank has any rows"):
        ProxSkipRegressor().fit(X[:0], y[:0])
    options = [{}, {"algorithm": "lbfgs"}, {"algorithm": "k-gt"}, {"l1": 0.01, "standardize": True}]
    options.append({"batch_size": 4, "variance_reduction": True})
    labels = np.array(["no", "yes"])[y.astype(int)]
    return [
        [
            kind(**each).fit(X[rows], targets[rows], comm)
            for rows, comm in ((own, None), (slice(None), alone))
        ]
        for alone in [group.transport.comm.Split(group.rank)]
        for kind, targets in ((ProxSkipClassifier, labels), (ProxSkipRegressor, y))
        for each in options
    ]


@pytest.mark.slow
def test_a_rank_may_have_no_rows_but_not_labels_of_another_type():
    for spread, alone in on_ranks(3, fit_unusual_ranks)[0]:
        assert spread.result_.status == "converged" and relative(spread.coef_, alone.coef_) < 2e-5


def test_a_far_row_cannot_hide_one_rivals_fall_behind_anothers_rise():
    scores, softmax = np.array([[-6.4, 12.8, -6.4]]), Softmax(np.ones(1), np.ones(1))
    fading = softmax.fading(scores, scores - [5.7, -1.4, -4.2], 0.7)
    assert fading.tolist() == [[True, False, False]]
    chances = softmax.chances(softmax.without(scores, fading))[0]
    assert chances[0] == 0 and chances[2] == pytest.approx(softmax.chances(scores)[0, 2])
