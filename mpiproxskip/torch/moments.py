"""Sharing an adaptive optimizer's second moments, so that all nodes scale their steps alike."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim import Optimizer

from .mixing import Mixer
from .tensors import buckets

_NAME = re.compile(r"sq|var|^sum$|^exp_inf$")  # as optimizers call them in their state
GROWTH = 0.25  # early on, shares are that part of the steps so far apart
Entry = tuple[int, str, tuple[int, ...]]  # a parameter's place, a name in its state, the shape


@dataclass
class Moments:
    own: list[Entry] = field(default_factory=list)  # when the ranks last compared
    shared: list[Entry] = field(default_factory=list)  # those that every rank had
    shares: int = 0
    last_step: int = 0

    def is_due(self, interval: float, step: int, round_number: int, matchings: int) -> bool:
        """Matchings take turns here too, or the same pairs might meet each time."""
        is_turn = not (round_number - self.shares) % (matchings or 1)
        return is_turn and step - self.last_step >= min(interval, GROWTH * step)

    def share(
        self, optimizer: Optimizer, parameters: Sequence[Tensor], mixer: Mixer, step: int
    ) -> None:
        """In 16 bits. Collective."""
        tensors = []
        for place, name, shape in self.shared:
            found = optimizer.state.get(parameters[place], {}).get(name)
            tensors.append(parameters[place].new_zeros(shape) if found is None else found)
        for _, v in buckets(tensors):
            rounded = v.bfloat16()
            v.copy_(rounded).sub_(mixer.disagreement(rounded)).clamp_(min=0)
        self.shares, self.last_step = self.shares + 1, step


def entries(optimizer: Optimizer, parameters: Sequence[Tensor]) -> list[Entry]:
    return [
        (place, name, tuple(value.shape))
        for place, parameter in enumerate(parameters)
        for name, value in optimizer.state.get(parameter, {}).items()
        if _NAME.search(name) and torch.is_tensor(value) and value.is_floating_point()
    ]
