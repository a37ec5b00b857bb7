"""Training a network on all ranks: with our wrapper, DiLoCo or DistributedDataParallel."""

import os
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from helpers import common

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.utils import parameters_to_vector

from mpiproxskip.parallel.group import Group
from mpiproxskip.torch import Decentralized, quantizing
from mpiproxskip.torch.moments import Moments
from mpiproxskip.torch.tensors import assign, pieces

BATCH = 32  # on each rank
DDP = "DistributedDataParallel"


class Rows(NamedTuple):
    images: Tensor
    labels: Tensor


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


class DiLoCo:
    """Nesterov's momentum on the nodes' mean travel (Douillard et al., 2023).

    With ``bits``, both ways of its all-reduce use our quantizer, with error feedback. Adam's second
    moments are averaged in 16 bits, as often as we gossip them, but by an all-reduce.
    """

    def __init__(self, group: Group, optimizer: Any, **settings: Any) -> None:
        self._group, self._inner, self._settings = group, optimizer, settings
        self._parameters = optimizer.param_groups[0]["params"]
        self._anchor = parameters_to_vector(self._parameters).detach()
        outer = settings["outer_lr"], settings["outer_momentum"]
        self._outer = torch.optim.SGD([self._anchor], *outer, nesterov=True)
        self._errors, self._moments = torch.zeros(2, len(self._anchor)), Moments()
        self._steps = self.buffer_bytes = 0

    def _sent(self, v: Tensor, error: Tensor) -> tuple[Tensor, int]:
        if not (bits := self._settings.get("bits")):
            return v, v.nbytes
        message = quantizing.encode(error.add_(v), bits)
        error -= (decoded := quantizing.decode(message, bits, v))
        return decoded, message.nbytes

    def _mean(self, v: Tensor) -> Tensor:
        return torch.from_numpy(self._group.sum(v.numpy())) / self._group.size

    def step(self) -> None:
        self._inner.step()
        self._steps += 1
        if self._steps % self._settings["period"]:
            return
        travel = self._anchor - parameters_to_vector(self._parameters).detach()
        mean = self._mean(self._sent(travel, self._errors[0])[0])
        self._anchor.grad, nbytes = self._sent(mean, self._errors[1])
        self._outer.step()
        assign(self._parameters, pieces(self._anchor, self._parameters))
        self.buffer_bytes += nbytes
        squares = [own["exp_avg_sq"] for own in self._inner.state.values() if "exp_avg_sq" in own]
        if squares and self._moments.is_due(100, self._steps, 0, 0):
            rounded, self._moments.last_step = parameters_to_vector(squares).bfloat16(), self._steps
            assign(squares, pieces(self._mean(rounded.float()), squares))
            self.buffer_bytes += rounded.nbytes


class Training:
    """One run. ``method`` is DDP, or the arguments of ``wrapper``, or with a period of DiLoCo."""

    def __init__(
        self,
        group: Group,
        model: nn.Module,
        optimizer: Any,
        method: str | dict[str, Any],
        seed: int,
        is_timed: bool = False,
        wrapper: Callable[..., Any] = Decentralized,
    ) -> None:
        self.group, self.model, self.method, self.seed = group, model, method, seed
        self.forward, self.optimizer, self.steps, self.seconds = model, optimizer, 0, 0.0
        if isinstance(method, str):
            self.forward = nn.parallel.DistributedDataParallel(model)
            if not is_timed:  # the same sums, sooner
                self.forward.register_comm_hook(group, _mean_by_mpi)
        elif "period" in method:
            self.optimizer = DiLoCo(group, optimizer, **method)
        else:
            self.optimizer = wrapper(model, optimizer, seed=seed, **method)

    def batches(self, rows: Rows, own: Any, size: int = BATCH) -> Iterator[Rows]:
        random = np.random.default_rng([self.seed, self.group.rank])
        while True:
            for picks in torch.tensor(random.permutation(own)).split(size):
                yield Rows(rows.images[picks], rows.labels[picks])

    def train(self, batches: Iterator[Rows], steps: int, scheduler: Any = None) -> None:
        self.group.transport.barrier()
        began = perf_counter()
        for _ in range(steps):
            images, labels = next(batches)
            self.model.zero_grad()
            nn.functional.cross_entropy(self.forward(images), labels).backward()
            self.optimizer.step()
            self.steps += 1
            if scheduler:
                scheduler.step()
        self.seconds += float(self.group.max(perf_counter() - began))

    def _mean(self, rows: Rows, measure: Callable[[Tensor, Tensor], Tensor]) -> float:
        own = slice(*self.group.share(len(rows.labels)))
        with getattr(self.optimizer, "averaged", nullcontext)(), torch.no_grad():
            scores = torch.cat([self.model(x) for x in rows.images[own].split(128)])
        return (
            float(self.group.sum(float(measure(scores, rows.labels[own]).sum())))
            / rows.labels.numel()
        )

    def accuracy(self, rows: Rows) -> float:
        return self._mean(rows, lambda scores, labels: scores.argmax(1) == labels)

    def loss(self, rows: Rows) -> float:
        return self._mean(rows, nn.CrossEntropyLoss(reduction="none"))

    @property
    def bytes(self) -> int:
        """An all-reduce counts as 2(n − 1) buffers, for all alike."""
        if hasattr(self.optimizer, "bytes"):
            return sum(self.optimizer.bytes.values())
        every_step = self.steps * sum(p.nbytes for p in self.model.parameters())
        return 2 * (self.group.size - 1) * getattr(self.optimizer, "buffer_bytes", every_step)
