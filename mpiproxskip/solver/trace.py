"""The trace: a row for each observation, or as often as the user asks. It changes no iterate."""

import math

import numpy as np

from ..arrays import Array, norm
from .nodes.base import Node
from .records import Observation

NEVER = 2**62
COUNTS = ("iteration", "rounds", "bytes_sent")
ERRORS = ("objective", "grad_norm_sq", "consensus_error", "relative_error")
COSTS = ("exchanges", "collectives", "overhead")  # without what watching the run has cost


class Trace:
    """Its rows hold this rank's own bytes and seconds."""

    kept = ("rows", "next_record")

    def __init__(self, node: Node, every: int | None) -> None:
        self._node, self._every = node, every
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
        error, counts, ledger = math.nan, self._node.counts, self._node.group.ledger
        if self.reference is not None:
            size = norm(self.reference) or 1.0
            error = norm(self._node.problem.in_data_units(seen.x) - self.reference) / size
        done = [seen.iteration, counts.rounds, ledger.sent["gossip"], counts.solve_seconds]
        errors = [seen.objective, np.square(seen.residual_norm), seen.consensus_error, error]
        collectives = sum(ledger.collectives[account] for account in ("gossip", "monitor", "setup"))
        overhead = ledger.sent["setup"] + ledger.sent["monitor"]
        return [*done, *errors, ledger.exchanges, collectives, overhead]

    def columns(self) -> dict[str, Array]:
        columns = zip((*COUNTS, "seconds", *ERRORS, *COSTS), np.array(self.rows).T, strict=True)
        return {name: c.astype(np.int64) if name in COUNTS + COSTS else c for name, c in columns}
