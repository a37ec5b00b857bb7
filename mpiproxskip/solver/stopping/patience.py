"""Noticing that a run makes too little progress ever to arrive."""

import math
from dataclasses import dataclass

STRIKES = 2
HORIZON = 3  # times the iteration limit


@dataclass
class Patience:
    """Compares the mean log error over spans of the run, each twice as long as the one before.

    Ranks may round these differently, so ask rank 0.
    """

    span_ends: int  # round
    total: float = 0.0
    samples: int = 0
    last_mean: float = math.nan
    last_iteration: int = 0
    strikes: int = 0

    @classmethod
    def on_graph(cls, spectral_gap: float) -> "Patience":
        return cls(max(100, round(20 / spectral_gap)))

    def note(self, error: float) -> None:
        self.total += math.log(min(max(error, 1e-300), 1e300))
        self.samples += 1

    def close_span(self, iteration: int, rounds: int, tol: float, limit: int) -> bool:
        """Whether, for some spans now, the pace has been too slow to reach tol within the limit."""
        mean, steps = self.total / self.samples, iteration - self.last_iteration
        gain, to_go = self.last_mean - mean, max(mean - math.log(tol), 1)
        too_slow = gain < 0.05 or steps * to_go / gain > HORIZON * limit
        self.strikes = self.strikes + 1 if too_slow else 0
        self.span_ends, self.total, self.samples = 2 * rounds, 0.0, 0
        self.last_mean, self.last_iteration = mean, iteration
        return self.strikes >= STRIKES


def rounds_to_reach(tol: float, before: float, now: float, rounds_between: int) -> float:
    """If the error goes on falling as it did."""
    if not 0 < tol < now < before < math.inf:
        return math.inf
    return rounds_between * math.log(now / tol) / math.log(before / now)
