"""K-GT: from x₀, K times x −= α(g + c). Then u = (x₀ − x)/(Kα), c += Wu − u and x = Wx."""

from .base import AIDS, TrackingMethod
from .peer import Peer


class KGT(TrackingMethod):
    name = "k-gt"
    allows = AIDS

    def start(self, node: Peer) -> None:
        self.origin = self.x.copy()

    def round(self, node: Peer) -> None:
        mean_step = node.comm_prob * (self.origin - self.x)  # αu
        self.x, mixed = node.mix([self.x, mean_step])
        self.correction += mixed - mean_step
        self.origin[:] = self.x
