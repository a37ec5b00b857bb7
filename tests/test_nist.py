"""NIST's certified regressions, to the digits that statsmodels reaches less two."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from .launching import ROOT, commands, succeed

SETS = sorted((ROOT / "tests" / "cases" / "nist").glob("*.txt"))


def problem(path):
    certified = np.loadtxt([line.split(None, 2)[2] for line in path.read_text().splitlines()[:2]])
    certified, rows, has_intercept = (
        certified.reshape(2, -1),
        np.loadtxt(path),
        "NoInt" not in path.stem,
    )
    powers = np.arange(1, certified.shape[1] + 1 - has_intercept)
    X = rows[:, 1:] if rows.shape[1] > 2 else rows[:, 1:] ** powers
    return X, rows[:, 0], has_intercept, certified


def digits(found, certified):
    """The fewest right ones among the estimates, and among their deviations."""
    errors = np.abs(found - certified) / np.where(certified, np.abs(certified), 1)
    return -np.log10(errors.max(axis=1).clip(1e-15))


@pytest.fixture(scope="module", params=[1, 3])
def tables(request, tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("nist"), []
    for path in SETS:
        X, y, has_intercept, _ = problem(path)
        pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(folder / path.name, index=False)
        lines.append(["run", "--data", folder / path.name, "--loss", "squared", "--inference"])
        lines[-1] += ["--out", folder / path.stem, *["--no-intercept"] * (not has_intercept)]
    return folder, dict(zip(SETS, commands(request.param, *lines), strict=True))


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore")  # statsmodels finds Filip singular
@pytest.mark.parametrize("path", SETS, ids=lambda path: path.stem)
def test_certified_values(tables, path):
    X, y, has_intercept, certified = problem(path)
    succeed(tables[1][path])
    table = pd.read_csv(tables[0] / path.stem / "coefficients.csv", float_precision="round_trip")
    ours = digits(table[["coefficient", "std_error"]].to_numpy().T, certified)
    X = sm.add_constant(X) if has_intercept else X
    fits = [sm.OLS(y, X).fit(method=method) for method in ("pinv", "qr")]
    theirs = np.nanmax([digits(np.array([fit.params, fit.bse]), certified) for fit in fits], axis=0)
    assert len(SETS) == 11 and (ours >= np.maximum(theirs - 2, 4)).all()
