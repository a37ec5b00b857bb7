"""Transformers' ``Trainer``, with gossip in place of its all-reduce."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sized
from contextlib import AbstractContextManager, nullcontext
from itertools import chain, islice, repeat
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import DistributedType, PartialState
from torch.utils.data import RandomSampler, Sampler
from transformers import Trainer

from ..errors import require
from ..parallel.environment import launch
from ..parallel.group import Group
from .optimizer import Decentralized
from .states import KEY
from .world import private_world

OPTIMIZER, SCHEDULER = "optimizer.pt", "scheduler.pt"

# Under mpiexec, TrainingArguments(use_cpu=True) makes a process group, and fails without this.
_ON_THIS_HOST = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS")
if (_STARTED := launch()) and str(_STARTED.tasks) == _ON_THIS_HOST:
    os.environ.setdefault("MASTER_ADDR", "127.0.0.1")


class DecentralizedTrainer(Trainer):  # type: ignore[misc]
    """Each rank passes its own data. ``decentralized`` holds the arguments of ``Decentralized``.

    Evaluating and saving are collective, and see the nodes' mean. Training ends with that mean on
    every rank, and in ``output_dir``.
    """

    def __init__(self, *args: Any, decentralized: Mapping[str, Any] | None = None, **kwargs: Any):
        self._arguments = {"comm_prob": 0.1, **(decentralized or {})}
        self._group = Group(private_world(self._arguments.get("comm")))
        self.decentralized: Decentralized | None = None  # once training has begun
        super().__init__(*args, **kwargs)
        if self._group.rank:  # or all would drop the same units
            torch.manual_seed(self.args.seed + self._group.rank)

    def create_accelerator_and_postprocess(self) -> None:
        """Accelerate is to see one process, so that it neither all-reduces nor splits the data."""
        require(
            not (self.args.deepspeed or self.args.fsdp),
            "each node holds a whole model. Leave out deepspeed and fsdp.",
        )
        self.args.device  # noqa: B018 (it is chosen on first use, by the real local rank)
        state, rank = PartialState(cpu=self.args.use_cpu), self._group.rank
        state.distributed_type, state.num_processes = DistributedType.NO, 1
        state.process_index = state.local_process_index = rank
        super().create_accelerator_and_postprocess()

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        found = super().create_optimizer(*args, **kwargs)
        while not isinstance(found, Decentralized) and hasattr(found, "optimizer"):
            found = found.optimizer
        if not isinstance(found, Decentralized):
            self.optimizer = found = Decentralized(self.model, found, **self._arguments)
        self.decentralized = found
        return self.optimizer

    def _get_train_sampler(self, *args: Any, **kwargs: Any) -> Sampler | None:
        own = super()._get_train_sampler(*args, **kwargs)
        longest = int(self._group.max(len(own) if isinstance(own, Sized) else 0))
        if own is None or self._group.size == 1:
            return own
        seed = self.args.seed if self.args.data_seed is None else self.args.data_seed
        return _AsLongAsTheLongest(own, longest, (seed, self._group.rank))

    def _mean_model(self) -> AbstractContextManager[None]:
        wrapper = self.decentralized
        return wrapper.averaged() if wrapper and self.is_in_train else nullcontext()

    def train(self, *args: Any, **kwargs: Any) -> Any:
        output = super().train(*args, **kwargs)
        assert self.decentralized
        with self.decentralized.averaged(), torch.no_grad():
            for parameter in self.model.parameters():
                if parameter.requires_grad:
                    parameter.add_(0)  # weights that are written here stay
        self.save_model(_internal_call=True)
        self.decentralized.join()
        return output

    def evaluation_loop(self, dataloader: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        with self._mean_model():
            output = super().evaluation_loop(dataloader, description, *args, **kwargs)
        if description == "Evaluation":
            output.metrics.update(self._group.merge((output.num_samples, output.metrics), _pooled))
        return output

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._mean_model():
            super().save_model(*args, **kwargs)

    def _own_folder(self, checkpoint: str) -> Path:
        """Rank 0's files are where an ordinary Trainer has them."""
        return Path(checkpoint, f"rank-{self._group.rank}" * bool(self._group.rank))

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        super()._save_checkpoint(*args, **kwargs)
        self._group.transport.barrier()

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self._group.rank:
            self._own_folder(output_dir).mkdir(parents=True, exist_ok=True)
            torch.save(self.optimizer.state_dict(), self._own_folder(output_dir) / OPTIMIZER)

    def _save_rng_state(self, output_dir: str) -> None:
        super()._save_rng_state(str(self._own_folder(output_dir)))
        self._group.transport.barrier()  # the file that marks a whole checkpoint comes next

    def _load_rng_state(self, checkpoint: str | None) -> None:
        super()._load_rng_state(checkpoint and str(self._own_folder(checkpoint)))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if not (checkpoint and Path(checkpoint, OPTIMIZER).exists()):
            return
        ranks = 1 + len([*Path(checkpoint).glob(f"rank-*/{OPTIMIZER}")])
        is_own = not self._group.max(int(ranks != self._group.size))
        folder = self._own_folder(checkpoint) if is_own else Path(checkpoint)
        state = torch.load(folder / OPTIMIZER, "cpu", weights_only=True)
        if not is_own and state.pop(KEY, None) and self._group.is_root:
            change = f"{checkpoint} is of {ranks} ranks, and there are {self._group.size}"
            warnings.warn(f"{change}. All go on from its mean model.", stacklevel=2)
        self.optimizer.load_state_dict(state)
        self.lr_scheduler.load_state_dict(
            torch.load(Path(checkpoint, SCHEDULER), weights_only=True)
        )


class _AsLongAsTheLongest(Sampler):  # type: ignore[misc]
    """A small shard is gone through again, so that all ranks' steps and schedules agree."""

    def __init__(self, own: Any, length: int, seed: tuple[int, int]) -> None:
        self._own, self._length, self._seed, self.epoch = own, length, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[int]:
        random, passes = np.random.default_rng([*self._seed, self.epoch]), repeat(self._own)
        shuffled = (random.permutation(len(each)).tolist() for each in passes)
        is_random = isinstance(self._own, RandomSampler)
        return islice(chain.from_iterable(shuffled if is_random else passes), self._length)


def _pooled(each: list[tuple[int, dict[str, Any]]]) -> dict[str, float]:
    """The ranks' metrics, weighted by their numbers of samples."""
    counts, metrics = zip(*each, strict=True)
    names = [name for name in metrics[0] if all(isinstance(m.get(name), Real) for m in metrics)]
    return {name: float(np.average([m[name] for m in metrics], weights=counts)) for name in names}
