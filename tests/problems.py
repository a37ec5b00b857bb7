"""Small seeded problems, and running them on a test's ranks."""

import copy

import numpy as np
import pytest
from scipy import sparse

from mpiproxskip.algorithms import algorithm_named
from mpiproxskip.data.shard import Shard
from mpiproxskip.network.network import Network
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.solver.assembly import build_solver
from mpiproxskip.solver.state import state_of
from mpiproxskip.workflows.settings import Settings

from . import matrix_form


def skewed_shards(nodes, classes=2, features=5, seed=0):
    """Unequal in size, position and labels. No classes means regression."""
    random = np.random.default_rng(seed)
    shards = []
    for node in range(nodes):
        rows = 8 + 13 * (node % 3)
        A = random.normal(random.normal(size=features) / 2, 1, (rows, features))
        A *= random.random(A.shape) < 0.7
        y = (
            random.choice(classes, rows, p=random.dirichlet([1] * classes))
            if classes
            else A[:, 0] + node
        )
        shards.append((A, y.astype(float)))
    return shards


def pooled(shards):
    return np.vstack([A for A, _ in shards]), np.concatenate([y for _, y in shards])


def solve(group, shards, classes=2, as_sparse=False, **values):
    """The finished run, and its result."""
    settings = Settings.from_options({"loss": "logistic" if classes else "squared"} | values)
    (A, y, *amounts), total = shards[group.rank], sum(len(shard[1]) for shard in shards)
    A, classes = sparse.csr_array(A) if as_sparse else A, np.arange(classes) if classes else None
    shard = Shard(A, y, classes, total, **dict(zip(("weights", "exposure"), amounts, strict=False)))
    group = group.fork()
    problem = LinearProblem(group, shard, settings.model)
    with Network(group, settings.wiring, settings.method.seed) as network:
        network.confine(group)
        run = build_solver(group, network, problem, settings.method, settings.stop)
        return run, run.solve()


def relative(found, wanted):
    return np.linalg.norm(np.ravel(found) - np.ravel(wanted)) / np.linalg.norm(wanted)


def node_gradients(shards, l2):
    """Of the logistic model, as a function of the nodes' iterates."""
    weight = len(shards) / sum(len(y) for _, y in shards)
    return lambda X: np.array(
        [matrix_form.node_gradient(*s, x, weight, l2=l2) for s, x in zip(shards, X, strict=True)]
    )


class Wiretap:
    """A communicator that keeps the receiver and a copy of each message sent point to point."""

    def __init__(self, comm, sent):
        self._comm, self._sent = comm, sent

    def Isend(self, buffer, rank, *tag):
        self._sent.append((rank, np.array(memoryview(buffer))))
        return self._comm.Isend(buffer, rank, *tag)

    def __getattr__(self, name):
        assert not name.startswith("Neighbor"), "that would use every link"
        found = getattr(self._comm, name)
        if name in ("Dup", "Create_dist_graph_adjacent"):
            return lambda *words, **more: Wiretap(found(*words, **more), self._sent)
        return found


def through(group, kind, notes):
    """The same ranks, with such a stand-in for their communicator."""
    transport = copy.copy(group.transport)
    transport.comm = kind(transport.comm, notes)
    return Group(transport)


def solve_tapped(group, shards, **values):
    """The node's last state, the result, and the messages that it sent in each round."""
    sent, rounds, kind = [], [], algorithm_named(values.get("algorithm", "proxskip"))
    with pytest.MonkeyPatch.context() as patch:
        one_round = kind.round

        def noting(method, node):
            one_round(method, node)
            rounds.append(sent.copy())
            sent.clear()

        patch.setattr(kind, "round", noting)
        run, result = solve(through(group, Wiretap, sent), shards, **values)
    return state_of(run.node.method) | {"x": run.node.point}, result, rounds
