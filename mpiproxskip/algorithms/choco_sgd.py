"""CHOCO-SGD (Koloskova, Stich and Jaggi, 2019).

Each node keeps a public copy x̂ of itself and of its neighbours. x −= αg; it sends q = C(x − x̂),
which all holders add to that copy; and x += γ(Wx̂ − x̂).
"""

import numpy as np

from ..errors import require
from ..options import MethodOptions
from .base import Method
from .peer import Peer


class ChocoSGD(Method):
    name = "choco-sgd"
    exact = False
    gamma: float = 0.0  # if 0, δ/(2 − δ), where a share δ gets through C

    @classmethod
    def objection(cls, options: MethodOptions, links_change: bool) -> str | None:
        if not links_change:
            return None
        return (
            "choco-sgd's copies would miss their updates over a link that is down. Leave out "
            "--link-loss, and use another --topology than one-peer."
        )

    def _check(self) -> None:
        wanted = "gamma of choco-sgd must be between 0 and 1"
        require(0 <= self.gamma <= 1, f"{wanted}, not {self.gamma}.")

    def start(self, node: Peer) -> None:
        self.copies = {rank: np.zeros_like(self.x) for rank in node.weights}
        share = node.gossip.coder.trial(len(self.x))[0]
        require(
            share > 0,
            f"--compress {node.gossip.compress} can err by more than the vector's own size, so "
            "choco-sgd's copies would never settle. Give it more bits, or use sign.",
        )
        self.gamma = self.gamma or float(f"{share / (2 - share):.2g}")

    def step(self, node: Peer) -> None:
        x, own = self.x - node.step_size * node.gradient(self.x), self.copies[node.rank]
        for rank, change in node.exchange(x - own).items():
            self.copies[rank] += change
        pull = sum(weight * (self.copies[rank] - own) for rank, weight in node.weights.items())
        self.x = x + self.gamma * pull
