"""The methods with a server: matrix forms of what was really sent, and their identities."""

import numpy as np
import pytest

from mpiproxskip import minimize
from mpiproxskip.algorithms import RELATIVES
from mpiproxskip.network.server import RoundedSum, Server

from . import matrix_form
from .launching import assert_refused, commands, on_ranks, succeed
from .problems import node_gradients, skewed_shards, solve, solve_tapped
from .samples import libsvm, numbers, save
from .test_compare import table_of

pytestmark = pytest.mark.mpi

N, SIZE, ALPHA, P = 7, 12, 0.05, 0.4
BASE = {"step_size": ALPHA, "comm_prob": P, "l2": 0.1, "iterations": 60, "tol": 0}
SHARDS = skewed_shards(N, features=SIZE - 1)
CASES = {
    "compressed": {"algorithm": "compressed-scaffnew"},
    "two senders": {"algorithm": "compressed-scaffnew", "senders": 2, "topology": "no such file"},
    "tamuna": {"algorithm": "tamuna"},
    "small cohort": {"algorithm": "tamuna", "cohort": 3, "senders": 2, "seed": 5},
    "whole cohort": {"algorithm": "tamuna", "cohort": N},
    "all send": {"algorithm": "compressed-scaffnew", "senders": N},
    "locodl": {"algorithm": "locodl"},
    "8 bits": {"algorithm": "locodl", "compress": "quantize:8"},
}


def run_cases(group):
    outcomes = {}
    for name, case in CASES.items():
        # The server sends itself nothing, so its own masks and roundings are read where they are.
        seen, add_up, rounded = [], Server.add_up, RoundedSum.__call__

        def note_mask(server, x, uploads, seen=seen, add_up=add_up):
            seen.append(np.isin(np.arange(SIZE), uploads.get(server.rank, [])))
            return add_up(server, x, uploads)

        def note_rounding(adding, x, seen=seen, rounded=rounded):
            total = rounded(adding, x)
            seen.append(adding.own.copy())
            return total

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Server, "add_up", note_mask)
            patch.setattr(RoundedSum, "__call__", note_rounding)
            outcomes[name] = *solve_tapped(group, SHARDS, record_every=1, **BASE, **case), seen
    scaffnew = solve(group, SHARDS, topology="allreduce", chi=0.5, **BASE)[0].node.point
    own = {
        name: minimize(
            lambda x: (group.rank + 1) * (x - group.rank),
            np.zeros(3),
            algorithm=name,
            step_size=0.1,
            comm_prob=0.5,
            iterations=600,
        ).x
        for name in RELATIVES
    }
    return outcomes, scaffnew, own


class Seen:
    def __init__(self, ranks, name):
        self.states, (self.result, *_), self.messages, notes = zip(
            *(outcomes[name] for outcomes, *_ in ranks), strict=True
        )
        self.notes = np.swapaxes(notes, 0, 1)  # (rounds, nodes, size)
        self.coins = np.diff(self.result.trace["rounds"])
        sizes = [[sum(b.nbytes for _, b in own) for own in rank] for rank in self.messages]
        self.sent = np.transpose(sizes)

    def __getitem__(self, name):
        return np.array([state[name] for state in self.states])


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(N, run_cases)


@pytest.mark.parametrize("name", CASES)
def test_the_bytes_are_those_sent_to_and_from_the_server(ranks, name):
    seen = Seen(ranks, name)
    assert seen.result.bytes["gossip"] == seen.sent.sum()
    assert [rank["gossip_bytes"] for rank in seen.result.ranks] == seen.sent.sum(axis=0).tolist()
    assert {peer for rank in seen.messages[1:] for own in rank for peer, _ in own} == {0}
    whole = seen.result.rounds * (N - 1) * 8 * SIZE
    assert seen.sent[:, 1:].sum() <= (1 if name == "all send" else 0.6) * whole


