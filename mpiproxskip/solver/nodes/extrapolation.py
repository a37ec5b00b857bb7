"""Anderson's extrapolation over the last rounds.

Near the optimum a method's residual is linear in its state. So the weights c, with Σc = 1, that
make Σ c_j residual_j least also give a better state, Σ c_j state_j. They come from the residuals'
inner products: no vector travels, and the corrections still sum to zero.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ...arrays import Array
from ..state import State

WINDOW = 10  # rounds remembered
INTERVAL = 5  # rounds between extrapolations
RIDGE = 1e-6  # the inner products travel as float32
_upper = cache(np.triu_indices)


class History:
    """The last rounds' states and residuals, in a ring. All methods are local."""

    def __init__(
        self, live: Callable[[], Sequence[Array]], residual_size: int, window: int
    ) -> None:
        """``live`` gives the arrays that make up the state."""
        self._live, self.window = live, window
        self._states = [np.zeros((self.window, *array.shape)) for array in live()]
        self.residuals = np.zeros((self.window, residual_size))
        self._count = np.zeros(1, np.int64)

    def __len__(self) -> int:
        return min(int(self._count[0]), self.window)

    @property
    def slots(self) -> Array:
        """From the oldest to the latest."""
        return np.arange(self._count[0] - len(self), self._count[0]) % self.window

    def record(self) -> Array:
        """Note the state as it is, and return the place for its residual."""
        slot = self._count[0] % self.window
        for states, array in zip(self._states, self._live(), strict=True):
            states[slot] = array
        self._count[0] += 1
        return self.residuals[slot]

    def forget(self) -> None:
        self._count[0] = 0

    def products(self) -> Array:
        """The upper triangle of the residuals' inner products, oldest first."""
        kept, slots, (rows, columns) = self.residuals[: len(self)], self.slots, _upper(len(self))
        return (kept @ kept.T)[slots[rows], slots[columns]]

    def combine(self, weights: Array) -> Array:
        """Move to the weighted state, and return the residual that is expected there."""
        *earlier, latest = self.slots.tolist()
        # About the latest, so that rounded weights still sum to 1. And entry by entry, so that
        # neighbours get the same bits in the copies that they keep of each other.
        for states, array in zip(self._states, self._live(), strict=True):
            array[...] = last = states[latest]
            for slot, weight in zip(earlier, weights.tolist() if array.size else (), strict=False):
                array += weight * (states[slot] - last)
        whole = np.zeros(len(self))
        whole[earlier], whole[latest] = weights[:-1], 1 - weights[:-1].sum()
        return whole @ self.residuals[: len(self)]

    def fall_back(self) -> None:
        """Return to where the plain update had led."""
        self.combine(np.eye(len(self))[-1])
        self.forget()

    def state(self) -> State:
        states = {str(index): array for index, array in enumerate(self._states)}
        return states | {"residuals": self.residuals, "count": self._count}


def window_for(numbers_per_round: int, spare_bytes: int) -> int:
    """One round, which leaves nothing to extrapolate from, if there is no room for more."""
    return max(1, min(WINDOW, spare_bytes // (8 * numbers_per_round)))


def square(products: Array) -> Array:
    size = int(np.sqrt(2 * len(products)))
    gram = np.zeros((size, size))
    gram[_upper(size)] = gram.T[_upper(size)] = products
    return gram


def best_weights(gram: Array) -> Array:
    """The c with Σc = 1 that minimises cᵀGc; all on the latest round if there is none."""
    weights, sizes = np.eye(len(gram))[-1], np.sqrt(gram.diagonal())
    if np.isfinite(gram).all() and sizes.all():
        scaled = gram / sizes / sizes[:, None] + RIDGE * np.eye(len(gram))
        # Gauss and Jordan by hand: LAPACK's bits, unlike these, depend on the processor.
        system = np.column_stack([scaled, 1 / sizes])
        for k in range(len(gram)):
            row = system[k] / system[k, k]
            system -= system[:, k : k + 1] * row
            system[k] = row
        if 0 < (solution := system[:, -1] / sizes).sum() < np.inf:
            return solution / solution.sum()
    return weights
