"""What the neural benchmarks share: Fashion-MNIST, two networks, and the ways to train them."""

import argparse
import gzip
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from helpers import common

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.utils import parameters_to_vector

from mpiproxskip.errors import require
from mpiproxskip.parallel.group import Group
from mpiproxskip.torch import Decentralized, shard_indices
from mpiproxskip.torch.tensors import assign, pieces

BATCH = 32  # on each rank
HELD_OUT = 5000  # training images, on which rates are chosen
TUNING_SEED, TRIES = 1000, 5
OPTIMIZERS = {name: partial(getattr(torch.optim, name), fused=True) for name in ("SGD", "Adam")}
DDP, DILOCO = "DistributedDataParallel", "DiLoCo"


class Rows(NamedTuple):
    images: Tensor
    labels: Tensor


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


@contextmanager
def gloo(group: Group, folder: Path) -> Iterator[None]:
    where = common.machine(group)
    if where["emulated_link"] or where["hosts"] == 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "eth0" if where["emulated_link"] else "lo"
    if where["more_ranks_than_cores"] and sys.platform == "linux":
        # Or gloo's threads spin on locks whose holders they have preempted: several times slower.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    folder.mkdir(parents=True, exist_ok=True)
    store = folder.absolute() / group.broadcast(f".gloo-{secrets.token_hex(4)}")
    distributed.init_process_group("gloo", store.as_uri(), rank=group.rank, world_size=group.size)
    yield
    distributed.destroy_process_group()
    store.unlink(missing_ok=True)


def _mean_by_mpi(group: Group, bucket: distributed.GradBucket) -> torch.futures.Future[Tensor]:
    mean = torch.futures.Future()
    mean.set_result(torch.from_numpy(group.sum(bucket.buffer().numpy())) / group.size)
    return mean


class Training:
    """One run. ``method`` is DDP, DILOCO, or the arguments of ``Decentralized``."""

    def __init__(
        self,
        group: Group,
        model: nn.Module,
        optimizer: Any,
        method: str | dict[str, Any],
        seed: int,
    ) -> None:
        self.group, self.model, self.method, self.seed = group, model, method, seed
        self.forward = nn.parallel.DistributedDataParallel(model) if method == DDP else model
        self.optimizer, self.steps, self.seconds = optimizer, 0, 0.0
        self._anchor = parameters_to_vector(model.parameters()).detach()
        self._outer = torch.optim.SGD([self._anchor], 0.7, 0.9, nesterov=True)
        self._all_reduces = 0
        if method == DDP and seed == TUNING_SEED:  # the same sums, sooner; tuning is not timed
            self.forward.register_comm_hook(group, _mean_by_mpi)
        if isinstance(method, dict):
            self.optimizer = Decentralized(model, optimizer, seed=seed, **method)

    def batches(self, rows: Rows, partition: str) -> Iterator[Rows]:
        own = shard_indices(rows.labels, partition, seed=self.seed)
        random = np.random.default_rng([self.seed, self.group.rank])
        while True:
            for picks in torch.tensor(random.permutation(own)).split(BATCH):
                yield Rows(rows.images[picks], rows.labels[picks])

    def train(self, batches: Iterator[Rows], steps: int, scheduler: Any = None) -> None:
        self.group.transport.barrier()
        began = perf_counter()
        for _ in range(steps):
            images, labels = next(batches)
            self.optimizer.zero_grad()
            nn.functional.cross_entropy(self.forward(images), labels).backward()
            self.optimizer.step()
            self.steps += 1
            self._all_reduces += self.method == DDP
            if self.method == DILOCO and self.steps % 20 == 0:
                self._outer_step()
            if scheduler:
                scheduler.step()
        self.seconds += float(self.group.max(perf_counter() - began))

    def _outer_step(self) -> None:
        """Nesterov's momentum on the nodes' mean travel (Douillard et al., 2023)."""
        parameters = list(self.model.parameters())
        travel = self._anchor - parameters_to_vector(parameters).detach()
        self._anchor.grad = torch.from_numpy(self.group.sum(travel.numpy())) / self.group.size
        self._outer.step()
        assign(parameters, pieces(self._anchor.numpy(), parameters))
        self._all_reduces += 1

    def _mean_model(self) -> AbstractContextManager[None]:
        return self.optimizer.averaged() if isinstance(self.method, dict) else nullcontext()

    def accuracy(self, rows: Rows) -> float:
        own = slice(*self.group.share(len(rows.labels)))
        with self._mean_model(), torch.no_grad():
            guesses = torch.cat([self.model(x).argmax(1) for x in rows.images[own].split(128)])
        return float(self.group.sum(int((guesses == rows.labels[own]).sum()))) / len(rows.labels)

    @property
    def bytes(self) -> int:
        """An all-reduce counts as 2(n − 1) buffers and a broadcast as n − 1, for all alike."""
        if isinstance(self.method, dict):
            return sum(self.optimizer.bytes.values())
        return (2 * self._all_reduces + 1) * (self.group.size - 1) * self._anchor.nbytes
