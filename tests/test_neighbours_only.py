"""With --neighbours-only, nothing leaves the graph's edges and the answers stay the same."""

import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip.network.topologies import build_graph
from mpiproxskip.network.trees import routes_on
from mpiproxskip.parallel.edges import AlongEdges
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.transport import Transport

from .launching import ROOT, assert_refused, commands, execute, succeed, summary
from .problems import relative
from .profiling import COMMUNICATORS, profiled
from .test_benchmarks import emulated

PEOPLE = ROOT / "tests" / "formats" / "1" / "people.csv"
CASES = {
    "proxskip": [],
    "compressed": ["--compress", "quantize:4", "--l1", 0.01, "--test-data", PEOPLE],
    "lbfgs": ["--algorithm", "lbfgs"],
    "k-gt": ["--algorithm", "k-gt"],
    "tamuna": ["--algorithm", "tamuna"],
    "locodl": ["--algorithm", "locodl"],
    "cut short": ["--algorithm", "local-dsgd", "--iterations", 50, "--checkpoint-every", 0.001],
    "inference": ["--inference", "--reference"],
}
ONLY = "--neighbours-only"


def assert_on_the_ring(profile):
    for rank, (calls, dealt) in enumerate(zip(profile.calls, profile.dealt, strict=True)):
        later = calls[dealt:]
        assert dealt and not [c for c in later if c.is_collective or c.name in COMMUNICATORS]
        peers = {call.peer for call in later if call.peer >= 0}
        assert peers and peers <= {(rank - 1) % 8, (rank + 1) % 8}


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """The folder, and the profiles by name: with the flag, and "free" without."""
    folder, lines = tmp_path_factory.mktemp("ring"), {}
    for name, words in CASES.items():
        lines[name] = ["run", "--data", PEOPLE, "--tol", 1e-7, *words, ONLY]
        lines[f"free {name}"] = lines[name][:-1]
    lines["compare"] = ["compare", "--data", PEOPLE, "--algorithm", "led,lbfgs", "--seeds", 1, ONLY]
    lines["refused"] = ["run", "--data", PEOPLE, "--chi", 0.01, ONLY]
    profiles = profiled(8, *([*words, "--out", folder / name] for name, words in lines.items()))
    return folder, dict(zip(lines, profiles, strict=True))


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_ring_of_8_keeps_to_its_edges_and_finds_the_same_model(ring, name):
    folder, profiles = ring
    succeed(profiles[name].outcome)
    assert_on_the_ring(profiles[name])
    with pytest.raises(AssertionError):
        assert_on_the_ring(profiles[f"free {name}"])
    own, free = (np.load(folder / each / "model.npz") for each in (name, f"free {name}"))
    assert relative(own["coef"], free["coef"]) < 1e-6
    about, unconfined = summary(folder / name), summary(folder / f"free {name}")
    assert about["status"] == unconfined["status"] and about["network"]["neighbours_only"]
    assert about["scores"]["train"] == pytest.approx(unconfined["scores"]["train"], rel=1e-5)
    collectives = sum(call.is_collective for call in profiles[name].calls[-1])
    assert sum(about["collectives"].values()) == collectives


@pytest.mark.mpi
@pytest.mark.slow
def test_an_all_reduce_pays_for_each_hop(ring):
    about = summary(ring[0] / "lbfgs")
    assert about["exchanges"] == 8 * about["rounds"] and about["network"]["topology"] == "ring"


@pytest.mark.mpi
@pytest.mark.slow
def test_comparisons_and_errors_keep_to_the_edges_too(ring):
    compared, refused = ring[1]["compare"], ring[1]["refused"]
    succeed(compared.outcome)
    assert_refused(refused.outcome, "--chi")
    assert_on_the_ring(compared)
    assert_on_the_ring(refused)


@pytest.mark.mpi
def test_it_needs_a_graph_and_a_run_resumes_only_as_it_began(tmp_path):
    run = ["run", "--data", "diabetes", "--out", tmp_path]
    no_graph, first, changed, resumed = commands(
        3,
        [*run, "--topology", "allreduce", ONLY],
        [*run, "--iterations", 9, "--topology", "star", ONLY],
        [*run, "--resume", "--topology", "star"],
        [*run, "--resume", "--topology", "star", ONLY],
    )
    assert_refused(no_graph, "needs a graph")
    succeed(first)
    assert_refused(changed, ONLY)
    assert "resuming at iteration 9" in succeed(resumed).out and "converged" in resumed.out


class Wires(Transport):
    """One thread's end of a queue for each edge."""

    def __init__(self, rank, graph, queues):
        super().__init__()
        self.rank, self.size, self._queues = rank, graph.nodes, queues
        self._neighbours = graph.row(rank)[0]

    def swap(self, outgoing, incoming):
        for rank, buffer in outgoing.items():
            assert rank in self._neighbours
            self._queues[self.rank, rank].put(buffer.copy())
        for rank, buffer in incoming.items():
            buffer[...] = self._queues[rank, self.rank].get(timeout=20)


@given(
    st.sampled_from(["ring", "star", "grid", "random:0.4", "exponential"]),
    st.integers(2, 12),
    st.integers(0, 99),
)
def test_every_collective_works_along_any_graph(topology, nodes, seed):
    graph, rows = build_graph(topology, nodes, seed), np.random.default_rng(seed).random((nodes, 3))
    routes, queues = (
        routes_on(graph),
        {(a, b): queue.Queue() for a in range(nodes) for b in range(nodes)},
    )

    def work(rank):
        group = Group(AlongEdges(Wires(rank, graph, queues), routes[rank]))
        reversed_ranks = group.merge_each(rank, lambda ranks: ranks[::-1])
        return group.sum(rows[rank]), group.max(rows[rank]), group.broadcast(rank), reversed_ranks

    with ThreadPoolExecutor(nodes) as pool:
        sums, maxima, roots, others = zip(*pool.map(work, range(nodes)), strict=True)
    assert (np.array(sums) == sums[0]).all() and sums[0] == pytest.approx(rows.sum(axis=0))
    assert (np.array(maxima) == rows.max(axis=0)).all() and not any(roots)
    assert list(others) == [*range(nodes)][::-1]
    assert routes[0].to_centre.depth == nx.radius(nx.from_scipy_sparse_array(graph.weights))


CUT_OFF = """
import subprocess, sys
from mpi4py import MPI
from mpiproxskip.cli.main import dispatch
from mpiproxskip.workflows import dataset

world = MPI.COMM_WORLD

def route(verb):
    for far in range(2, world.size - 1):
        address = f"10.77.0.{(world.rank + far) % world.size + 1}"
        subprocess.run(["ip", "route", verb, "blackhole", address], check=True)

def load_and_cut(*arguments, load=dataset.load_shard):
    shard = load(*arguments)
    world.Barrier()  # every node has its rows,
    world.Barrier()  # and no connection is still being opened
    route("add")
    return shard

dataset.load_shard = load_and_cut
status = dispatch()
route("delete")  # the launcher's own farewell
sys.exit(status)
"""


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["proxskip", "lbfgs"])
def test_hosts_that_can_reach_only_their_neighbours(tmp_path, algorithm):
    words = ["run", "--data", "diabetes", "--algorithm", algorithm, ONLY, "--out", tmp_path]
    cluster = [sys.executable, ROOT / "benchmarks" / "cluster.py", "--hosts", 6, "--mbit", 1000]
    emulated(execute([*cluster, sys.executable, "-c", CUT_OFF, *words]))
    about = summary(tmp_path)
    assert about["status"] == "converged" and len({rank["host"] for rank in about["ranks"]}) == 6
