"""Local decentralized SGD: K times x −= αg. Then x = Wx."""

from ..network.spectrum import Spectrum
from .base import PRECONDITIONING, RESTARTS, Method
from .peer import Peer


class LocalDSGD(Method):
    name = "local-dsgd"
    allows = (PRECONDITIONING, RESTARTS)
    exact = random_rounds = False

    def start(self, node: Peer) -> None:
        self.correction[:] = 0

    def round(self, node: Peer) -> None:
        self.x = node.mix(self.x)

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        return 1 / local_steps  # the drift grows with Kα
