"""The trace: a row for each observation, or as often as the user asks. It changes no iterate."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, norm
from ..parallel.group import Group
from ..problems.steps import Problem
from .nodes.base import Node
from .observation import Observation
from .state import State, of_record, to_record

NEVER = 2**62
COLUMNS = (
    "iteration",
    "rounds",
    "bytes_sent",
    "seconds",
    "objective",
    "grad_norm_sq",
    "consensus_error",
    "relative_error",
)


@dataclass
class Bookmarks:
    next_record: int = 0  # iteration
    watching_bytes: int = 0  # of records and polls, which the run itself could do without


class Trace:
    """Rows hold what this rank alone can count, until ``collect`` combines the ranks'."""

    def __init__(self, group: Group, problem: Problem, node: Node, every: int | None) -> None:
        self._group, self._problem, self._node, self._every = group, problem, node, every
        self.reference: Array | None = None  # the optimum
        self.growth: float | None = None  # record whenever the iteration has grown by this fraction
        self.rows: list[list[float]] = []
        self.marks = Bookmarks()
        self.latest: Observation | None = None

    def observe(self, record: bool = False) -> Observation:
        """The nodes as they are now. Collective, unless they have been seen in this iteration."""
        seen = self._look()
        if record or not self._every:
            self._add(seen)
        return seen

    def _look(self) -> Observation:
        if self.latest is None or self.latest.iteration != self._node.counts.iterations:
            self.latest = self._node.observe()
        return self.latest

    def record_if_due(self) -> None:
        iteration, every = self._node.counts.iterations, self._every
        if iteration < self.marks.next_record:
            return
        with self.watching():
            seen = self._look()
        self._add(seen)
        if every:
            self.marks.next_record = (iteration // every + 1) * every
        else:
            self.marks.next_record = (
                int(iteration * (1 + self.growth)) + 1 if self.growth else NEVER
            )

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Leave what is sent meanwhile out of ``overhead``."""
        before = self._group.sent["monitor"]
        yield
        self.marks.watching_bytes += self._group.sent["monitor"] - before

    def _add(self, seen: Observation) -> None:
        if self.rows and self.rows[-1][0] == seen.iteration:
            return
        error, node, sent = math.nan, self._node, self._group.sent
        if self.reference is not None:
            size = norm(self.reference) or 1.0
            error = norm(self._problem.in_data_units(seen.x) - self.reference) / size
        gossip = node.own_bytes if node.links.vary else node.gossip_bytes
        counters = [seen.iteration, seen.rounds, gossip, node.counts.solve_seconds]
        errors = [seen.objective, np.square(seen.residual_norm), seen.consensus_error, error]
        overhead = sent["setup"] + sent["monitor"] - self.marks.watching_bytes
        self.rows.append([*counters, *errors, overhead])

    def collect(self) -> dict[str, Array]:
        """Collective."""
        columns = dict(zip(COLUMNS, np.array(self.rows).T, strict=False))
        columns["seconds"] = self._group.max(columns["seconds"])
        if self._node.links.vary:
            columns["bytes_sent"] = self._group.sum(columns["bytes_sent"])
        for name in COLUMNS[:3]:
            columns[name] = columns[name].astype(np.int64)
        if self.reference is None:
            del columns["relative_error"]
        return columns

    def overhead(self) -> Array:
        """Set-up and monitoring bytes up to each row, but for records' and polls'. Collective."""
        return self._group.sum([int(row[-1]) for row in self.rows])

    def state(self) -> State:
        return of_record(self.marks) | {"rows": np.array(self.rows)}

    def restore(self, state: State) -> None:
        self.rows = state.pop("rows").tolist()
        self.marks = to_record(Bookmarks, state)
