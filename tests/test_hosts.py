"""``hosts:GRAPH`` against its matrix form, and the bytes that leave a host."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip.algorithms import METHODS
from mpiproxskip.network import hosts
from mpiproxskip.network.layout import survey
from mpiproxskip.network.topologies import Wiring
from mpiproxskip.parallel.simulation import simulate

from . import matrix_form
from .launching import ROOT, assert_refused, commands, on_ranks, succeed, summary
from .problems import Wiretap, node_gradients, relative, skewed_shards, solve, through

BASE = {"step_size": 0.05, "comm_prob": 0.5, "l2": 0.1, "iterations": 40, "tol": 0}
UNEQUAL = [[0, 3, 6], [1], [2, 4], [5]]


def mixing(graph, groups):
    between = matrix_form.mixing(matrix_form.neighbours(graph, len(groups)))
    W = np.zeros((sum(map(len, groups)),) * 2)
    for a, own in enumerate(groups):
        for b, other in enumerate(groups):
            W[np.ix_(own, other)] = (a != b) * between[a, b] / max(len(own), len(other))
        W[np.ix_(own, own)] = (1 - W[own[0]].sum()) / len(own)
    return W


def cases():
    found = [{"algorithm": name} for name in METHODS] + [{"topology": "hosts:star"}]
    found += [{"gossip_steps": 3}, {"neighbours_only": True}]
    found += [{"algorithm": "choco-sgd", "comm_prob": 1, "set": {"gamma": "0.5"}}]
    return [BASE | {"topology": "hosts:ring", "record_every": 1} | case for case in found]


def run_cases(group, groups):
    group.transport.housemates = next(ranks for ranks in groups if group.rank in ranks)
    outcomes = []
    for case in cases():
        sent = []
        run, result = solve(through(group, Wiretap, sent), skewed_shards(group.size), **case)
        outcomes.append((run.node.point, result, [(rank, each.nbytes) for rank, each in sent]))
    return outcomes


@pytest.mark.mpi
def test_iterates_match_the_matrix_form_on_unequal_hosts():
    gradients, start = node_gradients(skewed_shards(7), 0.1), np.zeros((7, 6))
    found = zip(*on_ranks(7, run_cases, UNEQUAL), strict=True)
    for case, outcomes in zip(cases(), found, strict=True):
        iterates, (result, *_), sent = zip(*outcomes, strict=True)
        name, W = case.get("algorithm", "proxskip"), mixing(case["topology"][6:], UNEQUAL)
        values = np.linalg.eigvalsh(W)
        assert result.network["spectral_gap"] == pytest.approx(1 - values[-2], abs=1e-12)
        if "gossip_steps" in case:
            W = np.eye(7) - matrix_form.chebyshev(W, 3)[0]
        if name == "choco-sgd":
            wanted = matrix_form.choco(W, gradients, start, 0.05, 40, 0.5, lambda v: v)
        else:
            coins = np.diff(result.trace["rounds"])
            wanted = matrix_form.iterate(name, W, gradients, start, 0.05, coins, 0.5)
        assert np.abs(np.array(iterates) - wanted).max() < 1e-10 < np.abs(wanted).min(), case
        if "neighbours_only" not in case:
            each_round = case.get("gossip_steps", 2 if name == "local-gt" else 1)
            assert result.exchanges == each_round * result.rounds, case
            away = [
                (rank, peer, nbytes)
                for ranks in UNEQUAL
                for rank in ranks
                for peer, nbytes in sent[rank]
                if peer not in ranks
            ]
            assert {rank for rank, _, _ in away} == {0, 1, 2, 5}
            assert result.network["bytes_between_hosts"] == sum(each[2] for each in away), case
            assert result.bytes["gossip"] == sum(n for own in sent for _, n in own), case


@given(
    st.lists(st.integers(0, 5), min_size=2, max_size=14),
    st.sampled_from(["ring", "star", "complete", "exponential"]),
)
def test_any_grouping_has_the_spectrum_of_its_matrix(host_of, graph):
    groups = hosts.by_speaker(host_of)
    W, layout = mixing(graph, groups), survey(Wiring(f"hosts:{graph}"), groups, 0).layout
    assert np.allclose(W, W.T) and np.allclose(W.sum(axis=0), 1) and W.min() >= 0
    values = np.linalg.eigvalsh(W)
    assert layout.spectrum.gap == pytest.approx(1 - values[-2], abs=1e-10)
    assert layout.spectrum.smallest == pytest.approx(values[0], abs=1e-10)


@pytest.mark.parametrize(
    "case",
    [
        {"compress": "quantize:4"},
        {"compress": "float32", "link_loss": 0.2, "algorithm": "led"},
        {"compress": "quantize:8", "topology": "hosts:one-peer", "link_loss": 0.2},
        {"compress": "quantize:8", "link_loss": 0.2, "ranks_per_host": 9},
        {"algorithm": "local-gt", "link": "10Mbit,5ms"},
    ],
    ids=str,
)
def test_compressed_and_changing_links_between_hosts_reach_the_optimum(case):
    def fit(**more):
        return simulate(5, lambda group: solve(group, skewed_shards(5), l2=0.1, **more)[1])

    result = fit(**{"topology": "hosts:ring", "ranks_per_host": 2} | case)
    assert result.status == "converged" and relative(result.x, fit(algorithm="lbfgs").x) < 2e-5


def test_every_method_counts_what_left_a_host():
    def fit(name, per_host):
        options = {"algorithm": name, "ranks_per_host": per_host, "l2": 0.1, "iterations": 20}
        result = simulate(4, lambda group: solve(group, skewed_shards(4), **options)[1])
        return result.network["bytes_between_hosts"] / result.bytes["gossip"]

    for name in [*METHODS, "choco-sgd", "opapc", "tamuna", "lbfgs"]:
        assert (fit(name, None), fit(name, 1)) == (0, 1), name
    assert fit("proxskip", 2) == 0.5 and fit("lbfgs", 2) == pytest.approx(1 / 3)


@pytest.mark.mpi
def test_the_command_line(tmp_path):
    run = ["run", "--data", "diabetes", "--ranks-per-host", 2, "--out"]
    own = ["--plugin", ROOT / "tests/plugins/well_made.py", "--algorithm", "steps", "--tol", 1e-4]
    lines = {
        "ring": [],
        "hosts": ["--topology", "hosts:ring"],
        "own": ["--topology", "hosts:ring", *own, "--link-loss", 0.2, "--compress", "ragged"],
        "grid": ["--topology", "hosts:grid:2x2"],
        "bare": ["--topology", "hosts:"],
    }
    ring, by_host, plugin, grid, bare = commands(
        5, *([*run, tmp_path / n, *w] for n, w in lines.items())
    )
    assert "left a host" in succeed(ring).out and "on 3 hosts" in succeed(by_host).out
    assert "converged" in succeed(plugin).out
    assert_refused(grid, "hosts, of which there are 3")
    assert_refused(bare, "hosts:ring")


@pytest.mark.slow
def test_four_hosts_of_four_halve_the_rounds_of_a_ring(tmp_path, real):
    run = ["run", "--simulate", 16, "--data", real("a9a"), "--l2", 1e-4, "--partition", "sorted"]
    run += ["--ranks-per-host", 4, "--out"]
    lines = [*run, tmp_path / "ring"], [*run, tmp_path / "hosts", "--topology", "hosts:ring"]
    hinted, plain = (succeed(each).out for each in commands(1, *lines))
    assert "hosts:ring should send" in hinted and "should send" not in plain
    ring, by_host = summary(tmp_path / "ring"), summary(tmp_path / "hosts")
    assert by_host["status"] == "converged" and by_host["rounds"] <= ring["rounds"] / 2
    assert by_host["network"]["bytes_between_hosts"] == by_host["bytes"]["gossip"] / 4
