"""Time per iteration, beside a plain NumPy + mpi4py loop of the same algorithm.

The two take turns in one job, so that a noisy machine slows both alike.
"""

import argparse
from statistics import median
from time import perf_counter

from helpers import common

import numpy as np
from scipy.special import expit

from mpiproxskip.network.network import Network
from mpiproxskip.parallel.group import Group
from mpiproxskip.workflows.dataset import Dataset

L2, STEP_SIZE, COMM_PROB = 1e-4, 0.1, 0.1


def plain_loop(
    dataset: Dataset, network: Network, batch: int | None, iterations: int
) -> tuple[float, float]:
    """Seconds, and the objective reached."""
    rows, signs = dataset.shard.features, 2 * dataset.shard.targets - 1
    x, y = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    inbox, weights = np.zeros((len(network.weights), len(x))), network.weights / 2
    own_weight = 1 - weights.sum()
    coin, draws = np.random.default_rng(0), np.random.default_rng(dataset.group.rank + 1)
    graph = network.transport(dataset.group.ledger).comm
    dataset.group.transport.barrier()
    began = perf_counter()
    for _ in range(iterations):
        a, b = rows, signs
        if batch:
            picks = draws.integers(len(rows), size=batch)
            a, b = rows[picks], signs[picks]
        gradient = (-b * expit(-b * (a @ x))) @ a / len(b) + L2 * x
        z = x - STEP_SIZE * gradient - y
        if coin.random() < COMM_PROB:
            graph.Neighbor_allgather(z, inbox)
            x = own_weight * z + weights @ inbox
            y += COMM_PROB * (z - x)
        else:
            x = z
    seconds, group = perf_counter() - began, dataset.group
    objective = group.sum(dataset.problem.evaluate(group.sum(x) / group.size)[0]) / group.size
    return float(group.max(seconds)), float(objective)


def work(group: Group, arguments: argparse.Namespace) -> None:
    dataset = common.load(group, data=arguments.data, l2=L2, no_intercept=True)
    rows = []
    for batch, iterations in ((1, 40_000), (16, 40_000), (None, 2_000)):
        iterations //= 20 if arguments.quick else 1
        plain_method = {
            "step_size": STEP_SIZE,
            "comm_prob": COMM_PROB,
            "batch_size": batch,
            "tol": 0,
        }
        pairs = []
        with Network(group, "ring") as network:
            for _ in range(1 if arguments.quick else 9):
                plain, plain_objective = plain_loop(dataset, network, batch, iterations)
                result = common.solve(group, dataset.problem, iterations=iterations, **plain_method)
                pairs.append((plain, result.seconds["solve"]))
        ratios = [plain / product for plain, product in pairs]
        rows.append(
            {
                "batch": batch or "full",
                "plain_us": 1e6 * median(plain for plain, _ in pairs) / iterations,
                "mpiproxskip_us": 1e6 * median(product for _, product in pairs) / iterations,
                "ratio": median(ratios),
                "lowest": min(ratios),
                "highest": max(ratios),
                "plain_objective": plain_objective,
                "objective": result.objective,
            }
        )
    where = common.machine(group)
    if group.is_root:
        common.save(arguments.out / "steps", rows, where)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=2)
    parser.add_argument("--data", default="ijcnn1", help="dense, with two classes")
    common.main(parser, work)
