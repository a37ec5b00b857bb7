"""Choosing the stiffness r and p for implicit steps.

Every rank computes the same bits here, since it uses no function but the square root.
"""

import math
from dataclasses import replace

from ...parallel.group import Group
from ...problems.linear import LinearProblem
from ...problems.smoothness import smoothness
from ..records import Plan, Reading
from .base import Given, Heading
from .preconditioner import PreconditioningTuner

OVER_RELAXATION = 1.5  # β, in y += βp(z − x)
FIRST_STEPS, FEWEST_STEPS, MOST_STEPS = 3.0, 2.0, 100.0  # per round, on average
MOST_CHEAP_STEPS = 10.0  # however slow the link
UNSOLVED = 0.03  # more steps than leave this share of the residual save hardly any rounds
BALANCED = 1.5  # r, where the steps and the disagreement are as large
# Rounding and unfinished steps keep the balance up to this, even where only the mean lags. Then
# the curvature met tells whether it does.
MERE_NOISE = 0.6
LEAST_STIFFNESS = 1e-10


class ImplicitTuner(PreconditioningTuner):
    kept = (*PreconditioningTuner.kept, "_steps", "_stiffness")
    mixes_with_l1, evenness = True, 1.0

    def __init__(self, given: Given, group: Group, problem: LinearProblem) -> None:
        super().__init__(given, group, problem)
        self._unit = 1.0  # of curvature, which a change of variables makes 1
        if given.precondition == "none":
            own = smoothness(problem, self.variables, problem.loss.first_curvature())
            self._unit = self.smoothness = float(group.max(own)) or 1.0
        self._fewest = _within(given.cheap_steps, FEWEST_STEPS, MOST_CHEAP_STEPS)
        self._steps, self._stiffness = max(FIRST_STEPS, self._fewest), self._unit / given.step_scale
        self._set_comm_prob(given.rates.comm_prob or 1 / self._steps)

    @property
    def plan(self) -> Plan:
        r = self._stiffness
        rates = replace(self.rates, step_size=self.rates.comm_prob / r, gain=OVER_RELAXATION * r)
        return Plan(self.variables, rates, stiffness=r)

    def revise(self, reading: Reading, heading: Heading, rounds_left: float) -> Plan:
        self._revise_stiffness(reading)
        if not self.given.rates.comm_prob:
            change = math.sqrt(math.sqrt(reading.unsolved / UNSOLVED))
            self._steps = _within(self._steps * _within(change, 0.7, 1.5), self._fewest, MOST_STEPS)
            self._set_comm_prob(1 / self._steps)
        return super().revise(reading, heading, rounds_left)

    def _revise_stiffness(self, reading: Reading) -> None:
        """A low r hastens the mean, and a high one the corrections: help whichever lags.

        It follows the ratio of the two residuals, not its sum over time, which would oscillate.
        """
        unit = self._unit / self.given.step_scale
        r, most = self._stiffness / unit, 2 / math.sqrt(self.given.gap / (2 * self.rates.chi))
        # On a long ring, neighbours show little of the disagreement between its far sides.
        wanted = min(BALANCED * self.given.sluggishness * math.sqrt(reading.balance) / r, most)
        if reading.balance < MERE_NOISE:
            root = math.sqrt(reading.curvature / self._unit)
            wanted = min(wanted, most * root * math.sqrt(root))
        if not 0.5 < wanted / r < 2:  # a change empties the history, so it must be worth that
            least = 0.5 if self._problem.modulus < 0 else LEAST_STIFFNESS  # keeps it convex
            self._stiffness = max(r * _within(math.sqrt(wanted / r), 0.25, 4), least) * unit


def _within(number: float, least: float, most: float) -> float:
    return min(max(number, least), most)
