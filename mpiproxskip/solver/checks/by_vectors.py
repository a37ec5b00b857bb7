"""Checks that observe the mean iterate, for explicit steps. They cost vectors, so they are rare."""

import math
from dataclasses import dataclass, replace

from ..nodes.base import Node
from ..observation import Observation, curvature_met
from ..result import Ending
from ..state import State, nest, of_record, part, to_record
from ..stopping.advice import drifts
from ..stopping.criteria import Criterion
from ..stopping.patience import rounds_to_reach
from ..trace import Trace
from ..tuning.base import StepTuner
from .base import Checks


@dataclass
class Course:
    curvature: float = math.nan  # the μ met so far, in u
    times_worse: int = 0  # checks in a row with an objective far above the first


class VectorChecks(Checks):
    tuner: StepTuner

    def __init__(
        self, node: Node, tuner: StepTuner, criterion: Criterion, trace: Trace, limit: int
    ) -> None:
        super().__init__(node, tuner, criterion, trace, limit)
        self._course = Course()
        self._last: Observation | None = None

    def carry_out(self) -> Ending | None:
        tuner, outlook, seen = self.tuner, self.outlook, self.trace.observe()
        if not self.criterion.has_begun:
            self.criterion.begin(seen)
        last, earlier_error = self._last or seen, outlook.error
        if self._has_diverged(seen):
            return Ending("diverged")
        (met,) = self.node.group.agree(curvature_met(last, seen, tuner.variables))
        if met > 0 or self._last is None:
            self._course.curvature = met if met > 0 else 1 / tuner.rates.step_size
        if self.criterion.tol and (ending := self._judge(seen)):
            return ending
        between = seen.rounds - last.rounds
        left = rounds_to_reach(self.criterion.tol, earlier_error, outlook.error, between)
        start = tuner.revise(last, seen, self._course.curvature, left) if self._last else seen
        self._last = replace(start, rounds=seen.rounds)
        outlook.due = seen.rounds + self._spacing(seen.rounds - tuner.restarted_at, left)
        return None

    def _judge(self, seen: Observation) -> Ending | None:
        criterion, tuner = self.criterion, self.tuner
        guess = criterion.guess(seen, tuner.variables, self._course.curvature)
        self.outlook.error = guess * self.outlook.calibration
        if self.outlook.error <= criterion.tol and (ending := self._verify(guess)):
            return ending
        if not tuner.options.adapts or drifts(tuner):
            return None
        self._patience.note(seen.residual_norm / (criterion.first.residual or 1))
        if seen.rounds >= self._patience.span_ends and self._has_stalled():
            return self._verify(guess) or Ending("stalled")
        return criterion.obstacle(seen, tuner.variables)

    def _is_astray(self, seen: Observation) -> bool:
        """A bounded gradient never overflows, however long the step: the run just stays astray."""
        return seen.objective > 2 * self.criterion.first.objective > 0 and self.tuner.oversteps

    def _has_diverged(self, seen: Observation) -> bool:
        course = self._course
        course.times_worse = course.times_worse + 1 if self._is_astray(seen) else 0
        return self.criterion.blew_up(seen, self.tuner.options.noisy) or course.times_worse >= 4

    def _spacing(self, rounds: int, rounds_left: float) -> int:
        """Checks grow apart geometrically, so that their share of the bytes keeps falling."""
        options, layout = self.tuner.options, self.node.network.layout
        least = max(4, math.ceil(7 * (4 * (layout.nodes - 1) / max(layout.messages, 1))))
        # With noise each is a chance to lower the step. Beside compressed rounds they weigh more.
        growth = 0.2 if options.noisy else 0.75 if options.compress == "none" else 1.25
        return math.ceil(min(max(least, growth * rounds), max(least / 2, 1.05 * rounds_left)))

    def at_limit(self, seen: Observation) -> Ending:
        return Ending("diverged") if self._is_astray(seen) else super().at_limit(seen)

    def _last_guess(self, seen: Observation) -> float:
        guess = self.criterion.guess(seen, self.tuner.variables, self._course.curvature)
        return guess * self.outlook.calibration

    def state(self) -> State:
        last = of_record(self._last) if self._last else {}
        return super().state() | nest(course=of_record(self._course), last=last)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._course = to_record(Course, part(state, "course"))
        self._last = to_record(Observation, part(state, "last"))
