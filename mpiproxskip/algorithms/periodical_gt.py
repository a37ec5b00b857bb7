"""Periodical GT: x = M(x − αy) and y = My + G⁺ − G, with M = W on every K-th step, else I."""

from .base import AIDS, TrackingMethod
from .peer import Peer


class PeriodicalGT(TrackingMethod):
    name = "periodical-gt"
    allows = AIDS

    def round(self, node: Peer) -> None:
        last_step = node.step_size * node.steps.gradient
        self.x, tracker = node.mix([self.x, self.correction + last_step])  # αy
        self.correction = tracker - last_step
