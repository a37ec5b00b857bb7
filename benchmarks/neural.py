"""Accuracy against bytes of a 196-64-10 network on Fashion-MNIST at half size.

Our tuned runs and DiLoCo's may send 60 MB. Each gets five tries, judged on held-out images and on
a seed that is not reported: three settings, and then two more rates for the best. That choice is
also run with a quarter of the rounds. The defaults get three rates. Each rate follows a cosine
down to zero. Cases that are finished in --out are kept.
"""

import argparse
import json
from itertools import product
from statistics import mean
from typing import Any

from helpers import common, fashion, training

import torch

from mpiproxskip import files
from mpiproxskip.parallel.group import Group
from mpiproxskip.torch import shard_indices

OURS, DILOCO, DEFAULTS = "ours, tuned", "DiLoCo, tuned", "ours, defaults with 4 bits"
STYLES = {
    OURS: ("#D55E00", "o"),
    DILOCO: ("#009E73", "^"),
    DEFAULTS: ("#E69F00", "D"),
}
RATES = {"SGD": 0.2, "Adam": 0.005}  # where the search starts
PARTITIONS = ("iid", "sorted")
Choice = tuple[float, Any]  # a rate and a method


def first_tries(name: str, kind: str) -> list[Choice]:
    rate, is_adam = RATES[kind], kind == "Adam"  # whose second moments take some of the bytes
    if name == DILOCO:
        outer = [(1, 0.7, 0.9), (1, 1.0, 0.6), (0.15, 1.0, 0.95)]
        shared = {"period": 8 if is_adam else 6, "bits": 4}
        return [
            (share * rate, shared | {"outer_lr": a, "outer_momentum": b}) for share, a, b in outer
        ]
    if name == DEFAULTS:
        return [(rate, {"comm_prob": 0.1, "compress": "quantize:4"})]
    shared = {"algorithm": "led", "compress": "quantize:4"}
    cube = shared | {"topology": "one-peer:cube", "chi": 0.5, "comm_prob": 1 / 4}
    ring = shared | {"chi": 0.67, "comm_prob": 1 / (9 if is_adam else 7), "outer_momentum": 0.8}
    return [(rate, cube), (rate, cube | {"outer_momentum": 0.3}), (rate, ring)]


def rarer(method: dict[str, Any]) -> dict[str, Any]:
    name, factor = ("period", 4) if "period" in method else ("comm_prob", 0.25)
    return method | {name: method[name] * factor}


def trained(
    group: Group, rows: training.Rows, case: tuple[str, str], choice: Choice, seed: int, **more: Any
) -> training.Training:
    (partition, kind), (rate, method), steps = case, choice, more.pop("steps")
    torch.manual_seed(seed)
    model = fashion.perceptron()
    optimizer = fashion.OPTIMIZERS[kind](model.parameters(), rate)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    run = training.Training(group, model, optimizer, method, seed, **more)
    run.train(run.batches(rows, shard_indices(rows.labels, partition, seed=seed)), steps, scheduler)
    return run


def measure(
    group: Group, data: dict[str, training.Rows], case: tuple[str, str], name: str, quick: bool
) -> list[common.Row]:
    def run(choice: Choice, seed: int) -> training.Training:
        return trained(group, data["train"], case, choice, seed, steps=32 if quick else 3000)

    def best(choices: list[Choice]) -> Choice:
        for choice in choices:
            tried.append((run(choice, fashion.TUNING_SEED).accuracy(data["held out"]), choice))
        return max(tried, key=lambda each: each[0])[1]

    def row(choice: Choice) -> common.Row:
        runs = [run(choice, seed) for seed in range(1 if quick else 3)]
        scores = [each.accuracy(data["test"]) for each in runs]
        return {
            **{"shards": case[0], "optimizer": case[1], "method": name, "rate": choice[0]},
            **{"accuracy": mean(scores), "least": min(scores), "most": max(scores)},
            **{"bytes": max(each.bytes for each in runs), "settings": json.dumps(choice[1])},
        }

    tried: list[tuple[float, Choice]] = []
    rate, method = choice = first_tries(name, case[1])[0]
    if not quick:
        rate, method = best(first_tries(name, case[1]))
        choice = best([(rate / 1.7, method), (rate * 1.7, method)])
    return [row(choice)] + ([row((choice[0], rarer(method)))] if name in (OURS, DILOCO) else [])


def draw(rows: list[common.Row], arguments: argparse.Namespace) -> None:
    from mpiproxskip.report import figures

    figure, grid = figures.panels(2, 2, height=2.3, sharex=True, sharey="row")
    for axes, case in zip(grid.flat, product(PARTITIONS, RATES), strict=True):
        for name, (colour, marker) in STYLES.items():
            own = [r for r in rows if (r["shards"], r["optimizer"], r["method"]) == (*case, name)]
            points = [row["bytes"] / 1e6 for row in own], [row["accuracy"] for row in own]
            spread = [[abs(row["accuracy"] - row[end]) for row in own] for end in ("least", "most")]
            axes.errorbar(*points, spread, marker=marker, color=colour, mfc="none", label=name)
        axes.set(xlim=(0, 60), title="{} shards, {}".format(*case))
        axes.set(xlabel="MB sent", ylabel="test accuracy")
        axes.label_outer()
    figures.legend_below(figure, grid[0, 0], 3)
    figures.save(figure, arguments.out / "neural")


def work(group: Group, arguments: argparse.Namespace) -> None:
    data, where = fashion.load(arguments.data, side=14), common.machine(group)
    kept = arguments.out / f"neural-{group.size}-so-far{'-quick' * arguments.quick}.json"
    arguments.out.mkdir(parents=True, exist_ok=True)
    done = group.on_root(lambda: files.read_json(kept) if kept.exists() else {})
    for name, partition, kind in product(STYLES, PARTITIONS[::-1], RATES):
        if (key := f"{name}; {partition}, {kind}") not in done:
            done[key] = measure(group, data, (partition, kind), name, arguments.quick)
            if group.is_root:
                files.write_json(kept, done)
                print(f"{key}: {done[key][0]['accuracy']:.4f}", flush=True)
    if group.is_root:
        rows = [row for each in done.values() for row in each]
        common.save(arguments.out / "neural", rows, where | {"torch": torch.__version__})
        draw(rows, arguments)


if __name__ == "__main__":
    common.main(fashion.options(__doc__, ranks=8), work)
