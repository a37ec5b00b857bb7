"""A model's coefficients by the user's own names: coefficients.csv, and a few to print."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.shard import Schema
from .tables import aligned

NARROW = 200  # features
PRINTED = 5
PRINTED_WITH_ERRORS = 20
ALL_UP_TO = 10**6  # features; a wider model's zeros are left out
Z_95 = 1.959963984540054


class Coefficients:
    """``x`` is each output's coefficients and then any intercept; ``errors`` are laid out alike."""

    def __init__(
        self, x: Array, schema: Schema, classes: Array | None, errors: Array | None = None
    ) -> None:
        self._classes = classes.tolist() if classes is not None and len(classes) > 2 else []
        self._names, self._x = schema.feature_names(), x.reshape(len(self._classes) or 1, -1)
        self._columns = {"coefficient": self._x}
        if errors is not None:
            self._columns |= _tests(self._x, errors.reshape(self._x.shape))
        self.header = ["feature", *["class"] * bool(self._classes), *self._columns]

    def _row(self, output: int, feature: int) -> list[Any]:
        name = "intercept" if feature == len(self._names) else self._names[feature]
        name = "intercept (column)" if name == "intercept" and feature < len(self._names) else name
        numbers = (column.item(output, feature) for column in self._columns.values())
        return [name, *self._classes[output : output + 1], *numbers]

    def rows(self) -> Iterator[list[Any]]:
        features = len(self._names)
        for output, x in enumerate(self._x):
            listed = (
                range(features) if features <= ALL_UP_TO else np.flatnonzero(x[:features]).tolist()
            )
            if len(x) > features:
                yield self._row(output, features)
            yield from (self._row(output, feature) for feature in listed)

    def largest(self) -> list[str]:
        """Lines to print: by size, or with standard errors by z."""
        features, tested = len(self._names), "z" in self._columns
        if features > NARROW:
            return []
        sizes = np.abs(self._columns["z" if tested else "coefficient"][:, :features]).ravel()
        order = np.argsort(-sizes, kind="stable")[: PRINTED_WITH_ERRORS if tested else PRINTED]
        rows = [self._row(*divmod(place, features)) for place in order.tolist() if sizes[place]]
        if tested:
            cells = [[name, *(f"{number:.3g}" for number in numbers)] for name, *numbers in rows]
            return aligned(self.header, cells).splitlines()
        named = [f"{' for class '.join(map(str, row[:-1]))}: {row[-1]:.3g}" for row in rows]
        prefix = "feature " if isinstance(self._names, range) else ""
        return [prefix + ", ".join(named)] * bool(rows)


def _tests(x: Array, errors: Array) -> dict[str, Array]:
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has no error
        z = x / errors
    bounds = {"low": x - Z_95 * errors, "high": x + Z_95 * errors}
    return {"std_error": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))} | bounds
