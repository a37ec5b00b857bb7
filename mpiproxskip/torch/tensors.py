"""A model's tensors as one long vector, which is worked through a bucket at a time."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor, nn

BUCKET = 2**20  # numbers; whole blocks of the quantizer


def wide_type(tensors: Iterable[Tensor]) -> torch.dtype:
    """In which they travel and are corrected. Half precision would lose small moves."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def buckets(tensors: Sequence[Tensor], writes: bool = True) -> Iterator[tuple[slice, Tensor]]:
    """Each one's place and a copy of its numbers, which is then written back."""
    flats, dtype = [tensor.data.reshape(-1) for tensor in tensors], wide_type(tensors)
    starts, first = [*accumulate(map(len, flats), initial=0)], 0
    for start in range(0, starts[-1], BUCKET):
        stop, parts = min(start + BUCKET, starts[-1]), []
        while starts[first + 1] <= start:
            first += 1
        for flat, offset in zip(flats[first:], starts[first:], strict=False):
            if offset >= stop:
                break
            parts.append(flat[max(start - offset, 0) : stop - offset])
        bucket = torch.cat([part.to(flats[0].device, dtype) for part in parts])
        yield slice(start, stop), bucket
        if writes:
            assign(parts, bucket.split([*map(len, parts)]))
    for tensor, flat in zip(tensors, flats, strict=True):
        if writes and not tensor.is_contiguous():
            tensor.data.copy_(flat.view(tensor.shape))


def pieces(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Views of the vector, in those tensors' shapes."""
    parts = vector.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def assign(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    """Unseen by autograd, whose count of changes then tells what the user has done."""
    for target, source in zip(targets, sources, strict=True):
        target.data.copy_(source.data)


class Buffers:
    """Those that are saved with the model. A module may replace them at any time."""

    def __init__(self, model: nn.Module) -> None:
        saved = {id(each) for each in model.state_dict(keep_vars=True).values()}
        self.names = [name for name, each in model.named_buffers() if id(each) in saved]
        self._model = model

    def all(self) -> list[Tensor]:
        return [self._model.get_buffer(name) for name in self.names]

    def floating(self) -> list[Tensor]:
        return [each for each in self.all() if each.is_floating_point()]

    def counters(self) -> list[Tensor]:
        """Such as BatchNorm's count of batches."""
        return [each for each in self.all() if each.dtype == torch.int64 and each.numel() == 1]
