"""The loop: iterate, stop at monitoring points, and say how it ended.

There are three kinds of monitoring point. Checks steer the run, and follow a schedule of their own.
Records fill the trace and polls listen for interruptions; neither changes a bit of the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..network.network import Network
from ..options import MethodOptions, StopOptions
from ..parallel.group import Group
from ..problems.function import FunctionProblem
from ..problems.linear import LinearProblem
from .accounts import settle_accounts
from .advice import explain, iteration_limit
from .automatic import LinearTuner
from .interrupts import Supervisor
from .monitor import Observation, Trace, curvature_met, observe
from .node import Node
from .result import Result, Status
from .state import State, nest, of_record, part, to_record
from .stopping import Spacing, Verdicts, judge_for, rounds_to_reach
from .tuning import FunctionTuner, Tuner


class Progress(NamedTuple):
    iteration: int
    rounds: int
    gossip_bytes: int
    objective: float  # at the last check
    error: float  # estimated at the last check, on the scale of tol


@dataclass(frozen=True)
class Watch:
    """Ways of following a run that leave its iterates alone."""

    reference: Array | None = None  # the optimum, for the trace's relative error
    record_growth: float | None = None  # record whenever the iteration has grown by this fraction
    supervisor: Supervisor | None = None
    report: Callable[[Progress], None] | None = None


@dataclass
class Schedule:
    next_check: int = 0  # round
    next_record: int = 0  # iteration
    curvature: float = math.nan  # the μ met so far, in u
    watching_bytes: int = 0  # of records and polls
    monitor_seconds: float = 0.0


class Run:
    """Building one, ``restore`` and ``solve`` are collective."""

    def __init__(
        self,
        group: Group,
        network: Network,
        problem: LinearProblem | FunctionProblem,
        options: MethodOptions,
        stop: StopOptions,
    ) -> None:
        self.group, self.network, self.problem, self.stop = group, network, problem, stop
        layout = network.layout
        self.tuner: Tuner
        began = perf_counter()
        with np.errstate(all="ignore"):
            if isinstance(problem, LinearProblem):
                self.tuner = LinearTuner(group, layout, options, problem)
            else:
                self.tuner = FunctionTuner(group, layout, options, problem)
        self.setup_seconds = perf_counter() - began
        self.limit = iteration_limit(stop, self.tuner)
        self.node = Node(network, self.tuner.method, options.compress, self.tuner.seed)
        self._judge = judge_for(group, problem, stop.tol, options.noisy)
        check_in_rounds = 4 * (group.size - 1) / max(layout.messages, 1)
        self._spacing = Spacing.of(check_in_rounds, options)
        self._schedule = Schedule()
        self._last: Observation | None = None
        self._restored_rows: list[list[float]] = []
        self._begin(problem.start, np.zeros_like(problem.start))

    @property
    def round_bytes(self) -> int:
        return self.network.layout.messages * self.node.message_bytes

    def _begin(self, u: Array, correction: Array) -> None:
        tuner = self.tuner
        self.node.begin(u, correction, tuner.local_steps(), tuner.rates, tuner.phase_seed)

    def _restart(self, seen: Observation) -> None:
        """Go on from a mean iterate, with the corrections it would have if it were optimal."""
        variables, step_size = self.tuner.variables, self.tuner.rates.step_size
        u = variables.from_point(seen.x)
        # A step begins with the L1 prox of the one before: give it back what it will take.
        u += step_size * variables.pull_back(seen.residual - seen.gradient)
        with self.group.charging("setup"):
            self.group.copy_from_root(u)
        self._begin(u, step_size * variables.pull_back(seen.gradient - seen.own_gradient))

    def solve(self, watch: Watch | None = None) -> Result:
        watch = watch or Watch()
        self.trace = Trace(watch.reference)
        self.trace.rows = self._restored_rows
        self.group.barrier()  # compiling and loading end at different times
        with self.group.charging("monitor"), np.errstate(over="ignore", invalid="ignore"):
            earlier = self.node.counts.solve_seconds + self._schedule.monitor_seconds
            self._began = perf_counter() - earlier
            status, seen = self._iterate(watch)
            self.last_state = self.state()  # concluding is no part of a longer run
            result = self._conclude(status, seen)
        self.node.close()
        return result

    def _iterate(self, watch: Watch) -> tuple[Status, Observation | None]:
        schedule, supervisor = self._schedule, watch.supervisor
        while True:
            counts = self.node.counts
            status, seen = self._monitor(watch)
            if status or counts.iterations >= self.limit:
                return status or "max_iterations", seen
            before = self.group.sent["monitor"]
            if supervisor and supervisor.must_stop(
                counts.iterations, self.tuner.rates.comm_prob, self.state
            ):
                return "interrupted", seen
            schedule.watching_bytes += self.group.sent["monitor"] - before
            if watch.report and self._last:
                sent, error = counts.rounds * self.round_bytes, self._judge.past.error
                watch.report(
                    Progress(counts.iterations, counts.rounds, sent, self._last.objective, error)
                )
            poll = supervisor.next_poll if supervisor else self.limit
            self.node.advance(min(self.limit, schedule.next_record, poll), schedule.next_check)

    def _observe(self) -> Observation:
        counts, own = self.node.counts, self.tuner.variables.to_point(self.node.u)
        return observe(self.group, self.problem, own, counts.iterations, counts.rounds)

    def _record(self, seen: Observation) -> None:
        sent = self.group.sent
        overhead = sent["setup"] + sent["monitor"] - self._schedule.watching_bytes
        self.trace.add(seen, self.node.counts, self.round_bytes, overhead)

    def _monitor(self, watch: Watch) -> tuple[Status | None, Observation | None]:
        """Check and record, if either is due."""
        schedule, counts, every = self._schedule, self.node.counts, self.stop.record_every
        checks = counts.rounds >= schedule.next_check
        records = counts.iterations >= schedule.next_record
        if not (checks or records):
            return None, None
        before = self.group.sent["monitor"]
        seen = self._observe()
        if self._last is None:
            self._judge.begin(seen)
        blew_up = self._judge.blew_up(seen)
        if not checks:
            schedule.watching_bytes += self.group.sent["monitor"] - before
        if records or not every:
            self._record(seen)
        if every:
            schedule.next_record = (counts.iterations // every + 1) * every
        elif records:
            growth = watch.record_growth
            schedule.next_record = int(counts.iterations * (1 + growth)) + 1 if growth else 2**62
        if blew_up:
            return "diverged", seen
        return self._check(seen) if checks else None, seen

    def _check(self, seen: Observation) -> Status | None:
        schedule, tuner, judge = self._schedule, self.tuner, self._judge
        last, earlier_error = self._last or seen, judge.past.error
        (met,) = self.group.agree(curvature_met(last, seen, tuner.variables))
        if met > 0 or self._last is None:
            schedule.curvature = met if met > 0 else 1 / tuner.rates.step_size
        if judge.stays_worse(seen) and tuner.oversteps:
            return "diverged"
        if self.stop.tol and judge.converged(seen, tuner.variables, schedule.curvature):
            return "converged"
        start = tuner.revise(last, seen, schedule.curvature) if self._last else None
        if start:
            self._restart(start)
        self._last = replace(start or seen, rounds=seen.rounds)
        to_tol = rounds_to_reach(
            self.stop.tol, earlier_error, judge.past.error, seen.rounds - last.rounds
        )
        since = seen.rounds - tuner.phase.refreshed_at
        schedule.next_check = seen.rounds + self._spacing.rounds_to_next(since, to_tol)
        return None

    def _conclude(self, status: Status, seen: Observation | None) -> Result:
        judge, variables, counts = self._judge, self.tuner.variables, self.node.counts
        seen = seen or self._observe()
        self._record(seen)
        shortfall = ""
        astray = status == "max_iterations" and judge.is_worse(seen) and self.tuner.oversteps
        if judge.blew_up(seen) or astray:
            status = "diverged"
        elif status == "max_iterations" and self.stop.tol:
            if judge.converged(seen, variables, self._schedule.curvature):
                status = "converged"
            else:
                shortfall = judge.shortfall(seen, variables)
        worse = seen.objective > judge.past.first_objective
        trace, layout = self.trace.collect(self.group), self.network.layout
        own: dict[str, Any] = {
            "neighbours": self.network.neighbours,
            "gossip_bytes": counts.rounds * self.network.messages * self.node.message_bytes,
            "row_gradients": counts.row_gradients,
            "rows": self.problem.rows if isinstance(self.problem, LinearProblem) else None,
        }
        sent, seconds, ranks = settle_accounts(self.group, counts, self._monitor_seconds(), own)
        return Result(
            x=seen.x.astype(self.problem.start.dtype),
            status=status,
            message=explain(status, self.tuner, self.stop.tol, shortfall, worse),
            iterations=counts.iterations,
            rounds=counts.rounds,
            objective=seen.objective,
            bytes={"gossip": counts.rounds * self.round_bytes, **sent},
            seconds=seconds,
            parameters=self.tuner.describe()
            | {"tol": self.stop.tol, "iteration_limit": self.limit},
            network=layout.describe(),
            trace=trace,
            ranks=ranks,
        )

    def _monitor_seconds(self) -> float:
        return perf_counter() - self._began - self.node.counts.solve_seconds

    def state(self) -> State:
        """This rank's part of a checkpoint."""
        self._schedule.monitor_seconds = self._monitor_seconds()
        state = nest(
            node=self.node.state(),
            tuner=self.tuner.state(),
            verdicts=of_record(self._judge.past),
            schedule=of_record(self._schedule),
            last=of_record(self._last) if self._last else {},
            sent={account: np.asarray(sent) for account, sent in self.group.sent.items()},
        )
        return state | {"trace": np.array(self.trace.rows)}

    def restore(self, state: State) -> None:
        self.tuner.restore(part(state, "tuner"))
        self._begin(self.problem.start, self.problem.start)
        self.node.restore(part(state, "node"))
        self._judge.past = to_record(Verdicts, part(state, "verdicts"))
        self._schedule = to_record(Schedule, part(state, "schedule"))
        self._last = to_record(Observation, part(state, "last"))
        self._restored_rows = state["trace"].tolist()
        for account, sent in part(state, "sent").items():
            self.group.sent[account] += int(sent)  # loading and set-up were really sent again
