"""Local decentralized SGD: K times x −= αg. Then x = Wx."""

from ..network.channels import Gossip
from ..network.spectrum import Spectrum
from .base import Method


class LocalDSGD(Method):
    name = "local-dsgd"
    exact = False

    def prepare(self, gossip: Gossip) -> None:
        self.correction[:] = 0
        self.channel = gossip.exact(self.x)

    def communicate(self) -> None:
        self.channel.mix()

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        return 1 / local_steps  # the drift grows with Kα
