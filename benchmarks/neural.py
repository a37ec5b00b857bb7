"""Accuracy, bytes and seconds of a 196-64-10 network on Fashion-MNIST at half size.

Every method gets the same search of five rates, judged on held-out images and on a seed that is not
reported. The rate follows a cosine down to zero. Cases that are finished in --out are kept.
"""

import argparse
from itertools import product
from statistics import mean

from helpers import common, fashion

import torch

from mpiproxskip import files
from mpiproxskip.parallel.group import Group

METHODS = {
    "ProxSkip, p = 0.1": ({"comm_prob": 0.1}, "#D55E00", "o"),
    "ProxSkip, p = 0.1, 4 bits": ({"comm_prob": 0.1, "compress": "quantize:4"}, "#E69F00", "D"),
    "ProxSkip, p = 0.1, χ = 0.7": ({"comm_prob": 0.1, "chi": 0.7}, "#CC79A7", "v"),
    "local averaging, every 10": ({"comm_prob": 0.1, "algorithm": "local-dsgd"}, "#555555", "s"),
    "DiLoCo, every 20": (fashion.DILOCO, "#009E73", "^"),
    fashion.DDP: (fashion.DDP, "#332288", "P"),
}
RATES = {"SGD": 0.2, "Adam": 0.003}  # where the search starts
PARTITIONS = ("iid", "sorted")


def measure(
    group: Group, data: dict[str, fashion.Rows], case: tuple[str, str, str], quick: bool
) -> common.Row:
    (partition, kind, name), steps = case, 40 if quick else 3000

    def trained(rate: float, seed: int) -> fashion.Training:
        torch.manual_seed(seed)
        model = fashion.perceptron()
        optimizer = fashion.OPTIMIZERS[kind](model.parameters(), rate)
        run = fashion.Training(group, model, optimizer, METHODS[name][0], seed)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(run.optimizer, steps)
        run.train(run.batches(data["train"], partition), steps, scheduler)
        return run

    def held_out(rate: float) -> float:
        return trained(rate, fashion.TUNING_SEED).accuracy(data["held out"])

    rate = RATES[kind] if quick else fashion.best_rate(held_out, RATES[kind])
    runs = [trained(rate, seed) for seed in range(1 if quick else 3)]
    scores = [run.accuracy(data["test"]) for run in runs]
    return {
        **{"shards": partition, "optimizer": kind, "method": name, "rate": rate},
        **{"accuracy": mean(scores), "least": min(scores), "most": max(scores)},
        "bytes": round(mean(run.bytes for run in runs)),
        "seconds": mean(run.seconds for run in runs),
    }


def draw(rows: list[common.Row], arguments: argparse.Namespace) -> None:
    from mpiproxskip.report import figures

    figure, grid = figures.panels(2, 2, height=2.3, sharex=True, sharey="row")
    for axes, setting in zip(grid.flat, product(PARTITIONS, RATES), strict=True):
        for row in (row for row in rows if (row["shards"], row["optimizer"]) == setting):
            _, colour, marker = METHODS[row["method"]]
            spread = [[row["accuracy"] - row["least"]], [row["most"] - row["accuracy"]]]
            style = {"fmt": marker, "color": colour, "mfc": "none", "label": row["method"]}
            axes.errorbar(row["bytes"], row["accuracy"], spread, **style)
        axes.set(xscale="log", title="{} shards, {}".format(*setting))
        axes.set(xlabel="bytes sent", ylabel="test accuracy")
        axes.label_outer()
    figures.legend_below(figure, grid[0, 0], 3)
    figures.save(figure, arguments.out / "neural")


def work(group: Group, arguments: argparse.Namespace) -> None:
    data, where = fashion.load(arguments.data, side=14), common.machine(group)
    kept = arguments.out / f"neural-{group.size}-so-far{'-quick' * arguments.quick}.json"
    with fashion.gloo(group, arguments.out):
        rows = group.on_root(lambda: files.read_json(kept) if kept.exists() else [])
        for case in list(product(PARTITIONS, RATES, METHODS))[len(rows) :]:
            rows.append(measure(group, data, case, arguments.quick))
            if group.is_root:
                files.write_json(kept, rows)
                print(f"{', '.join(case)}: {rows[-1]['accuracy']:.4f}", flush=True)
    if group.is_root:
        common.save(arguments.out / "neural", rows, where | {"torch": torch.__version__})
        draw(rows, arguments)


if __name__ == "__main__":
    common.main(fashion.options(__doc__, ranks=8), work)
