"""ProxSkip: z = x − αg − y. On the coin, x = W_a z and y += p(z − x); otherwise x = z."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .base import Method

if TYPE_CHECKING:
    from ..network.channels import Gossip


class ProxSkip(Method):
    random_rounds = True
    relaxed = True

    def prepare(self, gossip: Gossip) -> None:
        self.channel = gossip.compressible(self.x)

    def communicate(self) -> None:
        self.channel.relax(self.correction, 0.5 / self.rates.chi, self.rates.comm_prob)
