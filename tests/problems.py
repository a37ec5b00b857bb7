"""Small seeded problems, and running them on a test's ranks."""

import numpy as np
from scipy import sparse

from mpiproxskip.data.shard import Shard
from mpiproxskip.network.network import Network
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.solver.assembly import build_solver
from mpiproxskip.workflows.settings import Settings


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
    settings, (A, y) = (
        Settings.from_options(values | {"loss": "logistic" if classes else "squared"}),
        shards[group.rank],
    )
    total = sum(len(y) for _, y in shards)
    shard = Shard(
        sparse.csr_array(A) if as_sparse else A, y, np.arange(classes) if classes else None, total
    )
    group = group.fork()
    problem = LinearProblem(group, shard, settings.model)
    with Network(group, settings.topology, settings.method.seed) as network:
        run = build_solver(group, network, problem, settings.method, settings.stop)
        return run, run.solve()


def relative(found, wanted):
    return np.linalg.norm(np.ravel(found) - np.ravel(wanted)) / np.linalg.norm(wanted)
