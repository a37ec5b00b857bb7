"""Periodical GT: x = M(x − αy) and y = My + G⁺ − G, with M = W on every K-th step, else I."""

from ..network.channels import Gossip
from .base import TrackingMethod


class PeriodicalGT(TrackingMethod):
    name = "periodical-gt"
    acceleration = "extrapolation"
    vectors = 2

    def prepare(self, gossip: Gossip) -> None:
        self.tracker = self.message[1]  # αy
        self.channel = gossip.exact(self.message.reshape(-1))

    def communicate(self) -> None:
        last_step = self.rates.step_size * self.steps.gradient
        self.tracker[:] = self.correction + last_step
        self.channel.mix()
        self.correction[:] = self.tracker - last_step
