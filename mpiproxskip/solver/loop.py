"""The loop: iterate, pause at monitoring points, and say how it ended.

There are three kinds of monitoring point. Checks steer the run, and follow a schedule of their own.
Records fill the trace and polls listen for interruptions; neither changes a bit of the result.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..algorithms import algorithm_named
from ..parallel.clock import Clock
from ..problems.linear import LinearProblem
from .accounts import settle_accounts
from .interrupts import AFTER_A_CHECK, Supervisor
from .nodes.base import Node
from .records import Observation
from .result import Ending, Result
from .state import State, part, restored, state_of
from .stopping.advice import Brief, explain
from .stopping.rule import StoppingRule
from .trace import Trace
from .tuning.base import Tuner


class Progress(NamedTuple):
    iteration: int
    rounds: int
    gossip_bytes: int  # as expected
    latest: Observation | None
    error: float  # a guess, on the scale of tol


Report = Callable[[Progress], None]


class Solver:
    """``solve`` and ``restore`` are collective."""

    kept = ("tuner", "node", "rule", "trace", "clock", "due", "monitor_seconds")

    def __init__(
        self,
        node: Node,
        tuner: Tuner,
        rule: StoppingRule,
        trace: Trace,
        brief: Brief,
        clock: Clock,
        took: float,
    ) -> None:
        self.node, self.tuner, self.rule, self.trace, self.brief = node, tuner, rule, trace, brief
        self.group, self.problem, self.setup_seconds = node.group, node.problem, took
        self.clock = clock  # which stands still for records, polls and checkpoints
        self.due, self.monitor_seconds = 0, 0.0  # the round of the next check; the seconds so far

    def solve(self, supervisor: Supervisor | None = None, report: Report | None = None) -> Result:
        counts = self.node.counts
        if supervisor:
            supervisor.begin_run(counts.iterations, self.problem.step_seconds)
        with self.group.charging("monitor"), np.errstate(all="ignore"):
            self._began = perf_counter() - counts.solve_seconds - self.monitor_seconds
            ending = self._iterate(supervisor, report)
            self.last_state = self._snapshot()  # concluding is no part of a longer run
            result = self._conclude(ending)
        self.node.close()
        return result

    def _iterate(self, supervisor: Supervisor | None, report: Report | None) -> Ending | None:
        node, trace, counts = self.node, self.trace, self.node.counts
        while True:
            if counts.rounds >= self.due:
                with self.clock:
                    if ending := self._check(supervisor):
                        return ending
            trace.record_if_due()
            if counts.iterations >= self.brief.limit:
                return None
            pause = min(self.brief.limit, trace.next_record)
            if supervisor:
                if supervisor.must_stop(counts.iterations, self._snapshot):
                    return Ending("interrupted")
                pause = min(pause, supervisor.next_poll)
            if report:
                done = counts.iterations, counts.rounds, node.gossip_so_far
                report(Progress(*done, trace.latest, self.rule.error))
            with self.clock:
                node.advance(pause, self.due)

    def _check(self, supervisor: Supervisor | None) -> Ending | None:
        """The node measures, the rule and the tuner decide, and only here is that applied."""
        node, tuner, plan = self.node, self.tuner, self.tuner.plan
        staleness = tuner.staleness(node.counts.rounds, node.round_bytes, node.heading)
        reading = node.measure([staleness, *(supervisor.wishes() if supervisor else [])])
        if reading.gram is not None:
            node.extrapolate(reading.gram)
        ending, rounds_left = self.rule.judge(reading, plan)
        if ending:
            return ending
        if reading.iteration:
            plan = tuner.revise(reading, node.heading, rounds_left)
            if supervisor:  # on a slow link, a higher p makes the iterations that much longer
                slower = max(plan.rates.comm_prob / node.plan.rates.comm_prob, 1)
                supervisor.hear(reading.wishes, reading.iteration, AFTER_A_CHECK / slower)
        node.follow(plan)
        self.due = reading.rounds + node.rounds_to_check(rounds_left)
        return None

    def _conclude(self, ending: Ending | None) -> Result:
        node, criterion, plan = self.node, self.rule.criterion, self.tuner.plan
        seen = self.trace.observe(record=True)
        ending = ending or self.rule.at_limit(seen, plan)
        self.could_go_on = ending.status in ("interrupted", "max_iterations")
        self.got_worse = criterion.got_worse(seen)
        if self.got_worse and ending.status != "converged" and ending.status != "interrupted":
            rise = (
                f"its objective rose from {criterion.first_objective:.3g} to {seen.objective:.3g}"
            )
            ending = Ending("diverged", rise)
        fell_short = criterion.tol and ending in (Ending("max_iterations"), Ending("stalled"))
        shortfall = criterion.shortfall(seen, plan.variables) if fell_short else ""
        return Result(
            x=self.problem.in_data_units(seen.x).astype(self.problem.start.dtype),
            status=ending.status,
            message=explain(ending, self.brief, plan, shortfall),
            iterations=node.counts.iterations,
            rounds=node.counts.rounds,
            objective=seen.objective,
            parameters=self.describe(),
            **settle_accounts(node, self.trace, perf_counter() - self._began, self.clock.now),
        )

    def describe(self) -> dict[str, Any]:
        rates, options, problem = self.tuner.plan.rates, self.brief.options, self.problem
        polynomial = self.node.links.chebyshev
        chosen = {
            "algorithm": options.name,
            "step_size": rates.step_size or None,
            "comm_prob": rates.comm_prob,
            "local_steps": None if self.tuner.given.random_rounds else round(1 / rates.comm_prob),
            "chi": rates.chi if algorithm_named(options.algorithm).relaxed else None,
            "accelerate": "auto" if self.node.is_accelerated else "none",
            "senders": rates.senders or None,
            "cohort": rates.cohort or None,
            "gossip_steps": polynomial and polynomial.steps,
            "set": self.node.settings(),
            "tol": self.brief.tol,
            "iteration_limit": self.brief.limit,
        }
        if isinstance(problem, LinearProblem):
            chosen |= vars(problem.options) | {"l2": problem.l2}
        return vars(options) | chosen | self.tuner.describe()

    def _snapshot(self) -> State:
        """This rank's part of a checkpoint."""
        self.monitor_seconds = perf_counter() - self._began - self.node.counts.solve_seconds
        point = self.problem.canonical(self.node.point.astype(float))
        return state_of(self) | {"point": self.problem.in_data_units(point)}  # for other ranks

    def restore(self, state: State) -> None:
        """The node is started under the saved plan, and so has the arrays that were saved."""
        self.node.start(restored(self.tuner, part(state, "tuner")).plan)
        restored(self, {name: v for name, v in state.items() if not name.startswith("tuner.")})
