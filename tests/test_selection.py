"""Pooled scores, `--l2 cv`, and scikit-learn's searches under MPI."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit

from mpiproxskip import InputError, ProxSkipClassifier, ProxSkipRegressor, pooled_scorer
from mpiproxskip.parallel.group import Group
from mpiproxskip.report.scores import auc
from mpiproxskip.scorer import _OF_CLASSES, _OF_NUMBERS

from .launching import assert_refused, cli, commands, on_ranks, succeed, summary
from .problems import relative
from .sites import LABELS, coefficients, columns_for, design, patients, save_sites

NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}


def scored_rows(seed):
    random = np.random.default_rng(seed)
    rows = int(10 ** random.uniform(1, 5))
    y = np.append([0.0, 1.0], random.random(rows - 2) < random.choice([0.01, 0.5]))
    scores = random.standard_t(random.choice([1, 30]), rows) + y * random.uniform(0, 3)
    scores = [scores, scores.round(), 7 + 1e-8 * scores, 1e9 * scores, 0 * scores][seed % 5]
    return scores, y, random.lognormal(0, 2 * (seed % 2), rows)


def aucs(group):
    return [auc(group, *(a[group.rank :: 3] for a in scored_rows(seed))) for seed in range(40)]


@given(st.integers(0, 10**6))
def test_one_nodes_auc_is_exact(seed):
    scores, y, weights = scored_rows(seed)
    wanted = metrics.roc_auc_score(y, scores, sample_weight=weights)
    assert auc(Group(), scores, y, weights) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_auc_from_histograms():
    first, *others = on_ranks(3, aucs)
    wanted = [
        metrics.roc_auc_score(y, s, sample_weight=w) for s, y, w in map(scored_rows, range(40))
    ]
    assert others == [first, first] and first == pytest.approx(wanted, abs=1e-3)


def cost_of_ties(group):
    random = np.random.default_rng(group.rank)
    scores = np.random.default_rng(9).normal(size=50)[random.integers(50, size=2000)]
    auc(group, scores, random.integers(2, size=2000), np.ones(2000))
    return group.total_sent()


@pytest.mark.mpi
def test_tied_scores_are_not_split_to_their_last_bit():
    splits = on_ranks(2, cost_of_ties)[0] / (2 * 8 * 4)  # two classes, eight bins, float32
    assert splits < 50 * 4


@pytest.mark.mpi
def test_run_and_predict_score_all_sites_rows(tmp_path):
    frame, lines = patients(), []
    for loss, more in (("logistic", []), ("poisson", ["years"])):
        sites = save_sites(columns_for(frame, loss, *more), tmp_path / f"{loss}-sites")
        lines.append(["run", "--data", sites, "--loss", loss, "--out", tmp_path / loss])
        lines[-1] += ["--exposure", "years"] * len(more)
        lines.append(["predict", tmp_path / loss, "--data", sites / "site-{rank}.csv", "--pool"])
        lines[-1] += ["--out", tmp_path / f"{loss}-{{rank}}.csv", *["--probabilities"] * (not more)]
    outcomes = [succeed(outcome).out for outcome in commands(3, *lines)]
    chances, means = (
        pd.concat(pd.read_csv(tmp_path / f"{loss}-{rank}.csv") for rank in range(3)).iloc[:, -1]
        for loss in ("logistic", "poisson")
    )
    classes, counts = (summary(tmp_path / n)["scores"]["train"] for n in ("logistic", "poisson"))
    assert classes["log_loss"] == pytest.approx(metrics.log_loss(frame.ill, chances))
    assert classes["auc"] == pytest.approx(metrics.roc_auc_score(frame.ill, chances), abs=1e-3)
    assert counts["deviance"] == pytest.approx(metrics.mean_poisson_deviance(frame.visits, means))
    assert "AUC" in outcomes[1] and "mean deviance" in outcomes[3]
    assert outcomes[1] in outcomes[0] and outcomes[3] in outcomes[2]


def noisy_patients():
    frame = patients(280, seed=1)
    noise = np.random.default_rng(0).normal(size=(len(frame), 25)).round(3)
    return frame, pd.DataFrame(noise).add_prefix("noise ")


def pooled_search(loss, grid):
    """By scikit-learn, on the folds that the manual describes."""
    frame, noise = noisy_patients()
    X, y = noise.join(design(frame)).to_numpy(), frame[LABELS[loss]].to_numpy()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    keys = {"logistic": y == "yes", "poisson": frame.visits > 0, "squared": np.zeros(len(y))}[loss]
    folds = np.argsort(np.argsort(np.asarray(keys), kind="stable")) % 5
    grid, rows = np.array(grid), 0.8 * len(y)
    search = {
        "logistic": (LogisticRegression(**NEWTON), {"C": 1 / (grid * rows)}, "neg_log_loss"),
        "poisson": (PoissonRegressor(**NEWTON), {"alpha": grid}, "neg_mean_poisson_deviance"),
        "squared": (Ridge(), {"alpha": grid * rows}, "neg_mean_squared_error"),
    }[loss]
    found = GridSearchCV(*search[:2], scoring=search[2], cv=PredefinedSplit(folds)).fit(X, y)
    return -found.cv_results_["mean_test_score"] / (1 if loss == "logistic" else 2)


@pytest.fixture(scope="module")
def searches(tmp_path_factory):
    folder, (frame, noise), lines = tmp_path_factory.mktemp("cv"), noisy_patients(), {}
    for loss in LABELS:
        sites = save_sites(noise.join(columns_for(frame, loss)), folder / f"{loss}-sites")
        lines[loss] = ["run", "--data", sites, "--loss", loss, "--standardize", "--l2", "cv"]
        lines[loss] += ["--out", folder / loss]
    for outcome in commands(3, *lines.values()):
        assert not succeed(outcome).err
    return folder, lines


@pytest.mark.mpi
@pytest.mark.parametrize("loss", LABELS)
@pytest.mark.slow
def test_cv_picks_what_a_pooled_search_picks(searches, loss):
    found = summary(searches[0] / loss)
    search = found["cv"]
    wanted = pooled_search(loss, search["l2"])
    assert 0 < wanted.argmin() < 16 and found["parameters"]["l2"] == search["l2"][wanted.argmin()]
    assert search["loss"] == pytest.approx(wanted, rel=2e-3)
    last = pd.read_csv(searches[0] / loss / "trace.csv").iloc[-1]
    assert found["rounds"] == search["rounds"] + last.rounds
    assert found["bytes"]["gossip"] == found["rounds"] * last.bytes_sent / last.rounds
    assert (searches[0] / loss / "cv.png").stat().st_size > 10_000


@pytest.mark.mpi
@pytest.mark.slow
def test_an_interrupted_search_goes_on_to_the_same_bits(searches, tmp_path):
    line = [*searches[1]["logistic"][:-1], tmp_path, "--resume"]
    brief = [[*line, "--max-seconds", seconds] for seconds in (0.001, 0.3, 0.3, 0.6, 0.6)]
    outcomes = commands(3, *brief, line)
    assert outcomes[0].status == 75 and outcomes[-1].status == 0
    assert coefficients(tmp_path).equals(coefficients(searches[0] / "logistic"))
    assert summary(tmp_path)["rounds"] == summary(searches[0] / "logistic")["rounds"]


def test_what_cannot_be_cross_validated(tmp_path):
    assert_refused(cli("compare", "--l2", "cv", cwd=tmp_path), "run --l2 cv")
    assert_refused(cli("run", "--l2", "best", cwd=tmp_path), "neither a number nor cv")
    with pytest.raises(InputError, match="only one row has the label 'b'"):
        ProxSkipClassifier("cv").fit(np.eye(7), list("aaabaaa"))


RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(240, 12))
ILL, VISITS = (X[:, 0] + RANDOM.normal(size=240) > 0.5) * 1, RANDOM.poisson(np.exp(X[:, 0]))
WEIGHTS, CUTS, GRID = RANDOM.random(240), [0, 12, 60, 120, 240], [1e-4, 1e-2, 1.0]


def search_and_score(group):
    own = slice(*CUTS[group.rank : group.rank + 2])
    scorer = pooled_scorer("neg_log_loss")
    search = GridSearchCV(ProxSkipClassifier(), {"l2": GRID}, scoring=scorer, cv=KFold(3))
    search.fit(X[own], ILL[own])
    counts = ProxSkipRegressor(loss="poisson").fit(X[own], VISITS[own])
    own = slice(*[0, 0, 1, 120, 240][group.rank : group.rank + 2])
    scores = {
        name: pooled_scorer(name)(model, X[own], y[own], sample_weight=WEIGHTS[own])
        for names, model, y in ((_OF_CLASSES, search, ILL), (_OF_NUMBERS, counts, VISITS))
        for name in names
    }
    with pytest.raises(InputError, match="rank 2"):
        scorer(search, X[:, : 5 if group.rank == 2 else 12], ILL)
    return search, counts, scores


@pytest.mark.mpi
@pytest.mark.slow
def test_scikit_learns_search_agrees_on_four_ranks():
    (search, counts, scores), *others = on_ranks(4, search_and_score)
    folds = np.concatenate([np.repeat(range(3), rows // 3) for rows in np.diff(CUTS)])
    grid = {"C": [1 / (160 * l2) for l2 in GRID]}
    wanted = GridSearchCV(LogisticRegression(**NEWTON), grid, scoring="neg_log_loss")
    wanted.set_params(cv=PredefinedSplit(folds)).fit(X, ILL)
    assert search.best_index_ == wanted.best_index_ == 1
    assert relative(*(s.cv_results_["mean_test_score"] for s in (search, wanted))) < 1e-5
    assert all(
        other[0].best_score_ == search.best_score_ and other[2] == scores for other in others
    )
    for name, score in scores.items():
        model, y = (search, ILL) if name in _OF_CLASSES else (counts, VISITS)
        wanted = metrics.get_scorer(name)(model, X, y, sample_weight=WEIGHTS)
        assert score == pytest.approx(wanted, abs=1e-3 if name == "roc_auc" else 1e-9), name
