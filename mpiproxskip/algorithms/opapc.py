"""OPAPC (Kovalev, Salim and Richtárik, 2020), optimal both in gradients and in exchanges.

Its gossip is Chebyshev's polynomial G, and it takes 1/α for L.
"""

import math
from dataclasses import replace

from ..errors import require
from ..options import MethodOptions
from .base import Method
from .peer import Peer


class OPAPC(Method):
    name = "opapc"
    mu: float = 0.0  # if 0, the run's strong convexity

    @classmethod
    def completed(cls, options: MethodOptions) -> MethodOptions:
        return replace(options, gossip_steps=options.gossip_steps or "auto")

    def start(self, node: Peer) -> None:
        self.mu = mu = self.mu or node.strong_convexity
        require(mu > 0, "opapc needs a strong convexity above 0. Give --l2, or --set mu=.")
        largest, least = 1 - node.spectrum.smallest, node.spectrum.gap  # of G's eigenvalues
        self.tau = min(1.0, math.sqrt(largest / least * node.step_size * mu) / 2)
        self.eta = node.step_size / (4 * self.tau)
        self.theta = 1 / (self.eta * largest)
        self.f, self.y = self.x.copy(), 0 * self.x

    def step(self, node: Peer) -> None:
        x, tau, eta, mu = self.x, self.tau, self.eta, self.mu
        z = tau * x + (1 - tau) * self.f
        descent = x - eta * (node.gradient(z) - mu * z)
        ahead = (descent - eta * self.y) / (1 + eta * mu)
        self.y += self.theta * (ahead - node.mix(ahead))
        self.x = (descent - eta * self.y) / (1 + eta * mu)
        self.f = z + 2 * tau / (2 - tau) * (self.x - x)
