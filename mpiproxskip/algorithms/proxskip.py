"""ProxSkip: z = x − αg − y. On the coin, x = W_a z and y += p(z − x); otherwise x = z."""

import math
from collections.abc import Callable
from functools import partial

from ..arrays import Array
from ..network.channels import Channel, Gossip
from ..parallel.compiler import kernel, machine_code
from .base import Method


class ProxSkip(Method):
    name = "proxskip"
    acceleration = "implicit"
    random_rounds = relaxed = True
    own_options = ("compress",)

    def prepare(self, gossip: Gossip) -> None:
        self.channel = gossip.compressible(self.x)
        self._round = bind_round(self.channel, self.x, self.correction)
        self._link_chance = gossip.links.chance  # the correction learns as often as a link is up

    def communicate(self) -> None:
        rates = self.rates
        self._round(rates.chi, self._link_chance * (rates.gain or rates.comm_prob))


def bind_round(channel: Channel, x: Array, y: Array) -> Callable[[float, float], None]:
    """The round, as a function of χ and the gain. It leaves z − W_a z in ``channel.move``.

    With an empty y, the correction is left to the caller.
    """
    disagree, bound = channel.disagreement, (x, y, channel.move)
    update = partial(machine_code(_update, *bound, 1.0), *bound)

    def take_round(chi: float, gain: float) -> None:
        disagree(0.5 / chi)
        update(gain)

    return take_round


@kernel
def _update(x: Array, y: Array, move: Array, gain: float) -> None:
    for i in range(len(y)):
        x[i] -= move[i]
        y[i] += gain * move[i]
    for i in range(len(y), len(x)):
        x[i] -= 0.0 if math.isinf(x[i]) else move[i]  # a neural network's mask may hold −inf
