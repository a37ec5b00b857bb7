"""Noticing that a run makes too little progress ever to arrive."""

import math
from dataclasses import dataclass

from ..records import Reading

LOG_OF_2 = 0.6931471805599453


@dataclass
class Patience:
    """Compares the mean log error over spans of the run, each twice as long as the one before."""

    span_ends: int  # round
    horizon: float  # iterations; 0 for a run whose pace says nothing
    total: float = 0.0
    samples: int = 0
    last_mean: float = math.nan
    last_iteration: int = 0
    strikes: int = 0  # spans in a row that were too slow to reach tol within the horizon

    def note(self, error: float, reading: Reading, tol: float) -> bool:
        """Whether this check ends a span that was too slow."""
        self.total += _log(min(max(error, 1e-300), 1e300))
        self.samples += 1
        if reading.rounds < self.span_ends or not self.horizon:
            return False
        mean, steps = self.total / self.samples, reading.iteration - self.last_iteration
        gain, to_go = self.last_mean - mean, max(mean - _log(tol), 1)
        too_slow = gain < 0.05 or steps * to_go / gain > self.horizon
        self.strikes = self.strikes + 1 if too_slow else 0
        self.span_ends, self.total, self.samples = 2 * reading.rounds, 0.0, 0
        self.last_mean, self.last_iteration = mean, reading.iteration
        return too_slow


def rounds_to_reach(tol: float, before: float, now: float, rounds_between: int) -> float:
    """If the error goes on falling as it did."""
    if not tol < now < before < math.inf:
        return 0.0 if now <= tol else math.inf
    return rounds_between * _log(now / tol) / max(_log(before / now), 1e-15)


def _log(number: float) -> float:
    """In software, since processors' own differ in the last bit and all ranks must decide alike."""
    if not 0 < number < math.inf:
        return -math.inf if number == 0 else number
    fraction, power = math.frexp(number * math.sqrt(0.5))
    fraction, series = fraction * math.sqrt(2), 0.0
    ratio = (fraction - 1) / (fraction + 1)
    for odd in range(21, 0, -2):  # of the inverse hyperbolic tangent
        series = series * ratio * ratio + 1 / odd
    return 2 * ratio * series + power * LOG_OF_2
