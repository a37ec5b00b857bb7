"""Standard errors against statsmodels, and the table of coefficients."""

import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from .launching import ROOT, assert_refused, cli, commands, execute, succeed, summary
from .sites import FEATURES, LABELS, coefficients, columns_for, design, patients, save_sites

pytestmark = pytest.mark.mpi
FRAME = patients()
FAMILIES = {"logistic": "Binomial", "poisson": "Poisson", "squared": "Gaussian"}
CASES = [(loss, weighted) for loss in FAMILIES for weighted in (False, True)]
SICK, COUNTS = columns_for(FRAME, "logistic"), columns_for(FRAME, "poisson")
RARE = FRAME.index % 50 == 7
REFUSED = {
    "l2": (SICK, ["--l2", 0.1], ["penalty", "--l2"]),
    "cv": (SICK, ["--l2", "cv"], ["penalty", "--l2"]),
    "l1": (SICK, ["--l1", 0.1], ["penalty", "--l1"]),
    "balanced": (SICK, ["--class-weight", "balanced"], ["--class-weight"]),
    "softmax": (SICK, ["--label", "ward"], ["two classes"]),
    "sum": (SICK.assign(seen=2020 - FRAME.age), [], ["collinear", "columns age, seen:"]),
    "twin": (SICK.assign(seen=FRAME.smoker), [], ["collinear", "seen=yes, smoker=yes"]),
    "constant": (SICK.assign(seen=2020), [], ["constant", "column seen"]),
    "complete": (
        SICK.assign(ill=FRAME.age > 50),
        [],
        ["separation", "column age,"],
    ),
    "quasi": (
        SICK.assign(ward=FRAME.ward.mask(RARE & (FRAME.ill == "no"), "rare")),
        [],
        ["separation", "ward=rare"],
    ),
    "zeros": (
        COUNTS.assign(ward=FRAME.ward.mask(FRAME.visits == 0, "rare")),
        ["--loss", "poisson"],
        ["separation", "zero counts", "ward=rare"],
    ),
    "few": (
        columns_for(FRAME.assign(count=1e-3), "squared", "count"),
        ["--loss", "squared", "--weights", "count"],
        ["more rows"],
    ),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("inference"), {}

    def add(name, frame, options):
        data = save_sites(frame, folder / f"{name}-sites")
        lines[name] = ["run", "--data", data, "--inference", "--out", folder / name, *options]

    for loss, weighted in CASES:
        roles = {"--weights": "count"} if weighted else {}
        roles |= {"--exposure": "years"} if loss == "poisson" else {}
        options = ["--loss", loss, *(word for pair in roles.items() for word in pair)]
        add(f"{loss}-{weighted}", columns_for(FRAME, loss, *roles.values()), options)
    for name, (frame, options, _) in REFUSED.items():
        add(name, frame, options)
    add("short", SICK, ["--iterations", 3])
    return folder, dict(zip(lines, commands(3, *lines.values()), strict=True))


def by_statsmodels(loss, weighted):
    frame = FRAME.loc[FRAME.index.repeat(FRAME["count"] if weighted else 1)]
    y = frame.ill == "yes" if loss == "logistic" else frame[LABELS[loss]]
    exposure = {"exposure": frame.years} if loss == "poisson" else {}
    X = design(frame, drop_first=True).assign(intercept=1.0)
    family = getattr(sm.families, FAMILIES[loss])()
    model = sm.GLM(y.astype(float), X, family, **exposure)
    # Once more from the optimum, since its errors are those of the step before.
    return model.fit(model.fit(tol=1e-13).params, use_t=loss == "squared")


@pytest.mark.parametrize(("loss", "weighted"), CASES)
def test_the_table_matches_statsmodels(runs, loss, weighted):
    folder, name = runs[0], f"{loss}-{weighted}"
    printed, fit = succeed(runs[1][name]).out, by_statsmodels(loss, weighted)
    columns = [fit.params, fit.bse, fit.tvalues, fit.pvalues, *fit.conf_int().T.to_numpy()]
    found = coefficients(folder / name)
    assert [*found] == ["coefficient", "std_error", "z", "p_value", "low", "high"]
    references = ["ward=general (reference)", "smoker=no (reference)"]
    assert sorted(found.index) == sorted([*fit.params.index, *references])
    for column, wanted in zip(found, columns, strict=True):
        assert np.allclose(found[column][fit.params.index], wanted, rtol=1e-6, atol=0), column
    assert "ward=general, smoker=no" in printed.replace("'", "") and "std_error" in printed
    sent, triangle = summary(folder / name), 2 * 2 * 8 * (7 * 8 // 2)
    assert triangle < sent["inference"]["bytes"] < 3.5 * triangle and sent["bytes"]["load"] == 0


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(runs, name):
    assert_refused(runs[1][name], *REFUSED[name][2])


def test_a_run_that_stops_short_has_no_errors(runs):
    assert "no standard errors" in succeed(runs[1]["short"]).err
    assert [*coefficients(runs[0] / "short")] == ["coefficient"]


def test_predictions_take_the_exposure_and_the_reference(runs, tmp_path):
    FRAME[["years", *FEATURES]].to_csv(tmp_path / "new.csv", index=False)
    FRAME[FEATURES].to_csv(tmp_path / "bare.csv", index=False)
    predict = ["predict", runs[0] / "poisson-False", "--data"]
    succeed(cli(*predict, tmp_path / "new.csv", "--out", tmp_path / "out.csv"))
    found = pd.read_csv(tmp_path / "out.csv").prediction
    assert np.allclose(found, by_statsmodels("poisson", False).fittedvalues, rtol=1e-6)
    assert_refused(cli(*predict, tmp_path / "bare.csv"), "exposure column 'years'")


def test_every_run_names_its_coefficients(tmp_path):
    SICK.rename(columns={"age": "intercept", "seen": "=seen"}).to_csv(
        tmp_path / "a.csv", index=False
    )
    run = ["run", "--data", tmp_path / "a.csv", "--label", "ward", "--out", tmp_path / "run"]
    printed = succeed(cli(*run)).out
    table, model = coefficients(tmp_path / "run"), np.load(tmp_path / "run" / "model.npz")
    names = ["intercept", "intercept (column)", "income", "'=seen", "smoker=no", "smoker=yes"]
    assert [*table.index] == [*names, "ill=no", "ill=yes"] * 3
    assert [*table["class"]] == [*np.repeat(model["classes"], 8)]
    wanted = np.column_stack([model["intercept"], model["coef"]]).ravel()
    assert np.allclose(table.coefficient, wanted, rtol=1e-12, atol=0)
    slopes = table.drop("intercept").reset_index()
    feature, ward, value = slopes.loc[slopes.coefficient.abs().idxmax()]
    assert f"{feature} for class {ward}: {value:.3g}" in printed


@pytest.mark.slow
def test_the_example_prints_what_the_manual_shows(tmp_path):
    printed = succeed(execute([sys.executable, ROOT / "examples/odds_ratios.py", tmp_path])).out
    assert printed in (ROOT / "docs" / "models.md").read_text()
    table = np.exp(coefficients(tmp_path / "fit"))
    for name, truth in {"age": 1.04, "smoker=yes": 2, "ward=surgery": 0.6}.items():
        assert table.low[name] < truth < table.high[name]
