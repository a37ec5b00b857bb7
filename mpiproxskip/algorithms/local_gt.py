"""Local GT: x = M(x − αy) and y = M(y + G⁺ − G), with M = W on every K-th step, else I."""

from .base import AIDS, TrackingMethod
from .peer import Peer


class LocalGT(TrackingMethod):
    name = "local-gt"
    allows = AIDS

    def round(self, node: Peer) -> None:
        self.x = node.mix(self.x)  # a message of its own, since G⁺ is taken at the mixed x
        next_step = node.step_size * node.steps.look_ahead(self.x)
        self.correction = node.mix(self.correction + next_step) - next_step
