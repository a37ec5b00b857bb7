"""Every node's iterates against the matrix form, and the identities between methods."""

import numpy as np
import pytest

from mpiproxskip.algorithms import METHODS

from . import matrix_form
from .launching import on_ranks
from .problems import node_gradients, skewed_shards, solve

pytestmark = pytest.mark.mpi

BASE = {
    "step_size": 0.05,
    "comm_prob": 1 / 3,
    "l2": 0.1,
    "iterations": 50,
    "tol": 0,
    "record_every": 1,
}
SIZES = (1, 2, 3, 4, *(pytest.param(n, marks=pytest.mark.slow) for n in (6, 7)))
VARIANTS = [
    {"classes": 3},
    {"classes": 0},
    {"classes": 4, "as_sparse": True},
    {"as_sparse": True, "no_intercept": True},
    {"nonconvex": 0.3},
    {"node_weights": "uniform"},
    {"chi": 2.5, "seed": 7},
    {"l1": 0.05},
    {"l1": 0.05, "algorithm": "led", "classes": 3},
]


def cases(n):
    shapes = [f"1x{n}", f"{n}x1"] + [f"2x{n // 2}"] * (n % 2 == 0)
    graphs = ["ring", "grid", "torus", "random:0.5", "complete", "star", "exponential", "allreduce"]
    graphs += [f"{name}:{shape}" for name in ("grid", "torus") for shape in shapes]
    methods = [
        {"algorithm": name, "topology": graph, "comm_prob": p}
        for name in METHODS
        for graph in ("ring", "star", "allreduce")
        for p in (1, 0.25)
    ]
    return [
        BASE | case for case in [*({"topology": graph} for graph in graphs), *methods, *VARIANTS]
    ]


def run_cases(group):
    outcomes = []
    for case in cases(group.size):
        run, result = solve(group, skewed_shards(group.size, case.get("classes", 2)), **case)
        outcomes.append((run.node.point, run.node.links.network.neighbours, result))
    return outcomes


def expected(n, case, adjacent, coins):
    classes, intercept = case.get("classes", 2), not case.get("no_intercept")
    shards = skewed_shards(n, classes)
    total = sum(len(y) for _, y in shards)
    model = ("logistic" if classes else "squared", case["l2"], case.get("nonconvex", 0), intercept)

    def gradients(X):
        return np.array(
            [
                matrix_form.node_gradient(
                    A, y, x, 1 / len(y) if "node_weights" in case else n / total, *model
                )
                for (A, y), x in zip(shards, X, strict=True)
            ]
        )

    threshold = np.tile(
        [case["step_size"] * case.get("l1", 0)] * 5 + [0] * intercept, classes if classes > 2 else 1
    )
    return matrix_form.iterate(
        case.get("algorithm", "proxskip"),
        matrix_form.mixing(adjacent),
        gradients,
        np.zeros((n, len(threshold))),
        case["step_size"],
        coins,
        case["comm_prob"],
        case.get("chi", 1),
        lambda X: np.sign(X) * np.maximum(np.abs(X) - threshold, 0),
    )


@pytest.mark.parametrize("n", SIZES)
def test_iterates_and_bytes_match_the_matrix_form(n):
    for case, outcomes in zip(cases(n), zip(*on_ranks(n, run_cases), strict=True), strict=True):
        iterates, adjacent, (result, *_) = zip(*outcomes, strict=True)
        topology, algorithm = case.get("topology", "ring"), case.get("algorithm", "proxskip")
        if not topology.startswith("random"):
            adjacent = matrix_form.neighbours(topology, n)
        coins = np.diff(result.trace["rounds"])
        if algorithm != "proxskip":
            assert (coins == (np.arange(1, 51) % round(1 / case["comm_prob"]) == 0)).all(), case
        wanted = expected(n, case, adjacent, coins)
        assert np.abs(wanted).max() > 0.01 and coins.sum() > 5
        assert np.abs(np.array(iterates) - wanted).max() < 1e-10, case
        assert np.abs(result.x - wanted.mean(axis=0)).max() < 1e-10, case
        spread = ((wanted - wanted.mean(axis=0)) ** 2).sum() / n
        assert result.trace["consensus_error"][-1] == pytest.approx(spread, abs=1e-12), case
        messages = 2 * (n - 1) if topology == "allreduce" else sum(map(len, adjacent))
        per_round = messages * 8 * wanted.shape[1] * (2 if algorithm.endswith("gt") else 1)
        assert result.bytes["gossip"] == coins.sum() * per_round, case
        assert result.bytes["gossip"] == sum(rank["gossip_bytes"] for rank in result.ranks), case


