"""Searching a grid of step sizes, a factor of 2 apart, that widens while its edge is best."""

import math
from collections.abc import Callable
from typing import NamedTuple

MOST_WIDENINGS = 20


class Mark(NamedTuple):
    """Less is better."""

    iterations_to_target: float  # infinite if it never got there
    final_error: float  # infinite if it diverged

    def beats(self, other: "Mark") -> bool:
        """By more than rounding."""
        if min(self.iterations_to_target, other.iterations_to_target) < math.inf:
            return self.iterations_to_target < other.iterations_to_target
        return self.final_error < 0.999 * other.final_error


def search(mark: Callable[[float], Mark], trials: int) -> tuple[float, dict[float, Mark]]:
    """The best factor, and all that were tried. Of equals, the nearest to 1 wins."""
    powers = sorted((k - (trials - 1) // 2 for k in range(trials)), key=abs)
    marks, best = {2.0**power: mark(2.0**power) for power in powers}, 1.0
    while True:
        for factor in marks:
            best = factor if marks[factor].beats(marks[best]) else best
        all_diverged = marks[best].final_error == math.inf
        beside = [min(marks) / 2] if all_diverged else [best / 2, best * 2]
        untried = [factor for factor in beside if factor not in marks]
        if not untried or len(marks) >= trials + MOST_WIDENINGS:
            return best, dict(sorted(marks.items()))
        marks[untried[0]] = mark(untried[0])
