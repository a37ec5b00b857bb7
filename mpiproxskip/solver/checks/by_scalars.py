"""Checks that take the nodes' pulse. They cost a few scalars, so they are frequent."""

import math
from dataclasses import dataclass

from ..nodes.all_reduce import AllReduceNode
from ..nodes.implicit import ImplicitNode
from ..observation import Observation, Pulse
from ..result import Ending
from ..state import State, nest, of_record, part, to_record
from ..stopping.criteria import Criterion
from ..stopping.distance import ROUNDING
from ..trace import Trace
from ..tuning.implicit import ImplicitTuner
from ..tuning.lbfgs import LBFGSTuner
from .base import Checks

RECORD_SHARE = 0.1  # the first trace row waits until it costs this share of the gossip so far
CALM = 1e-5  # an error at which a run that takes long may already be down to rounding
MEMORY = 10  # rounds over which the pace is averaged


@dataclass
class Pace:
    guess: float = 1.0  # the last
    gain: float = 0.0  # by how much its logarithm has lately fallen in a round
    next_record: int = 0  # round
    next_attempt: int = 0  # round


class ScalarChecks(Checks):
    node: ImplicitNode | AllReduceNode
    tuner: ImplicitTuner | LBFGSTuner

    def __init__(
        self,
        node: ImplicitNode | AllReduceNode,
        tuner: ImplicitTuner | LBFGSTuner,
        criterion: Criterion,
        trace: Trace,
        limit: int,
    ) -> None:
        super().__init__(node, tuner, criterion, trace, limit)
        self._pace, self._is_warm = Pace(), criterion.has_begun

    def carry_out(self) -> Ending | None:
        node = self.node
        if node.counts.iterations:
            pulse = node.pulse()
            if not math.isfinite(pulse.error + pulse.residual):
                return Ending("diverged")
            if ending := self._early_ending() or self._judge(pulse):
                return ending
            self.tuner.revise(pulse, self._rounds_left(pulse))
        elif ending := self._begin():
            return ending
        self.outlook.due = node.counts.rounds + node.interval
        return None

    def _begin(self) -> Ending | None:
        self._pace.next_record = math.ceil(self.node.observation_cost / RECORD_SHARE)
        if not self._is_warm:
            self.criterion.begin(self.trace.observe())
        return self._early_ending()

    def _early_ending(self) -> Ending | None:
        """A warm start may arrive before the second pulse, which is the first to know the pace."""
        if not self._is_warm or self.node.counts.rounds > self.node.interval:
            return None
        criterion, seen, variables = self.criterion, self.trace.observe(), self.tuner.variables
        is_near = criterion.guess(seen, variables, 1.0) < criterion.tol
        return criterion.verify(seen, variables).ending if is_near else None

    def _judge(self, pulse: Pulse) -> Ending | None:
        pace, rounds, tol = self._pace, self.node.counts.rounds, self.criterion.tol
        guess = 0.0 if pulse.residual <= ROUNDING / 10 else pulse.error
        self.outlook.error = pulse.error * self.outlook.calibration
        self._patience.note(pulse.error)
        span_ends = tol and rounds >= self._patience.span_ends
        stalled = span_ends and self._has_stalled()
        # Where rounds are cheap beside the proof, going further first makes the proof shorter.
        aim = tol / min(max(self.node.observation_cost / 2, 1), 5)
        promising = guess * self.outlook.calibration <= aim and rounds >= pace.next_attempt
        if tol and (promising or (span_ends and (self._patience.strikes or guess < CALM))):
            if ending := self._verify(guess):
                return ending
            self.node.rebalance()
            pace.next_attempt = rounds + rounds // 10
        if stalled:
            return Ending("stalled")
        if rounds < pace.next_record:
            return None
        pace.next_record = 2 * rounds if self.node.observation_cost else rounds + rounds // 8
        seen = self.trace.observe()
        return self.criterion.obstacle(seen, self.tuner.variables) if tol else None

    def _rounds_left(self, pulse: Pulse) -> float:
        pace, interval, guess = self._pace, self.node.interval, max(pulse.error, 1e-300)
        pace.gain += (math.log(pace.guess / guess) / interval - pace.gain) * interval / MEMORY
        pace.guess = guess
        to_go = math.log(max(self.outlook.error / (self.criterion.tol or 1e-6), 1))
        return to_go and to_go / pace.gain if pace.gain > 0 else math.inf

    def _last_guess(self, seen: Observation) -> float:
        return 0.0  # the last pulse may be rounds old, so look properly

    def state(self) -> State:
        return super().state() | nest(pace=of_record(self._pace))

    def restore(self, state: State) -> None:
        super().restore(state)
        self._pace = to_record(Pace, part(state, "pace"))
