"""Implicit steps, extrapolation and all-reduce L-BFGS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip.algorithms import METHODS
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.compiled import CompiledObjective
from mpiproxskip.problems.implicit import ImplicitSteps
from mpiproxskip.problems.losses import Softmax
from mpiproxskip.problems.preconditioning import change_of_variables
from mpiproxskip.problems.quasi_newton import QuasiNewton
from mpiproxskip.problems.shrinkage import Shrinkage
from mpiproxskip.problems.variables import Variables
from mpiproxskip.solver.nodes import implicit, tracking
from mpiproxskip.solver.nodes.extrapolation import History, best_weights, square

from .launching import assert_refused, commands, on_ranks, succeed, summary
from .problems import pooled, relative, skewed_shards, solve
from .test_compare import table_of
from .test_kernels import make
from .test_optimum import sklearn_optimum

seeds = st.integers(0, 10**6)


def whitening(problem, kind):
    return change_of_variables(Group(), problem, kind, problem.loss.first_curvature())


@given(seeds, st.sampled_from([0, 2, 5]), st.booleans(), st.sampled_from([0.1, 300]))
def test_the_compiled_value_is_the_objective(seed, classes, as_sparse, size):
    *_, problem = make(300, 4, classes, as_sparse, l2=0.1, nonconvex=0.2)
    variables = whitening(problem, "full")
    u = np.random.default_rng(seed).normal(0, size, len(problem.start))
    objective, (value, gradient) = (
        CompiledObjective(problem, variables),
        problem.evaluate(variables.to_point(u)),
    )
    assert objective(u) == pytest.approx(value, rel=1e-12)
    assert variables.push_forward(objective.gradient) == pytest.approx(gradient, rel=1e-9, abs=1e-9)


@given(seeds, st.integers(1, 7))
def test_quasi_newton_steps_are_those_of_bfgs_on_the_last_pairs(seed, count):
    random, search = np.random.default_rng(seed), QuasiNewton(5, pairs=4)
    root = random.normal(size=(8, 5))
    pairs = [(step, root.T @ root @ step) for step in random.normal(size=(count, 5))]
    for step, change in pairs:
        assert search.accepts(step, change, slope=-1.0, rise=-1.0, size=1.0)
    inverse = np.eye(5) * (step @ change) / (change @ change)
    for step, change in pairs[-4:]:
        sweep = np.eye(5) - np.outer(step, change) / (step @ change)
        inverse = sweep @ inverse @ sweep.T + np.outer(step, step) / (step @ change)
    assert search.step(root[0]) == pytest.approx(-inverse @ root[0])


def test_implicit_steps_reach_the_mean_of_the_papers_steps_over_the_coin():
    A, y, problem = make(50, 3, 0, l2=0, intercept=False)
    (x, correction), step_size, p = np.random.default_rng(0).normal(size=(2, 3)), 1e-4, 2e-4
    z, mean = x, 0
    for k in range(80_000):
        z = z - step_size * (A.T @ (A @ z - y) / 50 + correction)
        mean = mean + p * (1 - p) ** k * z
    steps, u = ImplicitSteps(problem, Variables(), 10, p / step_size), x.copy()
    take = steps.bind(u, correction)
    steps.set_out()
    steps.evaluate()
    take(20)
    assert relative(u - x, mean - x) < 0.03


@given(seeds, st.sampled_from([2, 3]), st.sampled_from(["diagonal", "full"]), st.floats(0.01, 10))
def test_the_l1_prox_meets_its_optimality_conditions(seed, classes, kind, r):
    *_, problem = make(40, 6, classes, l1=0.2)
    variables, limits = whitening(problem, kind), problem.l1_limits
    v = np.random.default_rng(seed).normal(0, 0.5 / r, len(limits))
    x, pulled = Shrinkage(problem, variables)(v, r)
    subgradient = variables.push_forward(pulled)
    assert variables.to_point(v - pulled / r) == pytest.approx(x, abs=1e-9)
    assert subgradient[x != 0] == pytest.approx((limits * np.sign(x))[x != 0], abs=1e-9)
    assert (np.abs(subgradient) <= limits + 1e-9).all()


def test_the_coupled_change_whitens_softmax():
    *_, problem = make(200, 3, 4, l2=0.01)
    x = np.random.default_rng(0).normal(size=16)
    variables = change_of_variables(Group(), problem, "coupled", Softmax.chances(problem.scores(x)))
    hessian = [variables.pull_back(problem.hessian(x)(variables.to_point(e))) for e in np.eye(16)]
    assert np.linalg.eigvalsh(hessian) == pytest.approx([0] + [1] * 15, abs=0.3)


def test_extrapolation_finds_a_linear_maps_fixed_point_and_can_be_undone():
    rates, x = np.array([0.99, 0.5, -0.8]), np.zeros(3)
    history = History(lambda: [x], 3, window=5)
    for _ in range(7):
        residual = (rates - 1) * x + 1
        x += residual
        history.record()[:] = residual
    plain = x.copy()
    history.combine(best_weights(square(history.products())))
    assert relative(x, 1 / (1 - rates)) < 0.1 < 0.9 < relative(plain, 1 / (1 - rates))
    history.fall_back()
    assert (x == plain).all() and not len(history)


EXACT = [name for name in METHODS if name != "local-dsgd"]


def with_and_without(group):
    def result(**options):
        return solve(group, skewed_shards(6), l2=0.001, **options)[1]

    results = {
        name: [result(algorithm=name, accelerate=how) for how in ("auto", "none")] for name in EXACT
    }
    results["endless"] = [
        result(tol=0, iterations=3000, **options)
        for options in (
            {},
            {"compress": "quantize:4", "l1": 1e-9},
            {"algorithm": "k-gt"},
            {"algorithm": "lbfgs"},
        )
    ]
    # Weights that lead far astray must be noticed.
    implicit.best_weights = tracking.best_weights = lambda gram: np.full(len(gram), 30.0)
    results["sabotaged"] = [result(algorithm=name) for name in ("proxskip", "k-gt")]
    return results


@pytest.mark.mpi
@pytest.mark.slow
def test_acceleration_serves_every_exact_method_and_is_safe():
    results, wanted = (
        on_ranks(6, with_and_without)[0],
        sklearn_optimum(*pooled(skewed_shards(6)), 2, 0.001),
    )
    for name, each in results.items():
        for result in each:
            assert result.status == ("max_iterations" if name == "endless" else "converged"), name
            assert relative(result.x, wanted) < 1e-5, name
    for name in EXACT:
        accelerated, plain = results[name]
        assert accelerated.rounds < 0.7 * plain.rounds, name
        assert (accelerated.parameters["accelerate"], plain.parameters["accelerate"]) == (
            "auto",
            "none",
        )


@pytest.mark.mpi
@pytest.mark.slow
def test_lbfgs_from_the_command_line(tmp_path):
    lbfgs = ["--data", "diabetes", "--algorithm", "lbfgs"]
    cases = ["--algorithm", "proxskip,lbfgs", "--local-steps", "2,4", "--seeds", 1, "--tune", 2]
    run, compared, *refusals = commands(
        3,
        ["run", *lbfgs, "--topology", "star", "--reference", "--out", tmp_path / "run"],
        ["compare", "--data", "diabetes", *cases, "--out", tmp_path / "compared"],
        *(
            ["run", *lbfgs, *words, "--out", tmp_path / "no"]
            for words in (["--step-size", 1], ["--compress", "float32"])
        ),
    )
    about = summary(tmp_path / "run")
    assert "lbfgs" in succeed(run).out and about["network"]["topology"] == "allreduce"
    trace = np.genfromtxt(tmp_path / "run" / "trace.csv", delimiter=",", names=True)
    assert about["status"] == "converged" and trace["relative_error"][-1] < 1e-5
    assert trace["bytes_sent"][-1] == about["bytes"]["gossip"] == about["rounds"] * 4 * 8 * 12
    succeed(compared)
    rows = table_of(tmp_path / "compared")
    assert [*rows] == ["proxskip local-steps=2", "proxskip local-steps=4", "lbfgs"]
    assert {row["reached"] for row in rows.values()} == {"1"}
    for outcome, flag in zip(refusals, ("--step-size", "--compress"), strict=True):
        assert_refused(outcome, f"Leave out {flag}")


def on_unlike_processors(group):
    shards = skewed_shards(4, classes=3, features=40)
    cases = [{"algorithm": name, "tol": 1e-9} for name in ("proxskip", "lbfgs", "k-gt")]
    cases += [{"compress": "quantize:4", "l1": 1e-3}, {"algorithm": "lbfgs", "l1": 1e-3}]
    probe = np.random.default_rng(0).normal(size=(40, 300))
    return (probe @ probe.T).tobytes(), [solve(group, shards, 3, **case)[1] for case in cases]


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_that_round_differently_decide_alike():
    older = "OPENBLAS_CORETYPE=Nehalem NUMBA_CPU_NAME=generic"
    odd = f'[ $((${{OMPI_COMM_WORLD_RANK:-$PMI_RANK}} % 2)) = 1 ] && export {older}; exec "$@"'
    probes, results = zip(
        *on_ranks(4, on_unlike_processors, via=["sh", "-c", odd, "sh"]), strict=True
    )
    if probes[0] == probes[1]:
        pytest.skip("this BLAS has only one way to round")
    for first, other, alike in zip(
        *results[:2], on_ranks(4, on_unlike_processors)[0][1], strict=True
    ):
        assert first.status == other.status == "converged" and first.rounds == other.rounds
        assert max(relative(each.x, alike.x) for each in (first, other)) < 2e-5
