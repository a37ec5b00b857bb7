"""The compiled code, on one node, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from mpiproxskip.data.shard import Shard
from mpiproxskip.network.coin import Coin
from mpiproxskip.network.kernels import packing
from mpiproxskip.options import MethodOptions, ModelOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.compiled import CompiledSteps, sampling_for
from mpiproxskip.problems.kernels.exponential import exp
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.problems.preconditioning import change_of_variables
from mpiproxskip.problems.smoothness import smoothness
from mpiproxskip.problems.variables import Variables

from .matrix_form import node_gradient


def make(rows, features, classes, as_sparse=False, seed=0, **model):
    random = np.random.default_rng(seed)
    A = random.normal(1, 2, (rows, features)) * (random.random((rows, features)) < 0.6)
    y = random.integers(classes, size=rows).astype(float) if classes else random.normal(size=rows)
    shard = Shard(
        sparse.csr_array(A) if as_sparse else A, y, np.arange(classes) if classes else None, rows
    )
    return (
        A,
        y,
        LinearProblem(Group(), shard, ModelOptions("logistic" if classes else "squared", **model)),
    )


def gradients_at(problem, u, count=1, variables=None, **options):
    """What successive steps of length zero would use."""
    sampling = sampling_for(problem, MethodOptions(**options), 0, 0)
    steps = CompiledSteps(problem, variables or Variables(), sampling, 0.0)
    take = steps.bind(u.copy(), np.zeros_like(u))
    return np.array([take(1) or steps.gradient.copy() for _ in range(count)])


@given(
    st.sampled_from([1, 3, 127, 128, 129, 300]),
    st.sampled_from([1, 4, 7, 64, 65]),
    st.sampled_from([0, 2, 3, 5]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["none", "diagonal", "full"]),
    st.sampled_from([0.1, 30]),
)
def test_gradient(rows, features, classes, as_sparse, intercept, kind, size):
    A, y, problem = make(
        rows, features, classes, as_sparse, l2=0.1, nonconvex=0.2, intercept=intercept
    )
    variables = change_of_variables(Group(), problem, kind, np.ones(rows))
    x = size * np.random.default_rng(1).normal(size=len(problem.start))
    wanted = node_gradient(A, y, x, 1 / rows, problem.options.loss, 0.1, 0.2, intercept)
    found = gradients_at(problem, variables.from_point(x), variables=variables)[0]
    assert found == pytest.approx(variables.pull_back(wanted), rel=1e-9, abs=1e-10)
    assert problem.evaluate(x)[1] == pytest.approx(wanted, rel=1e-9, abs=1e-10)


@given(st.floats(-700, 700))
def test_exp(t):
    assert exp(t) == pytest.approx(np.exp(t), rel=1e-15, abs=0)


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_hessian_is_the_gradients_derivative(classes):
    *_, problem = make(40, 4, classes, l2=0.1, nonconvex=0.3, standardize=True)
    x, v = np.random.default_rng(0).normal(size=(2, len(problem.start))) / 3
    (high, up), (low, down) = problem.evaluate(x + 1e-5 * v), problem.evaluate(x - 1e-5 * v)
    assert problem.hessian(x)(v) == pytest.approx((up - down) / 2e-5, abs=1e-6)
    assert problem.evaluate(x)[1] @ v == pytest.approx((high - low) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_smoothness_and_the_change_of_variables(as_sparse):
    A, _, problem = make(50, 6, 2, as_sparse, l2=0.01)
    A, bound = np.column_stack([A, np.ones(50)]), np.full(50, 0.25)
    H = A.T @ A / 200 + np.diag([0.01] * 6 + [0])
    assert smoothness(problem, Variables(), bound) == pytest.approx(np.linalg.eigvalsh(H)[-1])
    for kind in ("full", "diagonal"):
        variables = change_of_variables(Group(), problem, kind, bound, exact=True)
        P = np.array([variables.to_point(e) for e in np.eye(7)]).T
        changed = P.T @ H @ P
        assert (changed if kind == "full" else np.diag(changed.diagonal())) == pytest.approx(
            np.eye(7)
        )
        one_row = smoothness(problem, variables, bound, 1) - smoothness(problem, variables, bound)
        assert one_row == pytest.approx(((A @ P) ** 2).sum(axis=1).max() / 4)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_batches_are_unbiased_and_their_variance_falls_with_their_size(as_sparse):
    A, y, problem = make(300, 3, 2, as_sparse, l2=0)
    x = np.full(4, 0.1)
    rows = np.array([node_gradient(A[[i]], y[[i]], x, 1) for i in range(300)])
    for batch in (1, 7, 200):
        draws = gradients_at(problem, x, 8000, batch_size=batch)
        assert (
            np.abs(draws.mean(axis=0) - rows.mean(axis=0)) < 4 * draws.std(axis=0) / 8000**0.5
        ).all()
        assert draws.var(axis=0) == pytest.approx(rows.var(axis=0) / batch, rel=0.1)


def test_noise_is_gaussian_with_the_given_variance():
    *_, problem = make(10, 3, 2)
    noise = (
        gradients_at(problem, problem.start, 5000, noise_variance=0.04)
        - problem.evaluate(problem.start)[1]
    )
    assert stats.kstest(noise.ravel() / 0.2, "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(np.hstack([noise[1:], noise[:-1]]).T) - np.eye(8)).max() < 0.06


def test_the_coin_is_geometric_wherever_it_is_read():
    coin = Coin(seed=3, random=True)
    gaps = np.concatenate([coin.gaps(1024 * block, 10**6, 0.2) for block in range(20)])
    assert [(gaps == k).mean() for k in (1, 2, 3)] == pytest.approx([0.2, 0.16, 0.128], abs=0.01)
    assert coin.gaps(1500, 1510, 0.2) == gaps[1500:1510].tolist()


def round_trip(x, bits, position=0):
    message, known, estimate = (
        np.zeros(packing.packed_bytes(len(x), bits), np.uint8),
        np.zeros((1, len(x))),
        np.zeros(len(x)),
    )
    packing.pack(x, known, bits, 5, np.array([position]), message)
    packing.absorb(message, bits, known[0], estimate)
    assert (known[0] == estimate / 2).all()
    return estimate


@given(st.integers(1, 200), st.integers(2, 16), st.sampled_from([0.0, 1e-20, 1.0, 1e20]))
def test_quantizing_errs_by_less_than_a_level_of_its_block(size, bits, scale):
    x = scale * np.random.default_rng(size).normal(size=size) * 10.0 ** (np.arange(size) // 64)
    levels = np.concatenate(
        [[np.abs(x[i : i + 64]).max()] * len(x[i : i + 64]) for i in range(0, size, 64)]
    )
    assert (np.abs(round_trip(x, bits) - x) <= 1.000001 * levels / (2 ** (bits - 1) - 1)).all()


def test_quantizing_is_unbiased_and_really_packed():
    x = np.random.default_rng(0).normal(size=70)
    mean = np.mean([round_trip(x, 3, 70 * i) for i in range(4000)], axis=0)
    assert np.abs(mean - x).max() < 0.03
    assert (packing.packed_bytes(70, 4), packing.packed_bytes(70, 32)) == (35 + 8, 280)
    assert (round_trip(x, 32) == x.astype(np.float32)).all()
