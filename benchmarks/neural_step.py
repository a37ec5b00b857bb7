"""A step without a round, beside the bare optimizer's, with the forward and backward pass."""

import argparse
from itertools import product

from helpers import common, fashion
from helpers.training import BATCH, Rows

import numpy as np
import torch
from exchange import race, repeated

from mpiproxskip.parallel.group import Group
from mpiproxskip.torch import Decentralized

NETWORKS = {"perceptron": (fashion.perceptron, 14), "convolutional": (fashion.convolutional, 28)}


def step(model: torch.nn.Module, optimizer: torch.optim.Optimizer, batch: Rows) -> None:
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(batch.images), batch.labels).backward()
    optimizer.step()


def work(group: Group, arguments: argparse.Namespace) -> None:
    where, rows = common.machine(group), []
    for (name, (build, side)), kind in product(NETWORKS.items(), fashion.OPTIMIZERS):
        images = torch.randn(BATCH, 1, side, side)
        batch, model = Rows(images, torch.randint(10, (BATCH,))), build()
        bare = fashion.OPTIMIZERS[kind](model.parameters(), 1e-6)
        both = {"bare": bare, "wrapped": (wrapped := Decentralized(model, bare, 1))}
        step(model, wrapped, batch)  # Adam gets its offsets at the first round,
        wrapped._node.next_round = 10**15  # which is also the last
        runners = {key: repeated(step, model, optimizer, batch) for key, optimizer in both.items()}
        laps = race(group, runners, *((0.002, 1) if arguments.quick else (0.05, 31)))
        times = {f"{key}_us": 1e6 * float(np.median(lap)) for key, lap in laps.items()}
        ratio = float(np.median(laps["wrapped"] / laps["bare"]))
        rows.append({"network": name, "optimizer": kind, **times, "ratio": ratio})
    if group.is_root:
        common.save(arguments.out / "neural-step", rows, where)


if __name__ == "__main__":
    common.main(common.options(__doc__, ranks=2), work)