def run_identities(group):
    def final(**case):
        run, result = solve(group, skewed_shards(4), **BASE | case)
        return (
            run.node.point,
            run.node.method.correction,
            np.diff(result.trace["rounds"]),
        )

    averaged = {"topology": "allreduce", "comm_prob": 0.25, "iterations": 48}
    return {
        "proxskip at p = 1": final(comm_prob=1),
        "led at K = 1": final(algorithm="led", comm_prob=1),
        "k-gt at K = 1": final(algorithm="k-gt", comm_prob=1),
        "periodical-gt at K = 1": final(algorithm="periodical-gt", comm_prob=1),
        "sgd": final(algorithm="local-dsgd", topology="allreduce", comm_prob=1),
        "fedavg": final(algorithm="local-dsgd", **averaged),
        "scaffold": final(algorithm="k-gt", **averaged),
        "scaffnew": final(chi=0.5, **averaged),
        **{steps: final(iterations=steps) for steps in range(12)},
    }


@pytest.fixture(scope="module")
def runs():
    ranks = on_ranks(4, run_identities)
    return {
        name: [np.array([own[name][i] for own in ranks]) for i in range(3)] for name in ranks[0]
    }


def gradients(X):
    return node_gradients(skewed_shards(4), 0.1)(np.broadcast_to(X, (4, 6)))


def close(first, second):
    return np.abs(first - second).max() < 1e-12


def test_proxskip_at_p_1_is_exact_diffusion_and_led(runs):
    relaxed = (np.eye(4) + matrix_form.mixing(matrix_form.neighbours("ring", 4))) / 2
    X = adapted = np.zeros((4, 6))
    for _ in range(50):
        previous, adapted = adapted, X - 0.05 * gradients(X)
        X = relaxed @ (adapted + X - previous)
    assert close(runs["proxskip at p = 1"][0], X)
    assert close(runs["led at K = 1"][0], X)


def test_k_gt_is_periodical_gt_at_k_1(runs):
    assert close(runs["k-gt at K = 1"][0], runs["periodical-gt at K = 1"][0])


def test_corrections_sum_to_zero_and_the_mean_ignores_the_coin(runs):
    assert 0 < runs[11][2][0].sum() < 11
    for step in range(11):
        (X, _, _), (following, Y, _) = runs[step], runs[step + 1]
        assert close(Y.sum(axis=0), 0)
        assert close(following.mean(axis=0), (X - 0.05 * gradients(X)).mean(axis=0))
    assert np.abs(Y).max() > 1e-4


def test_exact_averaging_gives_the_centralized_methods(runs):
    sgd = fedavg = scaffold = np.zeros(6)
    for _ in range(50):
        sgd = sgd - 0.05 * gradients(sgd).mean(axis=0)
    controls = np.zeros((4, 6))
    for _ in range(12):
        plain, corrected = fedavg, scaffold
        for _ in range(4):
            plain = plain - 0.05 * gradients(plain)
            corrected = corrected - 0.05 * (gradients(corrected) - controls + controls.mean(axis=0))
        controls = controls - controls.mean(axis=0) + (scaffold - corrected) / (4 * 0.05)
        fedavg, scaffold = plain.mean(axis=0), corrected.mean(axis=0)
    X, H = np.zeros((4, 6)), np.zeros((4, 6))
    for coin in runs["scaffnew"][2][0]:
        Z = X - 0.05 * (gradients(X) - H)
        X = np.tile(Z.mean(axis=0), (4, 1)) if coin else Z
        H = H + 0.25 / 0.05 * (X - Z)
    for name, wanted in {"sgd": sgd, "fedavg": fedavg, "scaffold": scaffold, "scaffnew": X}.items():
        assert close(runs[name][0], wanted), name
