"""Columns that go with the rows and are no features: weights, exposures and clusters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...limits import MAGNITUDE
from ..cells import shorten

LEAST = {"weight": 0.0, "exposure": 1 / MAGNITUDE, "cluster": 0.0}


class Amounts:
    def __init__(self, kind: str, column: str, allows_gaps: bool) -> None:
        self.kind, self.column, self._allows_gaps = kind, column, allows_gaps
        self._parts = [np.empty(0)]

    def extend(self, values: Array, gaps: Array, cells: Any, place: Callable[[int], str]) -> None:
        """``values`` are NaN where the ``cells`` are no numbers, and where they are ``gaps``."""
        fits = (values >= LEAST[self.kind]) & (values <= MAGNITUDE)
        if (faulty := np.flatnonzero(~(fits | (gaps & self._allows_gaps)))).size:
            row = int(faulty[0])
            if gaps[row]:
                fault = "is missing. Fill it in, or leave such rows out with --missing drop"
            else:
                wanted = "above 0" if LEAST[self.kind] else "of 0 or more"
                cause = "is negative" if values[row] < 0 else "cannot be used"
                cell = cells[row].as_py()
                shown = f"{cell:g}" if isinstance(cell, float) else shorten(str(cell))
                fault = f"{shown} {cause}. Give a number {wanted}, up to {MAGNITUDE:g}"
            raise InputError(f"{place(row)}: the {self.kind} {fault}.")
        self._parts.append(values)

    @property
    def values(self) -> Array:
        return np.concatenate(self._parts)
