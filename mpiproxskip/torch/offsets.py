"""Taking each node's own bias out of its gradients, before Adam sees them.

Otherwise that bias fills the second moment, and shortens every step. The nodes gossip their first
moments, and add what that changed to all later gradients. These offsets always sum to zero.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer

from .mixing import Mixer
from .tensors import buckets, wide_type

LEAST_LEFT = 0.25  # of a second moment, since the first is a noisy guide to its bias


class _Own(NamedTuple):
    parameter: Tensor
    offset: Tensor
    group: int


class Offsets:
    """Other optimizers get none: their ``exp_avg`` need not be a mean of gradients."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer, self._own = optimizer, dict[int, _Own]()
        self._added: set[int] = set()  # the places that had a gradient in the last step

    def cover(self, members: Iterable[tuple[int, tuple[Tensor, int]]]) -> None:
        """Give one to each of these parameters, by its place and with its group."""
        for place, (parameter, group) in members:
            if isinstance(self._optimizer, Adam | AdamW) and place not in self._own:
                offset = torch.zeros_like(parameter, dtype=wide_type([parameter]))
                self._own[place] = _Own(parameter, offset, group)

    def by_place(self) -> dict[int, Tensor]:
        return {place: own.offset for place, own in sorted(self._own.items())}

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """The optimizer's, on gradients with their offsets."""
        if not self._own:
            return self._optimizer.step(*args, **kwargs)
        closure = kwargs.pop("closure", None) or next(iter(args), None)
        if closure is None:
            self._add()
            return self._optimizer.step(*args, **kwargs)

        def with_offsets() -> Any:
            loss = closure()
            self._add()
            return loss

        return self._optimizer.step(with_offsets, *args[1:], **kwargs)

    def _add(self) -> None:
        self._added = {at for at, own in self._own.items() if own.parameter.grad is not None}
        if owns := [self._own[at] for at in self._added]:
            torch._foreach_add_([o.parameter.grad.data for o in owns], [o.offset for o in owns])

    def share(self, mixer: Mixer, mixing: float, is_idle: bool) -> list[Tensor]:
        """Returns the parameters that have one. Collective."""
        places = sorted(self._own)
        moves = [*self._mean_gradients(places, set() if is_idle else self._added)]
        for _, x in buckets(moves):
            x.copy_(mixer.rough_disagreement(x.nan_to_num_(0, 0, 0))).mul_(-mixing)
        for place, move in zip(places, moves, strict=True):
            self._shift(self._own[place], move)
        return [self._own[place].parameter for place in places]

    def _mean_gradients(self, places: list[int], active: set[int]) -> Iterator[Tensor]:
        """With their offsets. A node without gradients has only that."""
        for place in places:
            parameter, offset, _ = own = self._own[place]
            mean = self._optimizer.state.get(parameter, {}).get("exp_avg")
            is_known = place in active and mean is not None
            yield self._sign(own) * mean.to(offset) if is_known else offset.clone()

    def _sign(self, own: _Own) -> int:
        return -1 if self._optimizer.param_groups[own.group].get("maximize") else 1

    def _shift(self, own: _Own, move: Tensor) -> None:
        """Adam's averages become what they would be, had the gradients always been moved so."""
        own.offset.add_(move)
        if state := self._optimizer.state.get(own.parameter):
            mean, squares = state["exp_avg"], state["exp_avg_sq"]
            decay = float(self._optimizer.param_groups[own.group]["betas"][1])
            before = mean.square()
            change = mean.add_(move, alpha=self._sign(own)).square().sub_(before)
            change *= 1 - decay ** float(state["step"])
            torch.maximum(squares + change, LEAST_LEFT * squares, out=squares)
