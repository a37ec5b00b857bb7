"""One peer at a time, and links that fail: against the matrix form of what was really sent."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip.algorithms import METHODS
from mpiproxskip.network.kernels.packing import packed_bytes
from mpiproxskip.network.topologies import build_graph

from . import matrix_form
from .launching import on_ranks
from .problems import node_gradients, skewed_shards, solve, solve_tapped

BASE = {"step_size": 0.05, "comm_prob": 0.5, "l2": 0.1, "iterations": 120, "tol": 0}
GRAPHS = [
    {"topology": "one-peer"},
    {"topology": "one-peer", "link_loss": 0.2, "chi": 0.5},
    {"topology": "ring", "link_loss": 0.3},
    {"topology": "star", "link_loss": 0.6, "seed": 3},
]
CASES = [BASE | graph | {"algorithm": name} for graph in GRAPHS for name in METHODS]
CASES += [BASE | graph | {"compress": "float32"} for graph in GRAPHS]


@given(st.integers(2, 300), st.integers(0, 100))
def test_the_matchings_leave_out_at_most_one_node_and_connect_all(n, seed):
    graph, nodes = build_graph("one-peer", n, seed), np.arange(n)
    assert len(graph.partners) == np.ceil(np.log2(n))
    for partner in graph.partners:
        assert (partner[partner] == nodes).all() and (partner == nodes).sum() == n % 2
    assert nx.is_connected(nx.from_scipy_sparse_array(graph.weights))


@given(st.integers(2, 70))
def test_a_turn_round_the_cube_averages_exactly_or_at_least_connects(n):
    partners = build_graph("one-peer:cube", n).partners
    turn = np.linalg.multi_dot([np.eye(n), *((np.eye(n) + np.eye(n)[p]) / 2 for p in partners)])
    assert (turn == 1 / n).all() == (n.bit_count() == 1) and np.allclose(turn.sum(axis=0), 1)
    assert nx.is_connected(nx.from_numpy_array(turn))


def run_cases(group):
    shards = skewed_shards(group.size)
    return [solve_tapped(group, shards, record_every=1, **case) for case in CASES]


@pytest.mark.mpi
@pytest.mark.parametrize(
    "n", [pytest.param(2, marks=pytest.mark.slow), 4, pytest.param(7, marks=pytest.mark.slow)]
)
def test_iterates_and_bytes_match_the_messages_that_were_sent(n):
    for case, outcomes in zip(CASES, zip(*on_ranks(n, run_cases), strict=True), strict=True):
        states, (result, *_), messages = zip(*outcomes, strict=True)
        used, sent = np.zeros((result.rounds, n, n)), np.zeros((result.rounds, n), int)
        for rank, rounds in enumerate(messages):
            for number, own in enumerate(rounds):
                used[number, rank, [peer for peer, _ in own]] = 1
                sent[number, rank] = sum(buffer.nbytes for _, buffer in own)
        assert (used == used.transpose(0, 2, 1)).all(), case
        so_far = np.append(0, sent.sum(axis=1).cumsum())
        assert (result.trace["bytes_sent"] == so_far[result.trace["rounds"]]).all(), case
        assert result.bytes["gossip"] == sent.sum(), case
        assert [rank["gossip_bytes"] for rank in result.ranks] == sent.sum(axis=0).tolist(), case

        up = 1 - case.get("link_loss", 0)
        if case["topology"] == "one-peer":
            weights, links = 0.5, n // 2
            assert used.sum(axis=2).max() == 1
            assert n == 2 or not (used[1:] * used[:-1]).any(), "a pair met twice in a row"
        else:
            adjacent = matrix_form.neighbours(case["topology"], n)
            weights, links = matrix_form.mixing(adjacent), sum(map(len, adjacent)) / 2
        draws = links * result.rounds
        assert abs(used.sum() / 2 - up * draws) <= 4 * (draws * up * (1 - up)) ** 0.5, case
        wanted = matrix_form.iterate(
            case.get("algorithm", "proxskip"),
            [W + np.diag(1 - W.sum(axis=1)) for W in used * weights],
            node_gradients(skewed_shards(n), 0.1),
            np.zeros((n, 6)),
            0.05,
            np.diff(result.trace["rounds"]),
            0.5,
            case.get("chi", 1),
            up=up / (np.ceil(np.log2(n)) if case["topology"] == "one-peer" else 1),
        )
        error = np.abs(np.array([state["x"] for state in states]) - wanted).max()
        assert error < (1e-6 if "compress" in case else 1e-10), case
        if "compress" in case:
            assert sent.sum() == used.sum() * packed_bytes(6, 32), case


def lose_nothing(group):
    cases = {"link_loss": 1e-300}, {}
    return [solve(group, skewed_shards(4), **BASE, **case)[1] for case in cases]


@pytest.mark.mpi
def test_links_that_never_fail_are_the_fixed_graph():
    varying, fixed = on_ranks(4, lose_nothing)[0]
    assert (varying.x == fixed.x).all() and varying.bytes["gossip"] == fixed.bytes["gossip"]
