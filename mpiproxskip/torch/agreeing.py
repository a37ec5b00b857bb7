"""Making sure that all ranks train the same model, from the same start."""

import gc
import zlib
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.optim import Optimizer

from ..arrays import Array
from ..errors import require
from ..parallel.group import Group
from .tensors import BUCKET, Buffers


def start_alike(group: Group, model: nn.Module, optimizer: Optimizer) -> None:
    """Refuse models or optimizers that differ, and give all ranks rank 0's values. Collective."""
    buffers = Buffers(model)
    named = dict(model.named_parameters()) | dict(zip(buffers.names, buffers.all(), strict=True))
    names, trained = {id(tensor): name for name, tensor in named.items()}, {}
    for number, settings in enumerate(optimizer.param_groups):
        for place, parameter in enumerate(settings["params"]):
            named[names.get(id(parameter), f"parameter {place} of group {number}")] = parameter
            trained[id(parameter)] = f", in group {number}" * parameter.requires_grad
    with group.together():
        for name, tensor in named.items():
            require(
                not nn.parameter.is_lazy(tensor),
                f"{name} has no shape yet. Run the model once before you wrap its optimizer.",
            )
            require(
                not (tensor.is_complex() and id(tensor) in trained),
                f"{name} is complex. Keep it as real numbers, with torch.view_as_real.",
            )
    own = [f"the optimizer {type(optimizer).__name__}"]
    own += [
        f"{name} of shape {tuple(t.shape)} and {t.dtype}{trained.get(id(t)) or ', not trained'}"
        for name, t in named.items()
    ]
    first = group.broadcast(own)
    with group.together():
        for mine, wanted in zip_longest(own, first, fillvalue="nothing more"):
            require(
                mine == wanted,
                f"rank {group.rank} has {mine}, where rank 0 has {wanted}. Build the same model "
                "and optimizer on every rank.",
            )
    copy_from_root(group, [t for t in named.values() if t.layout == torch.strided])


def copy_from_root(group: Group, tensors: Sequence[Tensor]) -> None:
    """Only those that differ are sent, so a pretrained model is not. Collective."""
    checksums = np.zeros(len(tensors), np.int64)
    for number, tensor in enumerate(tensors):
        for staged in _as_bytes(tensor, writes=False):
            checksums[number] = zlib.crc32(staged.data, int(checksums[number]))
    most, least = group.max([checksums, -checksums])
    for number in np.flatnonzero(most != -least).tolist():
        for staged in _as_bytes(tensors[number], writes=True):
            group.copy_from_root(staged)


def _as_bytes(tensor: Tensor, writes: bool) -> Iterator[Array]:
    flat = tensor.data.reshape(-1).contiguous()
    for part in flat.split(BUCKET) if len(flat) else ():
        staged = part.cpu()
        yield staged.view(torch.uint8).numpy()
        if writes:
            part.copy_(staged)
    if writes and not tensor.is_contiguous():
        tensor.data.copy_(flat.view(tensor.shape))


def refuse_data_parallel(parameters: Sequence[Tensor]) -> None:
    """Trainers wrap the model after they have its optimizer, so only a search can tell."""
    own, kind = {*map(id, parameters)}, nn.parallel.DistributedDataParallel
    for each in gc.get_objects() if distributed.is_initialized() else ():
        if kind in type(each).__mro__ and own & {*map(id, each.parameters())}:
            require(
                each.process_group.size() == 1,
                "this model is also inside DistributedDataParallel, which all-reduces every "
                "gradient. With Transformers, use DecentralizedTrainer. With Accelerate or "
                "Lightning, follow the recipe in docs/pytorch.md.",
            )
