"""Moving tensors of any type and device through flat NumPy vectors on the host."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..arrays import Array
from ..errors import require
from ..parallel.group import Group


def wide_type(tensors: Iterable[Tensor]) -> torch.dtype:
    """In which they travel and are corrected. Half precision would lose small moves."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def flat(tensors: Sequence[Tensor]) -> Array:
    vector = torch.empty(sum(t.numel() for t in tensors), dtype=wide_type(tensors)).numpy()
    assign(pieces(vector, tensors), tensors)
    return vector


def pieces(vector: Array, like: Sequence[Tensor]) -> list[Tensor]:
    """Views of the vector, in those tensors' shapes."""
    parts = torch.from_numpy(vector).split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def assign(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    with torch.no_grad():
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)


def shared_buffers(model: nn.Module) -> list[Tensor]:
    """The floating ones that are saved with the model. A module may replace them at any time."""
    if next(model.buffers(), None) is None:
        return []
    saved = model.state_dict(keep_vars=True)
    return [b for name, b in model.named_buffers() if name in saved and b.is_floating_point()]


def start_alike(group: Group, model: nn.Module, optimizer: Optimizer) -> None:
    """Refuse models or optimizers that differ, and give all ranks rank 0's values. Collective."""
    named = dict(model.named_parameters()) | dict(model.named_buffers())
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
    for tensor in named.values():
        if tensor.layout == torch.strided and tensor.numel():
            staged = tensor.detach().cpu().contiguous()
            group.copy_from_root(np.asarray(staged.view(-1).view(torch.uint8)))
            assign([tensor], [staged])
