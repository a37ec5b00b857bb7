"""The formulas against values worked by hand, and measured errors against the bounds."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip import theory
from mpiproxskip.solver.reference import reference_optimum

from .launching import on_ranks
from .problems import skewed_shards, solve

# pρ = 1/4, so the step limit is 1/10240; χ²Lς²/(p³ρ²) = 3072 and χLσ²/(pρ) = 160.
BY_HAND = theory.Setting(
    nodes=10,
    gap=0.5,
    comm_prob=0.5,
    smoothness=2,
    strong_convexity=0.5,
    noise=5,
    heterogeneity=3,
    initial_gap=7,
    initial_distance=4,
)


def test_theorem_1_by_hand():
    assert theory.step_limit(BY_HAND) == pytest.approx(1 / 10240)
    wanted = {
        "non-convex": 14 + 200 * 2 * 3072e-10 / 1e5 + 1e-5 + 160 * 2 * 160e-10,
        "convex": 2 + 100 * 3072e-10 / 1e5 + 0.25e-5 + 80 * 160e-10,
        "strongly convex": (1 - 0.25e-5) ** 100_000 * (4 + 200 * 3072e-15) + 2e-5 + 640 * 160e-10,
    }
    for case, bound in wanted.items():
        assert theory.theorem1_bound(BY_HAND, case, 1e-5, 100_000) == pytest.approx(
            bound, rel=2e-11
        )
    only_spread = replace(BY_HAND, noise=0, initial_gap=0, initial_distance=0)
    found = [theory.theorem1_bound(only_spread, case, 1e-5, 1) for case in theory.CASES]
    assert found == pytest.approx([1.2288e-4, 3.072e-5, 6.144e-10 * (1 - 0.25e-5)], rel=1e-9, abs=0)
    for setting, step in ((BY_HAND, 1e-4), (replace(BY_HAND, chi=1), 1e-6)):
        with pytest.raises(ValueError, match="Theorem 1 needs"):
            theory.theorem1_bound(setting, "convex", step, 1)


def test_lemma_and_corollaries_by_hand():
    assert theory.lemma1_rate(BY_HAND, 0.5) == 1 - 1 / 64
    assert theory.lemma1_bound(BY_HAND, 0.01, 2, 3) == pytest.approx(0.995**2 * 3 + 0.1)
    assert theory.best_comm_prob(0.25, 100) == 0.2 and theory.best_comm_prob(0.25, 2) == 1
    steps = [theory.corollary1_step(BY_HAND, case, 10**12) for case in theory.CASES]
    assert steps == pytest.approx(
        [15e-12**0.5, 12e-12**0.5, 4e-12 * math.log(1 + 4.75 * 0.5e12 / 4)], abs=0
    )
    assert theory.corollary1_step(BY_HAND, "convex", 10**9) == pytest.approx(
        (3e-9 / 12800) ** (1 / 3)
    )
    assert theory.corollary2_iterations(BY_HAND, "strongly convex", 0.5) == math.ceil(
        40960 * math.log(20)
    )
    assert theory.corollary2_iterations(BY_HAND, "non-convex", 6e-6) == pytest.approx(15e12)


def test_table_2_by_hand():
    setting = replace(BY_HAND, noise=4, heterogeneity=9)
    first, second = 4 / 20 * 1e4, 1e3
    assert theory.table2_orders(setting, "non-convex", 0.01) == pytest.approx(
        {
            "proxskip": first + 4 * second + 800,
            "local-dsgd": first + 8 * second + 200,
            "local-gt": first + 8 / 2**0.5 * second + 400,
            "k-gt": first + 8 / 2**0.5 * second + 400,
            "periodical-gt": first + 8 * second + 400,
            "led": first + 2 * second + 200,
        }
    )
    strong = theory.table2_orders(setting, "strongly convex", 0.01)
    assert (
        strong["local-gt"] == pytest.approx(20 + 40 / 2**0.5 + 4 * math.log(100))
        and strong["k-gt"] is None
    )


@given(
    st.sampled_from(theory.CASES),
    st.floats(1e-6, 0.5),
    st.sampled_from([0, 0.01, 5]),
    st.floats(0.01, 1),
)
def test_corollary_2_is_enough_for_theorem_1(case, accuracy, noise, comm_prob):
    setting = replace(BY_HAND, noise=noise, comm_prob=comm_prob)
    iterations, limit = (
        theory.corollary2_iterations(setting, case, accuracy),
        theory.step_limit(setting),
    )
    steps = [
        theory.corollary1_step(setting, case, iterations),
        *(limit / 1.05**k for k in range(500)),
    ]
    assert min(theory.theorem1_bound(setting, case, step, iterations) for step in steps) <= accuracy


MODELS = {
    "non-convex": {"l2": 0, "nonconvex": 0.5},
    "convex": {"l2": 0},
    "strongly convex": {"l2": 0.5},
}


def measure_against_bound(group, case):
    shards, model = (
        skewed_shards(2),
        MODELS[case] | {"no_intercept": True, "comm_prob": 0.5, "chi": 4, "tol": 0},
    )
    run, start = solve(group, shards, step_size=1e-9, iterations=0, **model)
    problem, optimum = run.problem, reference_optimum(group, run.problem)
    (first, own), best = (
        problem.evaluate(problem.start),
        group.sum(problem.evaluate(optimum)[0]) / 2,
    )
    setting = theory.Setting(
        nodes=2,
        gap=start.network["spectral_gap"],
        comm_prob=0.5,
        smoothness=start.parameters["smoothness"],
        strong_convexity=model["l2"],
        noise=0.05 * 5,
        heterogeneity=group.sum(((own - group.sum(own) / 2) ** 2).sum()) / 2,
        initial_gap=group.sum(first) / 2 - best,
        initial_distance=optimum @ optimum,
    )
    pairs = []
    for fraction, iterations in ((1, 100_000), (0.3, 30_000)):
        step, errors = fraction * theory.step_limit(setting), []
        for seed in range(5):
            result = solve(
                group,
                shards,
                step_size=step,
                iterations=iterations,
                noise_variance=0.05,
                record_every=iterations // 200,
                seed=seed,
                **model,
            )[1]
            means = {
                "non-convex": result.trace["grad_norm_sq"][:-1].mean(),
                "convex": result.trace["objective"][:-1].mean() - best,
            }
            errors.append(means.get(case, ((result.x - optimum) ** 2).sum()))
        pairs.append((np.mean(errors), theory.theorem1_bound(setting, case, step, iterations)))
    at_start = {"non-convex": start.trace["grad_norm_sq"][0], "convex": setting.initial_gap}
    return pairs, at_start.get(case, setting.initial_distance)


@pytest.mark.mpi
@pytest.mark.parametrize("case", theory.CASES)
@pytest.mark.slow
def test_measured_errors_stay_under_theorem_1(case):
    pairs, at_start = on_ranks(2, measure_against_bound, case)[0]
    assert all(0 < measured <= bound for measured, bound in pairs), pairs
    assert pairs[0][1] < at_start  # a run that stood still would fail


def noise_floors(group):
    shards = [
        (np.eye(10) * 10**0.5, np.full(10, float(rank))) for rank in range(group.size)
    ]  # μ = L = 1
    settings = {
        "step_size": 0.05,
        "noise_variance": 0.1,
        "iterations": 40_000,
        "record_every": 50,
        "tol": 0,
    }
    runs = [
        solve(group, shards, 0, l2=0, no_intercept=True, comm_prob=p, **settings)[1]
        for p in (1, 0.1)
    ]
    return [run.trace["grad_norm_sq"][20:].mean() for run in runs]


@pytest.mark.mpi
@pytest.mark.parametrize("n", [2, 4])
@pytest.mark.slow
def test_the_noise_floor_falls_as_one_over_n(n):
    assert on_ranks(n, noise_floors)[0] == pytest.approx([0.05 / (2 - 0.05) / n] * 2, rel=0.07)
