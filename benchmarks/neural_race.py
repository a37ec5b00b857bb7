"""Seconds until a small convolutional network reaches an accuracy, beside DistributedDataParallel.

Adam on iid shards of Fashion-MNIST. The clock stops while the accuracy is taken. Each method gets
the same search of five rates. Its choice is kept in --out and does not depend on the link, so run
this once by itself, and then through cluster.py.
"""

import argparse
import math
from statistics import median

from helpers import common, fashion, training

import torch

from mpiproxskip import files
from mpiproxskip.parallel.group import Group
from mpiproxskip.torch import shard_indices

METHODS = {
    "ProxSkip, p = 0.1, 4 bits": {"comm_prob": 0.1, "compress": "quantize:4"},
    training.DDP: training.DDP,
}
RATE = 0.003  # where the search starts
STEPS_BETWEEN, MOST_STEPS = 20, 1000


def work(group: Group, arguments: argparse.Namespace) -> None:
    data, where, rows = fashion.load(arguments.data, side=28), common.machine(group), []
    target = 0.2 if arguments.quick else arguments.accuracy

    def race(name: str, rate: float, seed: int, judged_on: str) -> common.Row:
        torch.manual_seed(seed)
        model = fashion.convolutional()
        optimizer = fashion.OPTIMIZERS["Adam"](model.parameters(), rate)
        run = training.Training(group, model, optimizer, METHODS[name], seed, judged_on == "test")
        batches = run.batches(data["train"], shard_indices(data["train"].labels, seed=seed))
        while run.steps < MOST_STEPS:
            run.train(batches, STEPS_BETWEEN)
            if run.accuracy(data[judged_on]) >= target:
                return {"steps": run.steps, "seconds": run.seconds}
        return {"steps": math.inf, "seconds": math.inf}

    def best_rate(name: str) -> float:
        def soonness(rate: float) -> float:
            return -race(name, rate, fashion.TUNING_SEED, "held out")["steps"]

        return RATE if arguments.quick else fashion.best_rate(soonness, RATE)

    kept = arguments.out / f"neural-race-rates-{group.size}-{target}.json"
    with training.gloo(group, arguments.out):
        rates = group.on_root(lambda: kept.exists() and files.read_json(kept))
        rates = rates or {name: best_rate(name) for name in METHODS}
        group.on_root(lambda: files.write_json(kept, rates))
        for seed in range(0 if arguments.only_tune else 1 if arguments.quick else 3):
            for name, rate in rates.items():
                rows.append({"method": name, "rate": rate, "seed": seed})
                rows[-1] |= race(name, rate, seed, "test")
    if group.is_root and rows:
        common.save(arguments.out / "neural-race", rows, where)
        ours, theirs = (median(r["seconds"] for r in rows if r["method"] == n) for n in METHODS)
        print(f"to an accuracy of {target}, the median is {theirs / ours:.2f} times sooner")


if __name__ == "__main__":
    parser = fashion.options(__doc__, ranks=4)
    parser.add_argument("--accuracy", type=float, default=0.87, help="to reach")
    parser.add_argument("--only-tune", action="store_true", help="stop when the rates are chosen")
    common.main(parser, work)
