"""EXTRA (Shi, Ling, Wu and Yin, 2015): x⁺ = (I + W)x − W̃x⁻ − α(g − g⁻), with W̃ = (I + W)/2.

Summed over the iterations, that is DGD with a correction. With an L1 term it is PG-EXTRA.
"""

from .base import AIDS, Method
from .dgd import DGD
from .peer import Peer


class EXTRA(Method):
    name = "extra"
    allows = AIDS
    safe_step = staticmethod(DGD.safe_step)

    def step(self, node: Peer) -> None:
        x, mixed, alpha = self.x, node.mix(self.x), node.step_size
        self.x = node.prox(mixed - alpha * node.gradient(x) - self.correction, alpha)
        self.correction += (x - mixed) / 2
