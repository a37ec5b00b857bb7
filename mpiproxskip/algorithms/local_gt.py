"""Local GT: x = M(x − αy) and y = M(y + G⁺ − G), with M = W on every K-th step, else I."""

from ..network.channels import Gossip
from .base import TrackingMethod


class LocalGT(TrackingMethod):
    name = "local-gt"
    acceleration = "extrapolation"
    vectors = 2

    def prepare(self, gossip: Gossip) -> None:
        self.tracker = self.message[1]  # αy
        # Two messages: G⁺ is taken at the mixed x.
        self.x_channel = gossip.exact(self.x)
        self.tracker_channel = gossip.exact(self.tracker)

    def communicate(self) -> None:
        self.x_channel.mix()
        next_step = self.rates.step_size * self.steps.look_ahead()
        self.tracker[:] = self.correction + next_step
        self.tracker_channel.mix()
        self.correction[:] = self.tracker - next_step
