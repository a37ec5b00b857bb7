"""The trace: a row for each observation, or as often as the user asks. It changes no iterate."""

import math

import numpy as np

from ..arrays import Array, norm
from ..parallel.clock import Clock
from .nodes.base import Node
from .records import Observation

NEVER = 2**62
COLUMNS = (
    *("iteration", "rounds", "bytes_sent", "seconds"),
    *("objective", "grad_norm_sq", "consensus_error", "relative_error", "relative_error_at_nodes"),
    *("exchanges", "collectives", "total_bytes", "gradients"),  # less what watching has cost
    "modelled_seconds",
)
WHOLE = ("iteration", "rounds", "bytes_sent", "exchanges", "collectives", "total_bytes")


class Trace:
    """Its rows hold this rank's own bytes, seconds, row gradients and error."""

    kept = ("rows", "next_record")

    def __init__(self, node: Node, every: int | None, clock: Clock) -> None:
        self._node, self._every, self._clock = node, every, clock
        self.reference: Array | None = None  # the optimum
        self.growth: float | None = None  # record whenever the iteration has grown by this fraction
        self.rows: list[list[float]] = []
        self.next_record = 0  # iteration
        self.latest: Observation | None = None

    def observe(self, record: bool = False) -> Observation:
        """The nodes as they are now. Collective."""
        seen = self.latest = self._node.observe()
        if (record or not self._every) and not (self.rows and self.rows[-1][0] == seen.iteration):
            self.rows.append(self._row(seen))
        return seen

    def record_if_due(self) -> None:
        iteration, every, growth = self._node.counts.iterations, self._every, self.growth
        if iteration < self.next_record:
            return
        with self._node.group.charging("watch"):
            self.observe(record=True)
        grown = int(iteration * (1 + growth)) + 1 if growth else NEVER
        self.next_record = (iteration // every + 1) * every if every else grown

    def _row(self, seen: Observation) -> list[float]:
        node, counts, ledger = self._node, self._node.counts, self._node.group.ledger
        done = [seen.iteration, counts.rounds, ledger.sent["gossip"], counts.solve_seconds]
        errors = [seen.objective, np.square(seen.residual_norm), seen.consensus_error]
        if self.reference is None:
            errors += [math.nan, math.nan]
        else:
            points = map(node.problem.in_data_units, (seen.x, node.problem.canonical(node.point)))
            errors += [norm(x - self.reference) / (norm(self.reference) or 1.0) for x in points]
        accounts = ("gossip", "monitor", "setup")
        totals = [sum(each[a] for a in accounts) for each in (ledger.collectives, ledger.sent)]
        return [*done, *errors, ledger.exchanges, *totals, counts.row_gradients, self._clock.read()]

    def columns(self) -> dict[str, Array]:
        return dict(zip(COLUMNS, np.array(self.rows).T, strict=True))
