"""Decentralized gradient descent (Nedić and Ozdaglar, 2009): x⁺ = Wx − αg."""

from ..network.spectrum import Spectrum
from .base import Method
from .peer import Peer


class DGD(Method):
    name = "dgd"
    exact = False

    def step(self, node: Peer) -> None:
        alpha = node.step_size
        self.x = node.prox(node.mix(self.x) - alpha * node.gradient(self.x), alpha)

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        return (1 + spectrum.smallest) / 2  # half of what is stable
