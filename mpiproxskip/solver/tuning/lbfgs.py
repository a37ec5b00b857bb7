"""L-BFGS finds its own steps, so all there is to choose is the change of variables."""

from typing import Any

from ...errors import require
from ...options import MethodOptions, flag
from ...problems.variables import Variables
from ..nodes.all_reduce import AllReduceNode
from ..observation import Observation, Pulse
from ..state import State
from .base import Tuner
from .preconditioner import Preconditioner

GOSSIP_OPTIONS = ("comm_prob", "local_steps", "step_size", "step_scale", "chi", "link_loss")
INEXACT_OPTIONS = ("compress", "senders", "cohort", "batch_size", "noise_variance")


class LBFGSTuner(Tuner):
    node: AllReduceNode

    def __init__(
        self, node: AllReduceNode, options: MethodOptions, warm: Observation | None
    ) -> None:
        self.node, self.options = node, options
        for name in (*GOSSIP_OPTIONS, *INEXACT_OPTIONS):
            require(
                getattr(options, name) == getattr(MethodOptions, name),
                f"lbfgs all-reduces exact gradients and finds its own steps. Leave out "
                f"{flag(name)}, or use --algorithm proxskip.",
            )
        self._preconditioner = Preconditioner(node, node.problem, options, warm)
        node.start(self.variables, node.problem.start)

    @property
    def variables(self) -> Variables:
        return self._preconditioner.variables

    def restart(self, seen: Observation) -> None:
        self.node.start(self.variables, seen.x)

    def revise(self, pulse: Pulse, rounds_left: float) -> None:
        node, old = self.node, self.variables
        if self._preconditioner.is_due(point := node.point, node.movement, rounds_left):
            self._preconditioner.follow(point)
            node.change_variables(old, self.variables)

    def describe(self) -> dict[str, Any]:
        fixed = {"comm_prob": 1.0, "compress": "none", "accelerate": "none"}
        unused = dict.fromkeys(("step_size", "local_steps", "chi", "smoothness"))
        own = {"algorithm": "lbfgs", "seed": self.options.seed}
        return own | fixed | unused | self._preconditioner.describe()

    def state(self) -> State:
        return self._preconditioner.state()

    def restore(self, state: State) -> None:
        self._preconditioner.restore(state)
        self.node.start(self.variables, self.node.problem.start)
