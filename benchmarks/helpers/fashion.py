"""What the neural benchmarks share: Fashion-MNIST, two networks, and a search for rates."""

import argparse
import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path

from helpers import common
from helpers.training import Rows

import numpy as np
import torch
from torch import Tensor, nn

from mpiproxskip.errors import require

HELD_OUT = 5000  # training images, on which rates are chosen
TUNING_SEED, TRIES = 1000, 5
OPTIMIZERS = {name: partial(getattr(torch.optim, name), fused=True) for name in ("SGD", "Adam")}


def options(doc: str | None, ranks: int) -> argparse.ArgumentParser:
    parser = common.options(doc, ranks)
    default, text = Path("/usr/share/datasets/fashion-mnist"), "with the four idx .gz files"
    parser.add_argument("--data", type=Path, default=default, metavar="FOLDER", help=text)
    return parser


def load(folder: Path, side: int) -> dict[str, Rows]:
    def read(name: str, header: int) -> Tensor:
        path = folder / f"{name}-ubyte.gz"
        require(path.exists(), f"{path} is missing. Install dataset-fashion-mnist, or give --data.")
        return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8)[header:])

    def rows(part: str) -> Rows:
        images = read(f"{part}-images-idx3", 16).view(-1, 1, 28, 28) / 255
        images = (nn.functional.adaptive_avg_pool2d(images, side) - 0.286) / 0.353
        return Rows(images, read(f"{part}-labels-idx1", 8).long())

    train, parts = rows("train"), {"train": slice(-HELD_OUT), "held out": slice(-HELD_OUT, None)}
    split = {name: Rows(train.images[part], train.labels[part]) for name, part in parts.items()}
    return split | {"test": rows("t10k")}


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(14 * 14, 64), nn.ReLU(), nn.Linear(64, 10))


def convolutional() -> nn.Module:
    def stage(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, stride=2, padding=1), nn.ReLU()]

    head = [nn.Flatten(), nn.Linear(32 * 7 * 7, 128), nn.ReLU(), nn.Linear(128, 10)]
    return nn.Sequential(*stage(1, 16), *stage(16, 32), *head)


def best_rate(score: Callable[[float], float], start: float) -> float:
    """Try rates a factor of 3 apart until the best lies between two, and then close in on it."""
    scores = {rate: score(rate) for rate in (start / 3, start, start * 3)}
    while len(scores) < TRIES:
        best, ladder = max(scores, key=scores.__getitem__), sorted(scores)
        place = ladder.index(best)
        if 0 < place < len(ladder) - 1:
            rate = (best * max(ladder[place - 1], ladder[place + 1], key=scores.__getitem__)) ** 0.5
        else:
            rate = best * 3 if place else best / 3
        scores[rate] = score(rate)
    return max(scores, key=scores.__getitem__)
