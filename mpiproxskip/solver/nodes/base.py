"""What the loop needs from a rank, whichever method it runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ...network.links import Links
from ...parallel.group import Group
from ..observation import Observation
from ..state import State, nest, of_record, part, to_record

SPARE_BYTES = 2**30  # the most that a rank spends on remembering earlier steps and rounds


@dataclass
class Counts:
    iterations: int = 0
    rounds: int = 0
    steps_into_round: int = 0
    row_gradients: int = 0
    solve_seconds: float = 0.0
    communicate_seconds: float = 0.0
    sent_bytes: int = 0  # by this rank, where the links vary


class Node(ABC):
    def __init__(self, group: Group, links: Links) -> None:
        self.group, self.links, self.network, self.counts = group, links, links.network, Counts()

    @abstractmethod
    def advance(self, until_iteration: int, until_round: int) -> None:
        """Iterate until either count is reached."""

    @abstractmethod
    def observe(self) -> Observation:
        """Collective."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    @abstractmethod
    def message_bytes(self) -> int:
        """To one neighbour, in one round."""

    @property
    def round_bytes(self) -> int:
        """Over all ranks; on average, where the links vary."""
        return round(self.network.layout.messages * self.links.survival * self.message_bytes)

    @property
    def gossip_bytes(self) -> int:
        """The same so far."""
        return self.counts.rounds * self.round_bytes

    @property
    def own_bytes(self) -> int:
        regular = self.counts.rounds * self.network.messages * self.message_bytes
        return self.counts.sent_bytes if self.links.vary else regular

    @abstractmethod
    def arrays(self) -> State:
        """Those that a checkpoint saves, and restores in place."""

    def state(self) -> State:
        return self.arrays() | nest(counts=of_record(self.counts))

    def restore(self, state: State) -> None:
        for name, array in self.arrays().items():
            array[...] = state[name]
        self.counts = to_record(Counts, part(state, "counts"))
