"""The loop: iterate, pause at monitoring points, and say how it ended.

There are three kinds of monitoring point. Checks steer the run, and follow a schedule of their own.
Records fill the trace and polls listen for interruptions; neither changes a bit of the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..problems.steps import Problem
from .accounts import settle_accounts
from .checks.base import Checks
from .interrupts import Supervisor
from .observation import Observation
from .result import Ending, Result
from .state import State, nest, part
from .stopping.advice import explain


class Progress(NamedTuple):
    iteration: int
    rounds: int
    gossip_bytes: int
    latest: Observation | None
    error: float  # a guess, on the scale of tol


@dataclass(frozen=True)
class Onlookers:
    """Ways of following a run that leave its iterates alone."""

    reference: Array | None = None  # the optimum, for the trace's relative error
    record_growth: float | None = None  # record whenever the iteration has grown by this fraction
    supervisor: Supervisor | None = None
    report: Callable[[Progress], None] | None = None


class Solver:
    """``solve`` and ``restore`` are collective."""

    def __init__(self, problem: Problem, checks: Checks, limit: int, setup_seconds: float) -> None:
        self.problem, self.checks, self.limit = problem, checks, limit
        self.node, self.tuner, self.trace = checks.node, checks.tuner, checks.trace
        self.group, self.setup_seconds = checks.node.group, setup_seconds
        self._monitor_seconds = 0.0  # before this process

    def solve(self, onlookers: Onlookers | None = None) -> Result:
        onlookers = onlookers or Onlookers()
        self.trace.reference, self.trace.growth = onlookers.reference, onlookers.record_growth
        self.group.barrier()  # compiling and loading end at different times
        with self.group.charging("monitor"), np.errstate(all="ignore"):
            self._began = perf_counter() - self.node.counts.solve_seconds - self._monitor_seconds
            ending = self._iterate(onlookers.supervisor, onlookers.report)
            self.last_state = self.state()  # concluding is no part of a longer run
            result = self._conclude(ending)
        self.node.close()
        return result

    def _iterate(
        self, supervisor: Supervisor | None, report: Callable[[Progress], None] | None
    ) -> Ending | None:
        node, checks, trace = self.node, self.checks, self.trace
        while True:
            counts = node.counts
            if counts.rounds >= checks.outlook.due and (ending := checks.carry_out()):
                return ending
            trace.record_if_due()
            if counts.iterations >= self.limit:
                return None
            pause = min(self.limit, trace.marks.next_record)
            if supervisor:
                with trace.watching():
                    if supervisor.must_stop(counts.iterations, self.tuner.comm_prob, self.state):
                        return Ending("interrupted")
                pause = min(pause, supervisor.next_poll)
            if report:
                done = counts.iterations, counts.rounds, node.gossip_bytes
                report(Progress(*done, trace.latest, checks.outlook.error))
            node.advance(pause, checks.outlook.due)

    def _conclude(self, ending: Ending | None) -> Result:
        node, criterion, seen = self.node, self.checks.criterion, self.trace.observe(record=True)
        ending = ending or self.checks.at_limit(seen)
        fell_short = criterion.tol and ending in (Ending("max_iterations"), Ending("stalled"))
        shortfall = criterion.shortfall(seen, self.tuner.variables) if fell_short else ""
        worse = seen.objective > criterion.first.objective
        trace = self.trace.collect()
        gossip, monitoring = int(trace["bytes_sent"][-1]), self._seconds_monitoring()
        sent, seconds, ranks = settle_accounts(node, self.problem, gossip, monitoring)
        return Result(
            x=self.problem.in_data_units(seen.x).astype(self.problem.start.dtype),
            status=ending.status,
            message=explain(ending, self.tuner, criterion.tol, shortfall, worse),
            iterations=node.counts.iterations,
            rounds=node.counts.rounds,
            objective=seen.objective,
            bytes=sent,
            seconds=seconds,
            parameters=self.tuner.describe()
            | {"tol": criterion.tol, "iteration_limit": self.limit},
            network=node.network.layout.describe(),
            trace=trace,
            ranks=ranks,
        )

    def _seconds_monitoring(self) -> float:
        return perf_counter() - self._began - self.node.counts.solve_seconds

    def state(self) -> State:
        """This rank's part of a checkpoint."""
        return nest(
            node=self.node.state(),
            tuner=self.tuner.state(),
            checks=self.checks.state(),
            trace=self.trace.state(),
            sent={account: np.asarray(sent) for account, sent in self.group.sent.items()},
        ) | {"monitor_seconds": np.asarray(self._seconds_monitoring())}

    def restore(self, state: State) -> None:
        self.tuner.restore(part(state, "tuner"))
        self.node.restore(part(state, "node"))
        self.checks.restore(part(state, "checks"))
        self.restore_accounts(state)

    def restore_accounts(self, state: State) -> None:
        self.trace.restore(part(state, "trace"))
        self._monitor_seconds = float(state["monitor_seconds"])
        for account, sent in part(state, "sent").items():
            self.group.sent[account] += int(sent)  # loading and set-up were really sent again
