"""Extrapolation for methods whose rounds are evenly spaced, such as gradient tracking."""

from time import perf_counter

import numpy as np

from ...arrays import Array
from ...plugins.blame import demand
from ...plugins.keeping import float_arrays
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
        self._before, self._shapes = self._position(), [array.shape for array in self._arrays()]
        window = window_for(sum(a.size for a in (*self._arrays(), self._before)), SPARE_BYTES)
        self._history = History(self._live, len(self._before), window)
        self._to_beat = np.zeros(1)  # the squared residual, while an extrapolation is on trial
        self._wait = np.array([INTERVAL])
        self._round = self._extrapolated_round

    def _arrays(self) -> list[Array]:
        return [*float_arrays(vars(self.method)), self.steps.gradient]

    def _live(self) -> list[Array]:
        arrays = self._arrays()
        demand(
            [array.shape for array in arrays] == self._shapes,
            self._kind._place,
            "extrapolation needs the same arrays in every round. Make them all in start.",
        )
        return arrays

    def _position(self) -> Array:
        return np.append(self.method.x, self.method.correction / self.plan.rates.comm_prob)

    def _extrapolated_round(self) -> bool:
        if self._communicate():
            return True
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
        return False

    def _pooled(self, numbers: Array) -> Array:
        began = perf_counter()
        with self.group.charging("monitor"):
            self._meet("round")
            total = self.group.sum(numbers)
        self.counts.communicate_seconds += perf_counter() - began
        return total
