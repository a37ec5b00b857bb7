"""What both kinds of check share: they certify only when a cheap guess says that it is time."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..nodes.base import Node
from ..observation import Observation
from ..result import Ending
from ..state import State, nest, of_record, part, to_record
from ..stopping.advice import ITERATIONS
from ..stopping.criteria import Baseline, Criterion
from ..stopping.patience import Patience
from ..trace import Trace
from ..tuning.base import Tuner

MOST_CALIBRATION = 1e4


@dataclass
class Outlook:
    due: int = 0  # the round of the next check
    error: float = math.inf  # guessed, on the scale of tol
    calibration: float = 1.0  # by how much the guess was too low


class Checks(ABC):
    """All methods are collective."""

    def __init__(
        self, node: Node, tuner: Tuner, criterion: Criterion, trace: Trace, limit: int
    ) -> None:
        self.node, self.tuner, self.criterion, self.trace = node, tuner, criterion, trace
        self.outlook = Outlook()
        self._patience = Patience.on_graph(node.links.gap)
        self._horizon = max(limit, ITERATIONS)

    @abstractmethod
    def carry_out(self) -> Ending | None: ...

    def postpone(self, rounds: int) -> None:
        """Count from this round on, as if the run began there."""
        self.outlook.due += rounds
        self._patience.span_ends += rounds

    def at_limit(self, seen: Observation) -> Ending:
        """The last word, when the iterations have run out."""
        criterion = self.criterion
        if criterion.blew_up(seen, self.tuner.options.noisy):
            return Ending("diverged")
        worthwhile = criterion.tol and self._last_guess(seen) <= criterion.tol
        ending = criterion.verify(seen, self.tuner.variables).ending if worthwhile else None
        return ending or Ending("max_iterations")

    @abstractmethod
    def _last_guess(self, seen: Observation) -> float: ...

    def _verify(self, guess: float) -> Ending | None:
        """If the run must go on, trust the guess less from now on."""
        ending, error = self.criterion.verify(self.trace.observe(), self.tuner.variables)
        self.outlook.error = min(error, 1e3 * self.criterion.tol)
        if guess:
            self.outlook.calibration = min(self.outlook.error / guess, MOST_CALIBRATION)
        return ending

    def _has_stalled(self) -> bool:
        counts, tol = self.node.counts, self.criterion.tol
        stalled = self._patience.close_span(counts.iterations, counts.rounds, tol, self._horizon)
        return bool(self.node.group.agree(stalled)[0])

    def state(self) -> State:
        records = {
            "outlook": self.outlook,
            "patience": self._patience,
            "first": self.criterion.first,
        }
        return nest(**{name: of_record(record) for name, record in records.items()})

    def restore(self, state: State) -> None:
        self.outlook = to_record(Outlook, part(state, "outlook"))
        self._patience = to_record(Patience, part(state, "patience"))
        self.criterion.first = to_record(Baseline, part(state, "first"))
