"""K-GT: from x₀, K times x −= α(g + c). Then u = (x₀ − x)/(Kα), c += Wu − u and x = Wx."""

import numpy as np

from ..network.channels import Gossip
from .base import TrackingMethod


class KGT(TrackingMethod):
    name = "k-gt"
    acceleration = "extrapolation"
    vectors = 2

    def prepare(self, gossip: Gossip) -> None:
        self.origin = self.x.copy()
        self.mean_step = self.message[1]  # αu
        self.channel = gossip.exact(self.message.reshape(-1))

    def communicate(self) -> None:
        np.subtract(self.origin, self.x, out=self.mean_step)
        self.mean_step *= self.rates.comm_prob
        self.correction -= self.mean_step
        self.channel.mix()
        self.correction += self.mean_step
        self.origin[:] = self.x
