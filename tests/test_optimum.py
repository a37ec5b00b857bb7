"""Runs end at scikit-learn's optimum, and say `converged` only when they have."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler

from mpiproxskip.algorithms import METHODS, RELATIVES
from mpiproxskip.solver.reference import reference_optimum

from .launching import on_ranks
from .problems import pooled, relative, skewed_shards, solve

pytestmark = pytest.mark.mpi


def sklearn_optimum(A, y, classes, l2, l1=0.0, intercept=True):
    """As (outputs, features + intercept)."""
    m, shared = len(y), {"fit_intercept": intercept, "tol": 1e-13}
    if not classes:
        lasso = {"l1_ratio": l1 / (l1 + l2 or 1), "max_iter": 10**6}
        model = (
            ElasticNet(l1 + l2, **lasso, **shared) if l1 else Ridge(l2 * m, solver="svd", **shared)
        )
    elif l1:
        lasso = {"l1_ratio": l1 / (l1 + l2), "solver": "saga", "max_iter": 10**6, "random_state": 0}
        model = LogisticRegression(C=1 / ((l1 + l2) * m), **lasso, **shared)
    else:
        wide = A.shape[1] > 1000
        model = LogisticRegression(
            C=1 / (l2 * m),
            solver="newton-cg" if wide else "newton-cholesky",
            max_iter=1000,
            **shared,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about line searches that end at rounding level
        model.fit(A, y)
    if classes > 2:  # softmax leaves a shift of the intercepts open
        model.intercept_ -= model.intercept_.mean()
    coef = np.atleast_2d(model.coef_)
    return np.column_stack([coef, np.atleast_1d(model.intercept_)]) if intercept else coef


def solve_all(group, cases):
    outcomes = []
    for shards, case in cases:
        run, result = solve(group, shards, **case)
        outcomes.append((result, reference_optimum(group, run.problem)))
    return outcomes


def results_of(cases):
    return on_ranks(len(cases[0][0]), solve_all, cases)[0]


@pytest.mark.slow
def test_every_method_and_extension_reaches_the_optimum_with_its_defaults():
    exact = [name for name in METHODS if name != "local-dsgd"]
    cases = [
        {"algorithm": name, "local_steps": steps, "topology": graph, "precondition": kind}
        for name in exact
        for steps, graph, kind in (
            (None, "ring", "auto"),
            (5, "star", "none"),
            (3, "grid:1x5", "diagonal"),
        )
    ]
    cases += [
        {"compress": how}
        for how in ("float32", "quantize:2", "quantize:3", "quantize:4", "quantize:11")
    ]
    cases += [{"compress": "quantize:4", "algorithm": "led", "classes": 3}, {"classes": 0, "l2": 0}]
    cases += [
        {"batch_size": size, "variance_reduction": True, "classes": c}
        for size in (1, 16)
        for c in (0, 2, 3)
    ]
    cases += [
        {"batch_size": 4, "variance_reduction": True, "algorithm": "local-gt", "as_sparse": True}
    ]
    cases += [{"l1": 0.015, "algorithm": name} for name in exact]
    cases += [{"l1": 0.3, "l2": l2, "classes": 0} for l2 in (0, 0.1)]
    cases += [
        {"l1": 0.015, "l2": 0, "as_sparse": True},
        {"l1": 0.015, "classes": 3, "compress": "quantize:4"},
    ]
    cases += [{"l1": 0.015, "batch_size": 4, "variance_reduction": True, "no_intercept": True}]
    cases = [(skewed_shards(5, case.get("classes", 2)), {"l2": 0.01} | case) for case in cases]
    for (shards, case), (result, reference) in zip(cases, results_of(cases), strict=True):
        model = case.get("classes", 2), case["l2"], case.get("l1", 0), "no_intercept" not in case
        wanted = sklearn_optimum(*pooled(shards), *model).ravel()
        assert result.status == "converged", case
        assert relative(result.x, wanted) < 1e-5, case
        assert relative(reference, wanted) < 1e-8, case
        assert ((result.x == 0) == (wanted == 0)).all(), case
        assert "l1" not in case or (wanted == 0).any(), case


@pytest.mark.slow
def test_changing_graphs_and_servers_reach_the_optimum_on_sorted_shards():
    A, y = pooled(skewed_shards(14))
    shards = [(A[rows], y[rows]) for rows in np.array_split(np.argsort(y, kind="stable"), 7)]
    graphs = [{"topology": "one-peer"}, {"link_loss": 0.3}, {"link_loss": 0.7, "topology": "star"}]
    ways = [{"algorithm": name} for name in METHODS if name != "local-dsgd"]
    ways += [{"compress": "quantize:4"}, {"compress": "quantize:4", "step_size": 0.3}, {"l1": 0.01}]
    cases = [graph | way for graph in graphs for way in [*ways, {"accelerate": "none"}]]
    batches = {"batch_size": 4, "variance_reduction": True}
    cases += [{"algorithm": name} | way for name in RELATIVES for way in ({}, batches)]
    cases += [{"algorithm": "tamuna", "cohort": 2}, {"algorithm": "tamuna", "l1": 0.01}]
    outcomes = results_of([(shards, case | {"l2": 0.01}) for case in cases])
    for case, (result, _) in zip(cases, outcomes, strict=True):
        wanted = sklearn_optimum(A, y, 2, 0.01, case.get("l1", 0))
        assert result.status == "converged" and relative(result.x, wanted) < 1e-5, case


@pytest.mark.slow
def test_local_dsgd_drifts_and_batches_stop_short_and_both_say_why():
    shards = skewed_shards(4)
    cases = [
        {"algorithm": "local-dsgd", "local_steps": k, "step_size": 0.1, "iterations": 5000}
        for k in (1, 10)
    ]
    cases.append({"batch_size": 4, "iterations": 300_000})
    (little, optimum), (much, _), (batches, _) = results_of(
        [(shards, {"l2": 0.01} | c) for c in cases]
    )
    assert 1e-3 < relative(little.x, optimum) < relative(much.x, optimum) / 3
    assert much.status == batches.status == "max_iterations" and "drifts" in much.message
    error, stated = (
        relative(batches.x, optimum),
        float(batches.message.split("estimated ")[1].split()[0]),
    )
    assert error < 0.05 and 0.5 < stated / error < 2 and "--variance-reduction" in batches.message


def awkward(seed):
    """Columns that differ in scale and offset, and some constant, repeated or collinear."""
    random = np.random.default_rng(seed)
    classes = (0, 2, 2, 3)[seed % 4]
    base = random.normal(size=(120, 4))
    scores = base @ random.normal(size=(4, max(classes, 1))) * random.choice([1, 5])
    y = (scores + random.gumbel(size=scores.shape)).argmax(axis=1) if classes else scores[:, 0] + 50
    A = (base + random.choice([0, 30], 4)) * 10.0 ** random.integers(-3, 4, 4)
    A = np.column_stack([A, A[:, 0], np.full(120, 7.0), A[:, 1] - 2 * A[:, 2], np.zeros(120)])
    order = np.argsort(y) if seed % 3 else np.arange(120)
    return [(A[rows], y[rows].astype(float)) for rows in np.array_split(order, 4)], classes


@pytest.mark.slow
def test_converged_keeps_its_promise_however_the_features_are_scaled():
    cases = []
    for seed in range(9):
        shards, classes = awkward(seed)
        common = {
            "classes": classes,
            "l2": 10.0 ** -(2 + seed % 3),
            "tol": (1e-6, 1e-2, 1e-4)[seed % 3],
        }
        hard = [{"precondition": "none"}, {"precondition": "diagonal"}]
        cases += [
            (shards, common | own) for own in ({}, *(h | {"iterations": 20_000} for h in hard))
        ]
    unconverged = 0
    for (shards, case), (result, reference) in zip(cases, results_of(cases), strict=True):
        assert result.status == "converged" or "precondition" in case, case
        wanted = sklearn_optimum(*pooled(shards), case["classes"], case["l2"])
        assert relative(reference, wanted) < 3e-6, case
        unconverged += result.status != "converged"
        if result.status == "converged":
            found, reference = result.x.reshape(wanted.shape), reference.reshape(wanted.shape)
            assert relative(found, reference) < 10 * case["tol"], case
            assert relative(found[:, :-1], reference[:, :-1]) < 10 * case["tol"], case
    assert unconverged > 2  # so the promise was put to the test


@pytest.mark.slow
def test_standardizing_and_optima_at_zero():
    shards, _ = awkward(1)
    A, y = pooled(shards)
    cases = [
        {"standardize": True, "l2": 0.01} | own
        for own in ({}, {"as_sparse": True}, {"step_size": 0.1})
    ]
    cases = [(shards, case) for case in [*cases, cases[0] | {"no_intercept": True}]]
    constant = [(rows, np.full(len(rows), 3.0)) for rows, _ in skewed_shards(4)]
    cases += [
        (constant, {"classes": 0}),
        (skewed_shards(4), {"l1": 10.0}),
        (skewed_shards(4), {"nonconvex": 0.1}),
    ]
    *centred, uncentred, flat, empty, nonconvex = (result for result, _ in results_of(cases))
    scaler = StandardScaler().fit(A)
    wanted = sklearn_optimum(scaler.transform(A), y, 2, 0.01)[0]
    coef = wanted[:-1] / scaler.scale_
    for result in centred:
        assert relative(result.x, [*coef, wanted[-1] - coef @ scaler.mean_]) < 1e-5
    wanted = sklearn_optimum(A / scaler.scale_, y, 2, 0.01, intercept=False)[0]
    assert relative(uncentred.x, wanted / scaler.scale_) < 1e-5
    assert flat.status == empty.status == nonconvex.status == "converged"
    assert flat.x == pytest.approx([0] * 5 + [3], abs=1e-9) and not empty.x[:-1].any()
    assert nonconvex.trace["grad_norm_sq"][-1] <= 1e-12 * nonconvex.trace["grad_norm_sq"][0]
