"""`minimize`, the estimators and the examples."""

import re
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mpiproxskip import InputError, ProxSkipClassifier, ProxSkipRegressor, minimize

from . import matrix_form
from .launching import ROOT, execute, on_ranks, succeed
from .problems import relative


@pytest.mark.parametrize(
    "estimator", [ProxSkipClassifier(), ProxSkipRegressor(), ProxSkipRegressor(loss="poisson")]
)
def test_scikit_learns_checks(estimator):
    outcomes = check_estimator(estimator, on_skip=None)
    passed = [outcome["check_name"] for outcome in outcomes if outcome["status"] == "passed"]
    assert len(passed) > 40 and sum("sample_weight_equivalence" in name for name in passed) == 2


def test_a_pipeline_in_a_plain_process():
    X, y = load_iris(return_X_y=True, as_frame=True)
    ours = make_pipeline(StandardScaler(), ProxSkipClassifier()).fit(X, y)
    theirs = make_pipeline(
        StandardScaler(), LogisticRegression(solver="newton-cholesky", tol=1e-12)
    ).fit(X, y)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=1e-4)
    with pytest.warns(ConvergenceWarning):
        ProxSkipClassifier(max_iter=2).fit(X, y)


def fit_own_rows(group):
    X, y = load_iris(return_X_y=True)
    own = slice(*[0, 10, 100, 150][group.rank : group.rank + 2])  # no rank sees every class
    frame, names = pd.DataFrame(X[own], columns=list("abcd")), np.array(["x", "y", "zz"])[y[own]]
    classifier = ProxSkipClassifier(topology="star").fit(frame, names)
    lasso = ProxSkipRegressor(l2=0, l1=0.1).fit(sparse.csr_matrix(X[own]), y[own])
    refusals = []
    for faulty in (frame[list("bacd")], frame.replace(5.0, np.nan)):
        with pytest.raises(InputError) as caught:
            ProxSkipClassifier().fit(faulty if group.rank == 1 else frame, names)
        refusals.append(str(caught.value))
    return classifier, lasso, refusals


@pytest.mark.mpi
def test_every_rank_ends_with_the_pooled_model():
    X, y = load_iris(return_X_y=True)
    wanted, wanted_lasso = (
        LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y),
        Lasso(0.1, tol=1e-12).fit(X, y),
    )
    outcomes = on_ranks(3, fit_own_rows)
    for classifier, lasso, (order, nan) in outcomes:
        assert (
            classifier.coef_ == outcomes[0][0].coef_
        ).all() and classifier.classes_.tolist() == ["x", "y", "zz"]
        assert (
            relative(classifier.coef_, wanted.coef_) < 1e-5
            and relative(lasso.coef_, wanted_lasso.coef_) < 1e-5
        )
        assert ((lasso.coef_ == 0) == (wanted_lasso.coef_ == 0)).all()
        assert "order of the columns" in order and "rank 1" in nan and "NaN" in nan


def minimize_quadratics(group):
    calls = []

    def gradient(x):
        calls.append(x.dtype)
        return (group.rank + 1) * (x - group.rank)

    common = {"step_size": 0.1, "comm_prob": 0.25, "iterations": 40}
    results = {
        name: minimize(gradient, np.zeros((2, 3)), algorithm=name, record_every=1, **common)
        for name in ("proxskip", "local-gt")
    }
    results["tol"] = minimize(
        gradient, [0.0], tol=1e-8, compress="quantize:4", **common | {"iterations": 10**5}
    )
    results["wild"] = minimize(gradient, [0.0], **common | {"step_size": 9.0, "iterations": 10**5})
    results["warm"] = minimize(gradient, [2 + 1e-13], record_every=1, **common)
    calls.clear()
    results["single"] = minimize(
        gradient, np.zeros(5, np.float32), algorithm="local-gt", **common | {"iterations": 41}
    )
    assert calls == [np.float32] * 41
    with pytest.raises(InputError, match="iterations is 1 on rank 1 but 0 on rank 0"):
        minimize(gradient, [0.0], **common | {"iterations": group.rank})
    return results


@pytest.mark.mpi
def test_minimize():
    results, ranks = on_ranks(4, minimize_quadratics)[-1], np.arange(4)[:, None]
    W = matrix_form.mixing(matrix_form.neighbours("ring", 4))
    for name in ("proxskip", "local-gt"):
        coins = np.diff(results[name].trace["rounds"])
        wanted = matrix_form.iterate(
            name, W, lambda X: (ranks + 1) * (X - ranks), np.zeros((4, 1)), 0.1, coins, 0.25
        )
        assert (
            results[name].x.shape == (2, 3)
            and np.abs(results[name].x - wanted.mean()).max() < 1e-12
        )
    assert results["tol"].status == "converged" and results["tol"].x == pytest.approx([2], rel=1e-7)
    assert (results["wild"].status, results["warm"].status) == ("diverged", "max_iterations")
    assert (
        results["single"].x.dtype == np.float32
        and results["single"].bytes["gossip"] == 10 * 8 * 2 * 5 * 4
    )


def step_while_another_waits(group, flag):
    steps = []

    def gradient(x):
        steps.append(None)
        if group.rank == 0 and len(steps) == 50:
            flag.touch()
        deadline = time.monotonic() + 30
        while group.rank == 1 and not flag.exists():
            assert time.monotonic() < deadline, "rank 0 waited in a step without a round"
        return x

    return minimize(gradient, [1.0], step_size=0.1, comm_prob=1e-9, iterations=50).bytes["gossip"]


@pytest.mark.mpi
def test_a_skipped_step_sends_nothing_and_waits_for_no_one(tmp_path):
    assert on_ranks(2, step_while_another_waits, tmp_path / "flag") == [0, 0]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("fault", "message"), [("1 / 0", "ZeroDivisionError"), ("[1, 2]", "shape")]
)
def test_a_failure_on_one_rank_ends_the_job_and_names_the_rank(fault, message):
    code = f"""
from mpi4py import MPI
from mpiproxskip import minimize
gradient = lambda x: {fault} if MPI.COMM_WORLD.rank == 2 else x
minimize(gradient, [1.0], step_size=0.1, comm_prob=1, iterations=10**9)
"""
    outcome = execute([sys.executable, "-c", code], 3, timeout=60)
    assert outcome.status != 0 and re.search(f"rank 2 failed: .*{message}", outcome.err)


def example(name, ranks=4):
    return succeed(execute([sys.executable, ROOT / "examples" / name], ranks)).out


@pytest.mark.mpi
@pytest.mark.slow
def test_the_estimator_example():
    assert float(re.search(r"accuracy (\S+)", example("estimator.py"))[1]) > 0.95


@pytest.mark.mpi
def test_the_gradient_example():
    assert float(re.search(r"distance to the truth (\S+)", example("custom_gradient.py"))[1]) < 0.1


@pytest.mark.mpi
def test_the_new_method_that_the_releases_documented():
    script = ROOT / "tests" / "releases" / "lazy_diffusion.py.txt"
    printed = succeed(execute([sys.executable, script], 3)).out
    assert float(printed.split()[-1]) == pytest.approx(1)
