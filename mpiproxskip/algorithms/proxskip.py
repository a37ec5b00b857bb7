"""ProxSkip: z = x − αg − y. On the coin, x = W_a z and y += p(z − x); otherwise x = z."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from ..arrays import Array
from ..parallel.compiler import kernel, machine_code
from .base import Method

if TYPE_CHECKING:
    from ..network.channels import Gossip


class ProxSkip(Method):
    random_rounds = True
    relaxed = True
    own_options = ("compress",)

    def prepare(self, gossip: Gossip) -> None:
        self.channel = gossip.compressible(self.x)
        self._link_chance = gossip.links.chance  # the correction learns as often as a link is up
        state = self.x, self.correction
        self._update = partial(machine_code(update, *state, self.x, 1.0), *state)

    def communicate(self) -> None:
        move = self.channel.disagreement(0.5 / self.rates.chi)  # (I − W)z/(2χ), or z − W_a z
        self._update(move, self._link_chance * (self.rates.gain or self.rates.comm_prob))


@kernel
def update(x: Array, y: Array, move: Array, p: float) -> None:
    for i in range(len(x)):
        x[i] -= move[i]
        y[i] += p * move[i]
