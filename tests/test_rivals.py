"""DGD, EXTRA, NIDS, CHOCO-SGD, OPAPC and Chebyshev gossip; the compressors; `--problem`."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpiproxskip import minimize
from mpiproxskip.algorithms import RIVALS
from mpiproxskip.network.chebyshev import Chebyshev
from mpiproxskip.network.compressors import compressor_for
from mpiproxskip.network.spectrum import Spectrum

from . import matrix_form
from .launching import ROOT, assert_refused, commands, on_ranks, succeed, summary
from .problems import node_gradients, skewed_shards, solve

pytestmark = pytest.mark.mpi

NODES, STEPS, ALPHA, L2 = 7, 40, 0.05, 0.1
BASE = {"step_size": ALPHA, "l2": L2, "iterations": STEPS, "tol": 0, "record_every": 1}
PEER = json.loads((ROOT / "tests" / "decent_bench.json").read_text())
COMPRESSORS = {  # and the bytes for 6 numbers
    "none": (lambda v: v, 48),
    "float32": (lambda v: v.astype(np.float32), 24),
    "top-k:0.3": (lambda v: v * (np.abs(v) >= np.sort(np.abs(v))[-2]), 17),
    "sign": (lambda v: np.abs(v).mean() * np.where(v < 0, -1, 1), 9),
}
GRAPHS = ("ring", "star", "grid:1x7", "complete", "allreduce")
CASES = [{"algorithm": name, "topology": graph} for name in RIVALS for graph in GRAPHS]
CASES += [{"algorithm": name, "l1": 0.05} for name in ("dgd", "extra", "nids")]
CASES += [{"algorithm": "choco-sgd", "compress": how, "set": {"gamma": 0.3}} for how in COMPRESSORS]
CASES += [
    {"algorithm": name, "gossip_steps": steps, "topology": "grid:1x7", "comm_prob": p}
    for name, p in (("proxskip", 0.5), ("k-gt", 0.5), ("extra", 1))
    for steps in (1, 3, "auto")
]


def run_cases(group):
    runs = [solve(group, skewed_shards(NODES), **BASE | case) for case in CASES]
    exact = [{"algorithm": name} for name in ("extra", "nids", "opapc")]
    exact += [{"gossip_steps": "auto"}, {"algorithm": "nids", "l1": 0.02, "link_loss": 0.2}]
    inexact = [{"algorithm": name, "iterations": 500} for name in ("dgd", "choco-sgd")]
    free = [solve(group, skewed_shards(NODES), l2=L2, **case)[1] for case in exact + inexact]
    return [(run.node.point, result) for run, result in runs], free


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(NODES, run_cases)


def expected(case, coins):
    """The iterates, the exchanges in a round, and the bytes of one message."""
    name, gradients, X = (
        case["algorithm"],
        node_gradients(skewed_shards(NODES), L2),
        np.zeros((7, 6)),
    )
    W, hops = matrix_form.mixing(matrix_form.neighbours(case.get("topology", "ring"), NODES)), 1
    if hops := case.get("gossip_steps"):
        hops = int(matrix_form.chebyshev(W, 1)[1] ** 0.5) if hops == "auto" else hops
        W = np.eye(NODES) - matrix_form.chebyshev(W, hops)[0]
    if name == "opapc":
        return *matrix_form.opapc(W, gradients, X, 1 / ALPHA, L2, STEPS), 48
    if name == "choco-sgd":
        compress, size = COMPRESSORS[case.get("compress", "none")]
        gamma = case.get("set", {"gamma": 1})["gamma"]
        return matrix_form.choco(W, gradients, X, ALPHA, STEPS, gamma, compress), 1, size
    if name not in RIVALS:
        found = matrix_form.iterate(name, W, gradients, X, ALPHA, coins, case["comm_prob"])
        return found, hops, 96 if name == "k-gt" else 48
    threshold = ALPHA * case.get("l1", 0) * np.array([1] * 5 + [0])
    prox = lambda X: np.sign(X) * np.maximum(np.abs(X) - threshold, 0)  # noqa: E731
    return matrix_form.rival(name, W, gradients, X, ALPHA, STEPS, prox), hops or 1, 48


@pytest.mark.parametrize("index", range(len(CASES)), ids=[str([*c.values()]) for c in CASES])
def test_iterates_exchanges_and_bytes_match_the_matrix_form(ranks, index):
    case, result = CASES[index], ranks[0][0][index][1]
    wanted, hops, size = expected(case, np.diff(result.trace["rounds"]))
    assert np.abs(wanted).max() > 0.01
    tolerance = 1e-7 if case.get("compress") == "float32" else 1e-10
    assert np.abs([own[index][0] for own, _ in ranks] - wanted).max() < tolerance
    if case["algorithm"] in RIVALS:
        assert result.rounds == STEPS - (case["algorithm"] == "nids")
        assert result.trace["gradients"].tolist() == [*range(STEPS + 1)]
    topology = case.get("topology", "ring")
    messages = sum(map(len, matrix_form.neighbours(topology, NODES)))
    if topology == "allreduce" and case["algorithm"] != "choco-sgd":
        messages = 2 * (NODES - 1)
    assert result.exchanges == hops * result.rounds
    assert result.bytes["gossip"] == result.exchanges * messages * size


def test_the_exact_ones_arrive_and_the_others_say_why_not(ranks):
    *exact, shrunk, dgd, choco = ranks[0][1]
    gradient = node_gradients(skewed_shards(NODES), L2)
    for result in exact:
        assert result.status == "converged"
        assert np.abs(gradient(np.tile(result.x, (NODES, 1))).mean(axis=0)).max() < 1e-5
    assert shrunk.status == "converged"
    for result in (dgd, choco):
        assert result.status == "max_iterations" and "stops short" in result.message
        assert result.parameters["precondition"] == "none"
        assert result.parameters["restarts_at_mean"] == 0


def run_peers_problem(group):
    A, b, found = np.array(PEER["A"][group.rank]), PEER["b"][group.rank], {}
    for name in PEER["iterates"]:
        seen = []
        options = {"topology": "star", "step_size": PEER["step_size"], "algorithm": name}
        gradient = lambda x, seen=seen: seen.append(x) or A @ x + b  # noqa: E731
        minimize(gradient, np.zeros(3), iterations=PEER["iterations"] + 1, **options)
        found[name] = seen[-1]
    return found


def test_dgd_extra_and_nids_give_decent_benchs_iterates():
    nodes = on_ranks(len(PEER["b"]), run_peers_problem)
    for name, wanted in PEER["iterates"].items():
        assert np.abs(np.array([node[name] for node in nodes]) - wanted).max() < 1e-12, name


@settings(deadline=None, derandomize=True)
@given(st.floats(1e-5, 1), st.floats(1, 2))
def test_enough_chebyshev_steps_leave_a_ratio_of_at_most_4(gap, largest):
    spectrum = Chebyshev.of(Spectrum(gap, 1 - largest), "auto").spectrum
    assert 1 - spectrum.smallest <= 4 * spectrum.gap * (1 + 1e-9)


@settings(deadline=None, derandomize=True)
@given(st.integers(1, 70_000), st.floats(1e-4, 1), st.integers(0, 99))
def test_compressors_keep_what_they_say_in_few_bytes(size, fraction, seed):
    random = np.random.default_rng(seed)
    v, count = random.normal(size=size), max(1, math.ceil(round(fraction * size, 9)))

    def through(how):
        payload = compressor_for(how).encode(v.copy(), random)
        return np.array(compressor_for(how).decode(payload, size)), len(payload)

    (top, top_bytes), (some, some_bytes) = (through(f"{k}-k:{fraction}") for k in ("top", "rand"))
    assert (top == v * (np.abs(v) >= np.sort(np.abs(v))[-count])).all()
    assert top_bytes <= 8 * count + min(4 * count, math.ceil(size / 8))
    assert (some == v).sum() == (some != 0).sum() == count and some_bytes == 8 * count + 4
    signs, length = through("sign")
    assert np.allclose(signs, np.sign(v) * np.abs(v).mean()) and length == 8 + math.ceil(size / 8)
    assert np.abs(through("quantize:8")[0] - v).max() <= np.abs(v).max() / 126


def test_the_synthetic_problem_and_what_is_refused(tmp_path):
    problem = ["run", "--problem", "least-squares", "--set", "dimension=100", "--seed", 3]
    refusals = {
        "is biased": ["--compress", "top-k:0.1"],
        "led's correction adds up": ["--algorithm", "led", "--compress", "sign"],
        "known variance": ["--algorithm", "locodl", "--compress", "rand-k:0.5"],
        "would never settle": ["--algorithm", "choco-sgd", "--compress", "quantize:2"],
        "would miss their updates": ["--algorithm", "choco-sgd", "--link-loss", 0.1],
        "the same graph": ["--algorithm", "opapc", "--topology", "one-peer"],
        "sends exact vectors": ["--gossip-steps", 2, "--compress", "float32"],
        "in every iteration": ["--algorithm", "dgd", "--local-steps", 5],
        "needs a fraction": ["--algorithm", "choco-sgd", "--compress", "top-k:10"],
        "must be a whole number": ["--set", "dimension=1.5"],
        "Use dimension, heterogeneity": ["--set", "size=3"],
        "Leave out --l2": ["--l2", 1],
        "lbfgs needs --data": ["--algorithm", "lbfgs"],
    }
    solved, predicted, *refused = commands(
        4,
        [*problem, "--set", "heterogeneity=9", "--reference", "--out", tmp_path / "run"],
        ["predict", tmp_path / "run", "--data", "{rank}", "--out", tmp_path / "{rank}"],
        *([*problem, *words, "--out", tmp_path / "none"] for words in refusals.values()),
    )
    succeed(solved)
    i = np.arange(1, 5)[:, None]
    b = np.array([np.random.default_rng([3, node]).normal(0, 3 / node, 100) for node in i.ravel()])
    optimum = (i / 4 * b).sum(axis=0) / ((i / 4) ** 2).sum()
    error = np.linalg.norm(np.load(tmp_path / "run" / "x.npy") - optimum) / np.linalg.norm(optimum)
    trace = np.genfromtxt(tmp_path / "run" / "trace.csv", delimiter=",", names=True)
    assert error < 1e-5 and trace["relative_error"][-1] == pytest.approx(error, rel=1e-3)
    assert (trace["relative_error_at_nodes"][1:] > trace["relative_error"][1:]).all()
    assert summary(tmp_path / "run")["parameters"]["smoothness"] == 1
    assert_refused(predicted, "x.npy")
    for words, outcome in zip(refusals, refused, strict=True):
        assert_refused(outcome, words)