@pytest.mark.parametrize("name", list(CASES)[:6])
def test_tamuna_matches_its_matrix_form(ranks, name):
    seen = Seen(ranks, name)
    masks, (s, c) = seen.notes, map(seen.result.parameters.get, ("senders", "cohort"))
    shares = masks.sum(axis=2)
    assert (masks.sum(axis=1) == s).all() and ((shares > 0).sum(axis=1) == c).all()
    assert np.ptp(shares[shares > 0]) <= 1 and (seen.sent[:, 1:] == 8 * shares[:, 1:]).all()
    assert name == "all send" or (masks != masks[0]).any(axis=(0, 2)).all()
    mean, H = matrix_form.tamuna(node_gradients(SHARDS, 0.1), masks, ALPHA, seen.coins, P, s)
    assert np.abs(seen["correction"] + ALPHA * H).max() < 1e-10 < np.abs(H).max() / 1e6
    assert np.abs(seen["correction"].sum(axis=0)).max() < 1e-14
    X = np.tile(mean, (N, 1))  # the next cohort has gone on from x̄
    for _ in range(np.argmax(seen.coins[::-1])):
        X = X - ALPHA * (node_gradients(SHARDS, 0.1)(X) - H)
    assert (np.abs(seen["x"] - X).max(axis=1) < 1e-10).sum() == c
    steps = sum(rank["row_gradients"] / rank["rows"] for rank in seen.result.ranks)
    assert steps == c * BASE["iterations"]


def test_the_identities(ranks):
    assert (Seen(ranks, "whole cohort")["x"] == Seen(ranks, "compressed")["x"]).all()
    assert np.abs(Seen(ranks, "all send")["x"] - [rank[1] for rank in ranks]).max() < 1e-12


@pytest.mark.parametrize(("name", "bits"), [("locodl", 4), ("8 bits", 8)])
def test_locodl_matches_its_matrix_form(ranks, name, bits):
    seen, levels = Seen(ranks, name), 2 ** (bits - 1) - 1
    roundings = iter(seen.notes)

    def compress(exact):
        rounded, spacing = next(roundings), np.abs(exact).max(axis=1, keepdims=True) / levels
        assert (np.abs(rounded - exact) <= 1.001 * spacing).all()
        return rounded

    half = 0.05 * (np.arange(SIZE) < SIZE - 1)
    own, omega = node_gradients(SHARDS, 0.05), 64 / (4 * levels**2)
    X, w, H, v = matrix_form.locodl(
        own, half.__mul__, np.zeros((N, SIZE)), ALPHA, seen.coins, P, omega, compress
    )
    for key, wanted in {"x": X, "w": w, "correction": -ALPHA * H, "v": -ALPHA * v}.items():
        assert np.abs(seen[key] - wanted).max() < 1e-10 < np.abs(wanted).max() / 1e5, key
    assert (seen["w"] == seen["w"][0]).all() and (seen.sent[:, 1:] == 4 + SIZE * bits // 8).all()
    assert np.abs(seen["correction"].mean(axis=0) + seen["v"][0]).max() < 1e-14


def test_minimize_runs_them_too(ranks):
    for name, x in ranks[0][2].items():
        assert x == pytest.approx(np.average(range(N), weights=range(1, N + 1))), name


@pytest.mark.slow
def test_compare_and_the_refusals(tmp_path):
    data = ["--data", save(tmp_path / "data", libsvm(*numbers(120)))]
    compare = ["compare", *data, "--algorithm", ",".join(["proxskip", "lbfgs", *RELATIVES])]
    compare += ["--senders", "2,3", "--link-loss", "0,0.2", "--topology", "one-peer,allreduce"]
    cases = {
        "--senders is 4 and the cohort 3": ["--algorithm", "tamuna", "--senders", 4],
        "--senders is 1": ["--algorithm", "compressed-scaffnew", "--senders", 1],
        "--cohort works with tamuna, not": ["--algorithm", "compressed-scaffnew", "--cohort", 2],
        "--senders works with": ["--senders", 2],
        "--compress works with": ["--algorithm", "tamuna", "--compress", "float32"],
        "Leave out --l1": ["--algorithm", "locodl", "--l1", 0.1],
        "--link-loss is for gossip": ["--algorithm", "locodl", "--link-loss", 0.1],
        "Leave out --link-loss": ["--algorithm", "lbfgs", "--link-loss", 0.1],
        "such as complete": ["--topology", "allreduce", "--link-loss", 0.1],
        "no link is ever up": ["--link-loss", 1],
        "has no server": ["--topology", "client-server"],
    }
    runs = [["run", *data, "--out", tmp_path / "refused", *case] for case in cases.values()]
    compared, *refusals = commands(3, [*compare, "--seeds", 1, "--out", tmp_path / "out"], *runs)
    assert "an all-reduce or a server has no links to lose" in succeed(compared).out
    rows = table_of(tmp_path / "out").values()
    assert [row["algorithm"] for row in rows if row["reached"] == "1"] == [
        *["proxskip"] * 3,
        "lbfgs",
        *["compressed-scaffnew"] * 2,
        *["tamuna"] * 2,
        "locodl",
    ]
    for message, outcome in zip(cases, refusals, strict=True):
        assert_refused(outcome, message)
