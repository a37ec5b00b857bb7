"""What the loop needs from a rank, whichever method it runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from ...arrays import Array
from ...network.links import Links
from ...parallel.group import Group
from ...problems.steps import NodeProblem
from ..records import Observation, Plan, Reading

SPARE_BYTES = 2**30  # the most that a rank spends on remembering earlier steps and rounds
ROUNDING = 1e-14  # a residual in u that is this small beside the root of the first objective


@dataclass
class Counts:
    iterations: int = 0
    rounds: int = 0
    steps_into_round: int = 0
    silent_rounds: int = 0  # turns in which the method sent nothing, and so made no round
    row_gradients: int = 0
    solve_seconds: float = 0.0
    communicate_seconds: float = 0.0


class Node(ABC):
    """It measures, and does as it is told. Its methods are collective."""

    plan: Plan
    message_bytes: int  # to one neighbour, in one round
    is_accelerated = False
    observation_cost = 0.0  # in rounds, beyond what a check costs anyway

    def __init__(self, group: Group, links: Links, problem: NodeProblem) -> None:
        self.group, self.links, self.problem, self.counts = group, links, problem, Counts()

    @property
    def round_bytes(self) -> int:
        """Over all ranks, on average: for steering, since only the ledger counts."""
        return round(self.links.network.layout.messages * self.links.survival * self.message_bytes)

    @property
    def gossip_so_far(self) -> int:
        """Over all ranks, reckoned from this one's for a progress line."""
        network, own = self.links.network, self.group.ledger.sent["gossip"]
        if network.layout is not network.graph or not network.adjacent:
            return self.counts.rounds * self.round_bytes
        return own * 2 * network.layout.edges // len(network.adjacent)

    @property
    @abstractmethod
    def point(self) -> Array:
        """This node's own iterate."""

    def settings(self) -> dict[str, Any]:
        """The values of what ``--set`` can set in the method and its compressor."""
        return {}

    @abstractmethod
    def start(self, plan: Plan) -> None:
        """Afresh: from the plan's ``restart``, with the corrections it would have if optimal."""

    @abstractmethod
    def follow(self, plan: Plan) -> None:
        """Go on under a revised plan."""

    @abstractmethod
    def advance(self, until_iteration: int, until_round: int) -> None:
        """Iterate until either count is reached."""

    @abstractmethod
    def observe(self) -> Observation: ...

    @abstractmethod
    def heading(self) -> tuple[Array, Array]:
        """The point whose curvature matters to this node, and the way that it is moving."""

    @abstractmethod
    def measure(self, riders: list[float]) -> Reading:
        """Its one reduction adds up the ``riders`` too."""

    @abstractmethod
    def rounds_to_check(self, rounds_left: float) -> int: ...

    def extrapolate(self, gram: Array) -> None:
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        pass

    def _reading(self, pooled: Array, **figures: Any) -> Reading:
        done = self.counts.iterations, self.counts.rounds, self.round_bytes
        return Reading(*done, float(pooled[0]), pooled[1:].tolist(), **figures)
