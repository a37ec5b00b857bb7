"""What a run reports is what MPI was asked to do, and it asks for little."""

import re

import pytest

from .launching import ROOT, succeed, summary
from .profiling import COMMUNICATORS, profiled
from .test_compare import table_of

pytestmark = pytest.mark.mpi

PLAIN = ["--step-size", 0.1, "--standardize", "--iterations", 4000, "--tol", 0]
CASES = {
    "proxskip": [],
    "compressed": ["--compress", "quantize:4", "--l1", 0.01],
    "lbfgs": ["--algorithm", "lbfgs"],
    "k-gt": ["--algorithm", "k-gt"],
    "led": ["--algorithm", "led", "--topology", "allreduce"],
    "tamuna": ["--algorithm", "tamuna"],
    "lossy": ["--link-loss", 0.2],
    "plain": [*PLAIN, "--algorithm", "local-dsgd"],
    "checkpointed": [*PLAIN, "--checkpoint-every", 0.01, "--record-every", 500, "--reference"],
    "inference": ["--inference"],
    "cv": ["--l2", "cv"],
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    lines = [["run", "--data", "diabetes", *CASES[name], "--out", folder / name] for name in CASES]
    profiles = dict(zip(CASES, profiled(4, *lines), strict=True))
    return {
        name: (succeed(p.outcome), summary(folder / name), p.calls) for name, p in profiles.items()
    }


@pytest.mark.parametrize("name", CASES)
def test_the_collectives_are_those_that_mpi_saw(runs, name):
    outcome, about, by_rank = runs[name]
    reported = sum(about["collectives"].values())
    assert [sum(call.is_collective for call in calls) for calls in by_rank] == [reported] * 4
    assert sum(call.name in COMMUNICATORS for call in by_rank[0]) <= 5
    assert f"{about['exchanges']:,} exchanges; {reported:,} global collectives" in outcome.out


def bytes_in(calls, rank):
    """On a ring, and with a collective's counted as on a tree."""
    total = message = 0
    for name, nbytes, peer in calls:
        if name == "Neighbor_allgather_init":
            message = nbytes
        elif name == "Start":
            total += 2 * message
        elif name == "Alltoall":
            total += 3 * nbytes
        elif peer >= 0 or rank:
            total += nbytes * (2 if name == "Allreduce" else 1)
    return total


@pytest.mark.parametrize("name", ["proxskip", "compressed", "lbfgs", "led", "tamuna", "lossy"])
def test_the_bytes_are_those_that_mpi_saw(runs, name):
    _, about, by_rank = runs[name]
    reported = sum(about["bytes"].values()) + about["scoring"]["bytes"]
    # A total cannot hold the few bytes with which the ranks then add it up and part.
    assert 0 <= sum(map(bytes_in, by_rank, range(4))) - reported <= 64


@pytest.mark.parametrize("name", ["proxskip", "compressed", "k-gt", "plain"])
def test_gossip_is_one_persistent_neighbour_collective_a_round(runs, name):
    _, about, by_rank = runs[name]
    started = sum(call.name == "Start" for call in by_rank[-1])
    assert started == about["exchanges"] == about["rounds"]


def test_an_all_reduce_and_a_server_have_exchanges_too(runs):
    lbfgs, served = runs["lbfgs"][1], runs["tamuna"][1]
    assert lbfgs["exchanges"] == lbfgs["collectives"]["gossip"] == lbfgs["rounds"]
    assert served["exchanges"] == 2 * served["rounds"] and not served["collectives"]["gossip"]


@pytest.mark.slow
def test_compare_counts_up_to_the_target(tmp_path):
    words = ["--data", "diabetes", "--algorithm", "proxskip,lbfgs", "--seeds", 1]
    (profile,) = profiled(3, ["compare", *words, "--out", tmp_path])
    assert re.search(r"exchanges +collectives", succeed(profile.outcome).out)
    for case, row in table_of(tmp_path).items():
        whole = summary(tmp_path / case / "seed-0")
        assert float(row["exchanges"]) == float(row["rounds"]) <= whole["exchanges"]
        assert 0 < float(row["collectives"]) < sum(whole["collectives"].values())


def test_the_budget_of_global_calls(tmp_path, real):
    cases = {50: [real("ijcnn1.bz2")], 60: [real("reuters.trn.bz2"), "--compress", "quantize:4"]}
    lines = [["run", "--l2", 1e-4, "--data", *cases[n], "--out", tmp_path / str(n)] for n in cases]
    for budget, (outcome, by_rank, _) in zip(cases, profiled(4, *lines), strict=True):
        assert "converged" in succeed(outcome).out
        # Polls for signals go by the clock, so a busy machine adds some.
        polls = [call for call in by_rank[-1] if call == ("Allreduce", 12, -1)]
        assert sum(call.is_collective for call in by_rank[-1]) - len(polls) < budget


def test_one_folder_touches_mpi4py():
    users = [
        path.parent.name
        for path in (ROOT / "mpiproxskip").rglob("*.py")
        if re.search(r"import.*mpi4py|mpi4py.*import|\bmpi\(\)|\bcomm\.[A-Z]", path.read_text())
    ]
    assert set(users) == {"parallel"}
