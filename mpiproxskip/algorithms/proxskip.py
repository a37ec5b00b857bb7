"""ProxSkip: z = x − αg − y. On the coin, x = W_a z and y += p(z − x); otherwise x = z."""

from collections.abc import Callable
from functools import partial

from ..arrays import Array
from ..network.channels import Channel
from ..network.compressors import compressor_named
from ..options import MethodOptions
from ..parallel.compiler import kernel, machine_code
from .base import IMPLICIT_STEPS, PRECONDITIONING, RESTARTS, Method
from .peer import Peer


class ProxSkip(Method):
    name = "proxskip"
    allows = (PRECONDITIONING, RESTARTS, IMPLICIT_STEPS)
    random_rounds = relaxed = in_place = True

    @classmethod
    def objection(cls, options: MethodOptions, links_change: bool) -> str | None:
        if not compressor_named(options.compress).biased:
            return None
        return (
            f"--compress {options.compress} is biased, and {options.name}'s correction adds up its "
            "errors, so the run can diverge. Use quantize:BITS, or --algorithm choco-sgd."
        )

    def start(self, node: Peer) -> None:
        self.channel = node.gossip.compressible(self.x)
        self._round = bind_round(self.channel, self.x, self.correction)
        self._link_chance = node.gossip.links.chance  # the correction learns when a link is up

    def round(self, node: Peer) -> None:
        rates = node.rates
        self._round(rates.chi, self._link_chance * (rates.gain or rates.comm_prob))


def bind_round(channel: Channel, x: Array, y: Array) -> Callable[[float, float], None]:
    """The round, as a function of χ and the gain. It leaves z − W_a z in ``channel.move``."""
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
