"""Weights, counts and warm starts, against scikit-learn and against repeated rows."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor, Ridge

from mpiproxskip import InputError, ProxSkipClassifier, ProxSkipRegressor

from .launching import assert_refused, commands, on_ranks, succeed, summary
from .problems import relative
from .samples import read, save
from .sites import LABELS, coefficients, columns_for, design, patients, save_sites

FRAME = patients()
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 5)) * (RANDOM.random((300, 5)) < 0.7)
WEIGHTS = RANDOM.lognormal(0, 1.5, 300) * (RANDOM.random(300) < 0.9)
TWO, THREE = (np.digitize(X[:, 0] + RANDOM.normal(size=300), cuts) for cuts in ([1], [0, 1]))
COUNTS = RANDOM.poisson(30 * np.exp(X[:, 0] - X[:, 1] / 2))
NEWTON = {"solver": "newton-cholesky", "tol": 1e-13}
POISSON = PoissonRegressor(alpha=1 / WEIGHTS.sum(), **NEWTON)
METHODS = [
    {},
    {"algorithm": "lbfgs"},
    {"accelerate": "none"},
    {"algorithm": "k-gt"},
    {"compress": "quantize:4"},
    {"batch_size": 8, "variance_reduction": True},
]
FITS = [
    *((ProxSkipClassifier(**m), LogisticRegression(**NEWTON), THREE) for m in METHODS),
    *((ProxSkipRegressor(loss="poisson", **m), POISSON, COUNTS) for m in METHODS),
    *(
        (ProxSkipClassifier(class_weight=w), LogisticRegression(class_weight=w, **NEWTON), TWO)
        for w in (None, "balanced", {1: 7})
    ),
    (ProxSkipRegressor(), Ridge(), COUNTS),
    (ProxSkipRegressor(1.0, l1=9.0), ElasticNet(10, l1_ratio=0.9, tol=1e-13), COUNTS),
]


def fit_all(group):
    own = slice(*[0, 20, 120, 300][group.rank : group.rank + 2])
    fitted = [
        ours.fit(sparse.csr_array(X[own]) if n % 2 else X[own], y[own], sample_weight=WEIGHTS[own])
        for n, (ours, _, y) in enumerate(FITS)
    ]
    rounds = []
    for method in METHODS[:3]:
        model = ProxSkipClassifier(1e-2, warm_start=True, **method)
        for l2 in (1e-2, 1e-2, 1.01e-2):
            rounds.append(model.set_params(l2=l2).fit(X[own], THREE[own]).result_.rounds)
        fitted.append(model)
    with pytest.raises(InputError, match=r"rank 1: sample_weight is -1\.0 in place 0"):
        ProxSkipRegressor().fit(X, TWO, sample_weight=np.full(300, -1 if group.rank == 1 else 1))
    return fitted, rounds


@pytest.fixture(scope="module")
def fitted():
    return on_ranks(3, fit_all)[0]


@pytest.mark.mpi
@pytest.mark.parametrize("case", range(len(FITS)))
def test_weighted_fits_match_scikit_learn(fitted, case):
    ours, (_, theirs, y) = fitted[0][case], FITS[case]
    theirs.fit(X, y, sample_weight=WEIGHTS)
    assert ours.result_.status == "converged" and relative(ours.coef_, theirs.coef_) < 1e-5
    predict = "predict_proba" if hasattr(ours, "classes_") else "predict"
    assert relative(getattr(ours, predict)(X), getattr(theirs, predict)(X)) < 1e-4


@pytest.mark.mpi
def test_a_warm_start_saves_rounds_and_ends_at_the_new_optimum(fitted):
    wanted = LogisticRegression(C=1 / (300 * 1.01e-2), **NEWTON).fit(X, THREE)
    assert all(relative(model.coef_, wanted.coef_) < 1e-5 for model in fitted[0][-3:])
    for cold, again, near in np.reshape(fitted[1], (3, 3)):
        assert again <= cold / 3 and near < cold


def test_a_warm_start_from_other_data_does_no_harm():
    model = ProxSkipRegressor(loss="poisson", warm_start=True).fit(X / 100, COUNTS)
    wanted = PoissonRegressor(alpha=1 / 300, **NEWTON).fit(X, COUNTS)
    assert relative(model.fit(X, COUNTS).coef_, wanted.coef_) < 1e-5
    assert model.fit(X[:, :2], COUNTS).coef_.shape == (2,)


@pytest.mark.mpi
def test_whole_weights_equal_repeated_rows(tmp_path):
    repeated, lines = FRAME.loc[FRAME.index.repeat(FRAME["count"])], []
    weighted = FRAME.assign(ward=FRAME.ward.mask(FRAME["count"] == 0, "nowhere"))
    for loss in LABELS:
        options = {"logistic": ["--class-weight", "balanced"], "poisson": ["--exposure", "years"]}
        more, run = ["years"] * (loss == "poisson"), ["run", "--loss", loss, *options.get(loss, [])]
        run += ["--standardize", "--tol", 1e-8, "--data"]
        sites = save_sites(columns_for(repeated, loss, *more), tmp_path / f"{loss}-sites")
        # Dealt out from one file, whose last column is not the label.
        path = tmp_path / f"{loss}.csv"
        columns_for(weighted, loss, *more).assign(n=FRAME["count"]).to_csv(path, index=False)
        lines.append([*run, sites, "--out", tmp_path / loss / "rows"])
        lines.append([*run, path, "--weights", "n", "--out", tmp_path / loss / "weights"])
        lines[-1] += ["--test-data", path]
    for outcome in commands(3, *lines):
        succeed(outcome)
    for loss in LABELS:
        rows, weights = (coefficients(tmp_path / loss / name) for name in ("rows", "weights"))
        assert [*rows.index] == [*weights.index] == ["intercept", *design(FRAME)]
        assert np.allclose(rows, weights, rtol=1e-5, atol=0)
        rows, weights = (summary(tmp_path / loss / name) for name in ("rows", "weights"))
        assert rows["parameters"]["l2"] == weights["parameters"]["l2"] == 1 / len(repeated)
        for name, score in rows["scores"]["train"].items():
            for found in weights["scores"].values():
                close = pytest.approx(score, rel=1e-6, abs=2e-3 * (name == "auc"))
                assert name == "rows" or found[name] == close


@pytest.mark.mpi
def test_bad_weights_exposures_and_counts_are_refused_with_their_line(tmp_path):
    cases = [
        ("count", -2, "the weight -2 is negative"),
        ("count", "", "the weight is missing"),
        ("count", "NA", "the weight is missing"),
        ("count", "many", "the weight 'many'"),
        ("count", "inf", "the weight 'inf'"),
        ("years", 0, "the exposure 0 cannot"),
        ("years", "", "the exposure is missing"),
        ("visits", -1, "the count -1 is negative"),
    ]
    lines, roles = [], ["--loss", "poisson", "--weights", "count", "--exposure", "years"]
    for number, (column, cell, _) in enumerate(cases):
        frame = columns_for(FRAME, "poisson", "count", "years").astype(object)
        frame.loc[600, column] = cell
        frame.to_csv(tmp_path / f"{number}.csv", index=False)
        lines.append(["run", "--data", tmp_path / f"{number}.csv", *roles, "--missing", "mean"])
    table = ["run", "--data", tmp_path / "0.csv"]
    misuses = {
        "line 2": ["run", "--data", save(tmp_path / "a", "1 1:1\n-1 1:2\n3 1:3\n"), *roles[:2]],
        "every count is 0": ["run", "--data", save(tmp_path / "b", "0 1:1\n" * 9), *roles[:2]],
        "not a table": ["run", "--weights", "0"],
        "Add --loss poisson": [*table, *roles[4:]],
        "one column": [*table, "--weights", "age", "--label", "age"],
        "no classes": [*table, *roles, "--class-weight", "balanced"],
    }
    outcomes = commands(3, *lines, *misuses.values())
    for (column, _, words), outcome in zip(cases, outcomes, strict=False):
        assert_refused(outcome, f"line 602, column '{column}'", words)
    for words, outcome in zip(misuses, outcomes[len(cases) :], strict=True):
        assert_refused(outcome, words)


def test_rows_without_a_weight_can_be_dropped(tmp_path):
    path = save(tmp_path / "a.csv", "x;w;y\n1;0,5;a\n2;;b\n;0;c\n4;2;b\n5;1;a\n")
    shard = read(path, weights="w", missing="drop")
    assert shard.weights.tolist() == [0.5, 2, 1] and shard.classes.tolist() == ["a", "b"]
    assert shard.features.ravel().tolist() == [1, 4, 5]
