"""Extrapolation for methods whose rounds are evenly spaced, such as gradient tracking."""

from time import perf_counter

import numpy as np

from ...arrays import Array
from ..records import Plan
from .base import SPARE_BYTES
from .explicit import ExplicitNode
from .extrapolation import INTERVAL, History, best_weights, square, window_for


class ExtrapolatingNode(ExplicitNode):
    """Every round is the same map, so the residual is simply how far it moves the state.

    If the round after an extrapolation moves it further than the one before, both are undone.
    """

    kept = (*ExplicitNode.kept, "_history", "_before", "_to_beat", "_wait")
    is_accelerated = True

    def start(self, plan: Plan) -> None:
        super().start(plan)
        live, self._before = [*self.method.state().values(), self.steps.gradient], self._position()
        window = window_for(sum(array.size for array in (*live, self._before)), SPARE_BYTES)
        self._history = History(live, len(self._before), window)
        self._to_beat = np.zeros(1)  # the squared residual, while an extrapolation is on trial
        self._wait = np.array([INTERVAL])
        self._round = self._extrapolated_round

    def _position(self) -> Array:
        return np.append(self.method.x, self.method.correction / self.plan.rates.comm_prob)

    def _extrapolated_round(self) -> None:
        self.method.communicate()
        history, residual = self._history, self._position() - self._before
        if self._to_beat[0] and not self._pooled(residual @ residual) < self._to_beat[0]:
            history.fall_back()
        else:
            history.record()[:] = residual
        self._to_beat[0] = 0
        self._wait -= 1
        if not self._wait[0]:
            gram = square(self._pooled(history.products()))
            history.combine(best_weights(gram))
            self._to_beat[0], self._wait[0] = gram[-1, -1], INTERVAL
        self._before[:] = self._position()

    def _pooled(self, numbers: Array) -> Array:
        began = perf_counter()
        with self.group.charging("monitor"):
            total = self.group.sum(numbers)
        self.counts.communicate_seconds += perf_counter() - began
        return total
