"""The stopping rule. It certifies only when a cheap guess says that it is time."""

import math
from collections.abc import Callable

from ..nodes.extrapolation import INTERVAL
from ..records import Observation, Plan, Reading
from ..result import Ending
from .criteria import Criterion
from .patience import Patience, rounds_to_reach

MOST_CALIBRATION, STRIKES = 1e4, 2
LOOKING_SHARE = 0.05  # a first look for its own sake waits until it costs that share of the gossip


class StoppingRule:
    """It reads the nodes' state, and changes none of it. Its methods are collective."""

    kept = ("error", "calibration", "checked_in", "strayed", "next_look", "patience", "criterion")
    error = math.inf  # guessed, on the scale of tol
    calibration = 1.0  # by how much the guess was too low
    checked_in = 0  # round
    strayed = 0  # checks in a row with an objective far above the first

    def __init__(
        self, criterion: Criterion, patience: Patience, look: Callable[[], Observation], cost: float
    ) -> None:
        """``cost`` is that of a ``look`` at the mean, in rounds."""
        self.criterion, self.patience, self._look, self._cost = criterion, patience, look, cost
        self.next_look = math.ceil(cost / LOOKING_SHARE)  # round
        # A warm start may arrive before a node has learnt its pace.
        self._looks_until = INTERVAL if criterion.has_begun else -1

    def judge(self, reading: Reading, plan: Plan) -> tuple[Ending | None, float]:
        """How the run ends, if it does; and a guess at the rounds left."""
        criterion, rounds = self.criterion, reading.rounds
        tol, earlier, between = criterion.tol, self.error, rounds - self.checked_in
        if not criterion.has_begun:
            criterion.begin(self._look())
        if reading.error is None or rounds <= self._looks_until:
            seen = self._look()
            self.strayed = self.strayed + 1 if self._is_astray(seen, plan) else 0
            if criterion.blew_up(seen) or self.strayed >= 4:
                return Ending("diverged"), 0
            guess = criterion.guess(seen, plan.variables, reading.curvature) if tol else math.inf
            progress = seen.residual_norm / (criterion.first_residual or 1)
        elif math.isnan(guess := (progress := reading.error)):
            return Ending("diverged"), 0
        self.error, self.checked_in, ending = guess * self.calibration, rounds, None
        is_slow = self.patience.note(progress, reading, tol)
        if tol and (self.error <= tol or is_slow):
            ending, error = criterion.verify(self._look(), plan.variables)
            self.error = min(error, 1e3 * tol)
            if 0 < guess < math.inf:  # if the run must go on, trust the guess less from now on
                self.calibration = min(self.error / guess, MOST_CALIBRATION)
        if not ending and self.patience.strikes >= STRIKES:
            ending = Ending("stalled")
        rounds_left = rounds_to_reach(tol or 1e-6, earlier, self.error, between)
        if not ending and rounds >= self.next_look and not (self._cost and rounds_left < rounds):
            self.next_look, seen = rounds + (rounds if self._cost else rounds // 8), self._look()
            ending = criterion.obstacle(seen) if self.patience.horizon else None
        return ending, rounds_left

    def _is_astray(self, seen: Observation, plan: Plan) -> bool:
        """A bounded gradient never overflows, however long the step: the run just stays astray."""
        return plan.oversteps and seen.objective > 2 * self.criterion.first_objective > 0

    def at_limit(self, seen: Observation, plan: Plan) -> Ending:
        """The last word, when the iterations have run out."""
        if self._is_astray(seen, plan) or self.criterion.blew_up(seen):
            return Ending("diverged")
        ending = self.criterion.verify(seen, plan.variables)[0] if self.criterion.tol else None
        return ending or Ending("max_iterations")
