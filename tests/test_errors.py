"""Robust and clustered errors, reference levels and site effects, against statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.sandwich_covariance import cov_white_simple

from mpiproxskip import InputError, ProxSkipClassifier, ProxSkipRegressor

from .launching import assert_refused, cli, commands, on_ranks, succeed, summary
from .samples import libsvm, numbers, save
from .sites import FEATURES, LABELS, coefficients, columns_for, design, patients

pytestmark = pytest.mark.mpi
SITES = ("bern", "graz", "linz", "oslo", "riga")
FRAME = patients().assign(site=np.repeat(SITES, [25, 125, 100, 50, 400]))
FRAME["doctor"] = [f"dr {row // 20 if row % 3 else row % 45}" for row in range(700)]
FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}
KINDS = ("model", "robust", "cluster:doctor", "cluster:site")
CASES = [(loss, kind, weighted) for loss in LABELS for kind in KINDS for weighted in (False, True)]
COLUMNS = ["coefficient", "std_error", "z", "p_value", "low", "high"]


def save_sites(frame, folder):
    folder.mkdir()
    for site, rows in frame.groupby(FRAME.site):
        rows.to_csv(folder / f"{site}.csv", index=False)
    return folder


def by_statsmodels(loss, kind, weighted=False, X=None, exposed=True):
    frame = FRAME.loc[FRAME.index.repeat(FRAME["count"] if weighted else 1)]
    X = (design(FRAME, drop_first=True) if X is None else X).loc[frame.index].assign(intercept=1.0)
    y = (frame.ill == "yes" if loss == "logistic" else frame[LABELS[loss]]).astype(float)
    how = {}
    if kind.startswith("cluster"):
        how = {"cov_type": "cluster", "cov_kwds": {"groups": frame[kind[8:]].factorize()[0]}}
    if loss == "squared":
        fit = sm.OLS(y, X).fit(use_t=True, **{"cov_type": "HC1"} if kind == "robust" else how)
    else:
        exposure = {"exposure": frame.years} if loss == "poisson" and exposed else {}
        model = sm.GLM(y, X, FAMILIES[loss], **exposure)
        fit = model.fit(model.fit(tol=1e-14).params, **how)  # its errors are those of a step before
    columns = [fit.params, fit.bse, fit.tvalues, fit.pvalues, *fit.conf_int().T.to_numpy()]
    if kind == "robust" and loss != "squared":  # GLM's own "HC1" leaves out the factor n/(n − k)
        errors = np.sqrt(cov_white_simple(fit, use_correction=True).diagonal())
        z, bounds = fit.params / errors, stats.norm.interval(0.95, fit.params, errors)
        columns = [fit.params, errors, z, 2 * stats.norm.sf(abs(z)), *bounds]
    return pd.DataFrame(np.transpose(columns), X.columns, COLUMNS)


def assert_same(found, wanted):
    found = found[~found.index.str.endswith("(reference)")]
    assert sorted(found.index) == sorted(wanted.index) and [*found] == COLUMNS
    np.testing.assert_allclose(found.loc[wanted.index], wanted, rtol=1e-6)


@pytest.fixture(scope="module", params=[pytest.param(1, marks=pytest.mark.slow), 5])
def runs(request, tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("errors"), []
    for number, (loss, kind, weighted) in enumerate(CASES):
        roles = {"--weights": "count"} if weighted else {}
        roles |= {"--exposure": "years"} if loss == "poisson" else {}
        more = [*roles.values(), *["doctor"] * ("doctor" in kind)]
        sites = save_sites(columns_for(FRAME, loss, *more), folder / f"sites-{number}")
        lines.append(["run", "--data", sites, "--loss", loss, "--inference", "--errors", kind])
        lines[-1] += ["--out", folder / f"{number}", *(w for pair in roles.items() for w in pair)]
    return folder, commands(request.param, *lines)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_table_matches_statsmodels(runs, case):
    outcome = succeed(runs[1][number := CASES.index(case)])
    assert_same(coefficients(runs[0] / f"{number}"), by_statsmodels(*case))
    assert ("only 5 clusters" in outcome.err) == (case[1] == "cluster:site")
    assert "overdispersed" not in outcome.err or case[2]


COSTS, SQUARED = columns_for(FRAME, "squared"), ["--loss", "squared", "--inference"]
REFUSED = {
    "Add that": ["--loss", "squared", "--errors", "robust"],
    "model, robust, cluster:COLUMN": [*SQUARED, "--errors", "hc3"],
    "nurse names no column": [*SQUARED, "--errors", "cluster:nurse"],
    "name one column": [*SQUARED, "--errors", "cluster:age", "--weights", "age"],
    "'general', 'heart', 'surgery'": [*SQUARED, "--reference-level", "ward=eyes"],
    "--categorical": [*SQUARED, "--reference-level", "seen=2020"],
    "COLUMN=VALUE": [*SQUARED, "--reference-level", "ward"],
    "twice": [*SQUARED, *["--reference-level", "ward=heart"] * 2],
}


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    folder = tmp_path_factory.mktemp("others")
    sites, pooled = save_sites(COSTS, folder / "sites"), folder / "pooled.csv"
    FRAME[["doctor", "site", *COSTS]].to_csv(pooled, index=False)
    rare = COSTS.assign(ward=COSTS.ward.mask(COSTS.index == 30, "eyes"))
    visits = sm.datasets.randhie.load_pandas().data[:3000]
    visits.to_csv(folder / "rand.csv", index=False)
    for site in range(5):
        save(folder / f"{site}.svm", libsvm(*numbers(60, seed=site)))
    rand = [folder / "rand.csv", "--label", visits.columns[0], "--loss", "poisson", "--inference"]
    by_doctor = [pooled, *SQUARED, "--drop", "site", "--errors", "cluster:doctor"]
    lines = {
        "dealt": by_doctor,
        "along edges": [*by_doctor, "--neighbours-only"],
        "a column of sites": [pooled, *SQUARED, "--drop", "doctor", "--errors", "cluster:site"],
        "effects": [sites, *SQUARED, "--site-effects", "--test-data", sites / "graz.csv"],
        "penalised": [sites, "--loss", "squared", "--reference-level", "ward=heart"],
        "rare": [save_sites(rare, folder / "rare-sites"), *SQUARED],
        "libsvm": [folder / "{rank}.svm", "--inference", "--errors", "cluster:site"],
        "rand": rand,
        "rand, robust": [*rand, "--errors", "robust"],
        "single cluster": [*rand, "--errors", "cluster:site"],
        "a file for each site": [*rand, "--site-effects"],
        "has a column 'site'": [pooled, *SQUARED, "--site-effects"],
        "is not a table": [folder / "{rank}.svm", "--inference", "--errors", "cluster:1"],
    } | {words: [sites, *more] for words, more in REFUSED.items()}
    lines["effects"] += ["--reference-level", "site=oslo", "--reference-level", "Ward=surgery"]
    outs = {name: folder / f"out-{number}" for number, name in enumerate(lines)}
    outcomes = commands(5, *(["run", "--data", *lines[n], "--out", outs[n]] for n in lines))
    return {name: (outcome, outs[name]) for name, outcome in zip(lines, outcomes, strict=True)}


@pytest.mark.parametrize("name", ["dealt", "along edges", "a column of sites"])
def test_clusters_of_one_file_that_is_dealt_out(others, name):
    kind = "cluster:site" if "site" in name else "cluster:doctor"
    succeed(others[name][0])
    assert_same(coefficients(others[name][1]), by_statsmodels("squared", kind))


def test_site_effects_and_reference_levels_through_predict(others, tmp_path):
    (outcome, folder), references = (
        others["effects"],
        ["ward=surgery", "smoker=no", "site=oslo.csv"],
    )
    X = design(FRAME).join(pd.get_dummies("site=" + FRAME.site + ".csv", dtype=float))
    wanted = by_statsmodels("squared", "model", X=X.drop(columns=references))
    assert not succeed(outcome).err
    assert_same(found := coefficients(folder), wanted)
    assert all(found.coefficient[f"{name} (reference)"] == 0 for name in references)
    assert "site=oslo.csv (reference)" in outcome.out
    fitted = X.assign(intercept=1)[wanted.index] @ wanted.coefficient
    in_graz = FRAME.site == "graz"
    rmse = np.sqrt(((fitted - FRAME.cost)[in_graz] ** 2).mean())
    assert summary(folder)["scores"]["test"]["rmse"] == pytest.approx(rmse)
    FRAME[FEATURES][in_graz].to_parquet(tmp_path / "graz.parquet")
    FRAME[[*FEATURES, "site"]].to_csv(tmp_path / "mixed.csv", index=False)
    FRAME[FEATURES].to_csv(tmp_path / "new.csv", index=False)
    data = [word for n in ("graz.parquet", "mixed.csv") for word in ("--data", tmp_path / n)]
    predicted = np.array(succeed(cli("predict", folder, *data)).out.split()[1:], float)
    np.testing.assert_allclose(predicted, [*fitted[in_graz], *fitted], rtol=1e-9)
    unknown = succeed(cli("predict", folder, "--data", tmp_path / "new.csv"))
    assert "none of the model's sites" in unknown.err


def test_a_penalised_fit_loses_only_the_named_reference(others):
    found = coefficients(others["penalised"][1]).coefficient
    assert found["ward=heart (reference)"] == 0 != found["smoker=no"]


def test_warnings(others):
    assert "rank 1 has a single row with 'ward=eyes'" in succeed(others["rare"][0]).err
    assert summary(others["libsvm"][1])["inference"]["clusters"] == 5
    warning = succeed(others["rand"][0]).err
    assert "overdispersed" in warning and "--errors robust" in warning
    assert not succeed(others["rand, robust"][0]).err
    small, right = (coefficients(others[name][1]).std_error for name in ("rand", "rand, robust"))
    assert (right / small).median() > 2


@pytest.mark.parametrize(
    "words",
    [*REFUSED, "single cluster", "a file for each site", "has a column 'site'", "is not a table"],
)
def test_refusals(others, words):
    assert_refused(others[words][0], words)


ESTIMATED = [("logistic", "robust"), ("squared", "cluster:doctor"), ("poisson", "cluster:site")]


def estimated(group):
    own, tables = FRAME[FRAME.site == SITES[group.rank]], []
    for loss, kind in ESTIMATED:
        groups = own.doctor if "doctor" in kind else None
        errors = kind if groups is None else "cluster"
        model = ProxSkipClassifier() if loss == "logistic" else ProxSkipRegressor(loss=loss)
        X, y = design(FRAME, drop_first=True).loc[own.index], own[LABELS[loss]]
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.set_params(errors=errors).fit(X, y, sample_weight=own["count"], groups=groups)
        tables.append((pd.DataFrame(model.table_).set_index("feature"), str([*map(str, caught)])))
    with pytest.raises(InputError, match="Give both, or neither"):
        model.fit(X, y, groups=own.doctor if group.rank == 2 else None)
    return tables


@pytest.mark.slow
def test_the_estimators_give_the_same_tables():
    for case, (table, said) in zip(ESTIMATED, on_ranks(5, estimated)[-1], strict=True):
        assert_same(table, by_statsmodels(*case, weighted=True, exposed=False))
        assert ("only 5 clusters" in said) == (case[1] == "cluster:site")
