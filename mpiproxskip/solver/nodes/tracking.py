"""Extrapolation for methods whose rounds are evenly spaced, such as gradient tracking."""

from time import perf_counter

import numpy as np

from ...algorithms.base import Rates
from ...arrays import Array
from ...problems.steps import LocalSteps
from ..state import State, nest
from .base import SPARE_BYTES
from .extrapolation import INTERVAL, History, best_weights, square, window_for
from .gossip import GossipNode


class ExtrapolatingNode(GossipNode):
    """Every round is the same map, so the residual is simply how far it moves the state.

    If the round after an extrapolation moves it further than the one before, both are undone.
    """

    is_accelerated = True

    def begin(
        self, u: Array, correction: Array, steps: LocalSteps, rates: Rates, seed: int | None
    ) -> None:
        super().begin(u, correction, steps, rates, seed)
        live = [*self.method.state().values(), steps.gradient]
        window = window_for(sum(array.size for array in live) + 2 * len(u), SPARE_BYTES)
        self._history = History(live, 2 * len(u), window)
        self._before = self._position()
        self._to_beat = np.zeros(1)  # the squared residual, while an extrapolation is on trial
        self._wait = np.array([INTERVAL])
        self._round = self._extrapolated_round

    def _position(self) -> Array:
        return np.append(self.method.x, self.method.correction / self.rates.comm_prob)

    def _extrapolated_round(self) -> None:
        self.method.communicate()
        history, residual = self._history, self._position() - self._before
        if (
            self._to_beat[0]
            and not self._pooled(np.array([residual @ residual]))[0] < self._to_beat[0]
        ):
            history.fall_back()
        else:
            history.record()[:] = residual
        self._to_beat[0] = 0
        self._wait -= 1
        if not self._wait[0]:
            gram = square(self._pooled(history.products()))
            history.combine(self.group.copy_from_root(best_weights(gram)))
            self._to_beat[0], self._wait[0] = gram[-1, -1], INTERVAL
        self._before[:] = self._position()

    def _pooled(self, numbers: Array) -> Array:
        began = perf_counter()
        total = self.group.copy_from_root(self.group.sum_on_root(numbers))
        self.counts.communicate_seconds += perf_counter() - began
        return total

    def arrays(self) -> State:
        own = {"before": self._before, "to_beat": self._to_beat, "wait": self._wait}
        return super().arrays() | own | nest(history=self._history.state())
