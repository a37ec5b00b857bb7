"""NIDS (Li, Shi and Yan, 2019): x¹ = x⁰ − αg⁰, then x⁺ = W̃(2x − x⁻ − α(g − g⁻)).

With y = x⁻ − αg⁻ − x and no L1 term, that is ProxSkip at p = 1 and χ = 1, less its first
round.
"""

from .base import AIDS, Method
from .peer import Peer


class NIDS(Method):
    name = "nids"
    allows = AIDS

    def start(self, node: Peer) -> None:
        self.is_first, self.shrunk = True, 0 * self.x  # what the last prox did

    def step(self, node: Peer) -> None:
        z = self.x - node.step_size * node.gradient(self.x) - self.correction
        sent = z + self.shrunk
        move = 0 * z if self.is_first else (sent - node.mix(sent)) / 2
        self.correction += move
        self.x, self.is_first = node.prox(z - move, node.step_size), False
        self.shrunk = self.x - (z - move)
