"""decent-bench's seconds per ProxSkip iteration on two saved shards, simulated in one process."""

import json
import sys
from time import perf_counter

import networkx as nx
import numpy as np
from decent_array.interoperability import from_numpy, set_backend
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import ProxSkip
from decent_bench.costs import L2RegularizerCost, LogisticRegressionCost
from decent_bench.networks import P2PNetwork

set_backend("numpy")
shards = [dict(np.load(f"{sys.argv[1]}/{rank}.npz")) for rank in range(2)]


def seconds(batch: int | str, iterations: int) -> float:
    agents = []
    for shard in shards:
        pairs = zip(shard["rows"], shard["labels"][:, None], strict=True)
        loss = LogisticRegressionCost([tuple(map(from_numpy, pair)) for pair in pairs], batch)
        cost = loss + float(shard["l2"]) * L2RegularizerCost(shard["rows"].shape[1:])
        agents.append(Agent(cost, state_snapshot_period=10**9))  # snapshots would slow it
    network = P2PNetwork(nx.path_graph(2), agents)
    step, p = float(shards[0]["step_size"]), float(shards[0]["comm_prob"])
    method = ProxSkip(step_size=step, aux_step_size=p, comm_probability=p)
    method.run(network, 2)  # its first call builds caches
    began = perf_counter()
    method.run(network, 2 + iterations, start_iteration=2)
    return (perf_counter() - began) / iterations


name = "decent-bench ProxSkip"
print(json.dumps([(name, "full", seconds("all", 100)), (name, "batch 1", seconds(1, 2000))]))
