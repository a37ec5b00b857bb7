"""decent-bench's iterates of DGD, EXTRA and NIDS on one problem, for tests/test_rivals.py.

/tmp/decent/bin/python benchmarks/peers/decent_bench_iterates.py > tests/decent_bench.json
"""

import json
from importlib.metadata import version

import networkx as nx
import numpy as np
from decent_array.interoperability import from_numpy, set_backend, to_numpy
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import DGD, EXTRA, NIDS
from decent_bench.costs import QuadraticCost
from decent_bench.networks import P2PNetwork

set_backend("numpy")
NODES, STEP_SIZE, ITERATIONS = 5, 0.02, 30
random = np.random.default_rng(0)
roots = random.integers(-2, 3, (NODES, 3, 3))
A, b = (roots @ roots.transpose(0, 2, 1)).astype(float), random.integers(-5, 6, (NODES, 3)) * 1.0


def iterates(kind: type) -> list[list[float]]:
    """Of ½xᵀAx + bᵀx on a star, whose weights differ from edge to node."""
    agents = [Agent(QuadraticCost(*map(from_numpy, own))) for own in zip(A, b, strict=True)]
    kind(step_size=STEP_SIZE).run(P2PNetwork(nx.star_graph(NODES - 1), agents), ITERATIONS)
    return [to_numpy(agent.x).tolist() for agent in agents]


problem = {"A": A.tolist(), "b": b.tolist(), "step_size": STEP_SIZE, "iterations": ITERATIONS}
found = {kind.__name__.lower(): iterates(kind) for kind in (DGD, EXTRA, NIDS)}
print(json.dumps({"version": version("decent-bench"), **problem, "iterates": found}))
