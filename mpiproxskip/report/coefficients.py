"""A model's coefficients by the user's own names: coefficients.csv, and a few to print."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.shard import Schema
from ..inference.errors import Estimates
from .tables import aligned, counted

NARROW = 200  # features
PRINTED = 5
PRINTED_WITH_ERRORS = 40
ALL_UP_TO = 10**6  # features; a wider model's zeros are left out


class Coefficients:
    """``x`` is each output's coefficients and then any intercept, without the ``references``."""

    def __init__(
        self,
        x: Array,
        schema: Schema,
        classes: Array | None,
        references: Sequence[int] = (),
        estimates: Estimates | None = None,
    ) -> None:
        self._classes = classes.tolist() if classes is not None and len(classes) > 2 else []
        self._names, self._references = schema.feature_names(), {*references}
        self._caption = _caption(estimates, schema.label, classes) if estimates else ""
        places = np.array(references, int) - np.arange(len(references))

        def whole(values: Array, filler: float) -> Array:
            by_output = values.reshape(len(self._classes) or 1, -1)
            return np.insert(by_output, places, filler, axis=1) if references else by_output

        self._x, tests = whole(x, 0), _tests(estimates) if estimates else {}
        self._columns = {"coefficient": self._x} | {n: whole(v, np.nan) for n, v in tests.items()}
        self.header = ["feature", *["class"] * bool(self._classes), *self._columns]

    def _row(self, output: int, feature: int) -> list[Any]:
        name = "intercept" if feature == len(self._names) else self._names[feature]
        name = "intercept (column)" if name == "intercept" and feature < len(self._names) else name
        name = f"{name} (reference)" if feature in self._references else name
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

    def printed(self) -> tuple[str, list[str]]:
        """A heading and its lines: a short table of errors whole, or else the largest rows."""
        features, tested = len(self._names), "z" in self._columns
        if features > NARROW:
            return "table", [f"{self._caption}; see coefficients.csv"] * tested
        if tested and features <= PRINTED_WITH_ERRORS:
            return "table", self._as_table([*self.rows()])
        sizes = np.abs(self._columns["z" if tested else "coefficient"][:, :features]).ravel()
        order = np.argsort(-sizes, kind="stable")[: PRINTED_WITH_ERRORS if tested else PRINTED]
        rows = [self._row(*divmod(place, features)) for place in order.tolist() if sizes[place] > 0]
        if tested:
            return "largest", self._as_table(rows)
        named = [f"{' for class '.join(map(str, row[:-1]))}: {row[-1]:.3g}" for row in rows]
        prefix = "feature " if isinstance(self._names, range) else ""
        return "largest", [prefix + ", ".join(named)] * bool(rows)

    def _as_table(self, rows: list[list[Any]]) -> list[str]:
        digits = (6, 4, 3, 3, 6, 6)  # a narrow interval needs them
        cells = [
            [
                name,
                *("" if math.isnan(x) else f"{x:.{n}g}" for x, n in zip(row, digits, strict=True)),
            ]
            for name, *row in rows
        ]
        return [*map(str.rstrip, aligned(self.header, cells).splitlines()), self._caption]


def _caption(estimates: Estimates, label: str | None, classes: Array | None) -> str:
    kind, clusters = estimates.about["errors"], estimates.about.get("clusters")
    errors = {"model": "model-based errors", "robust": "robust errors (HC1)"}.get(kind)
    parts = [
        errors
        or f"errors clustered by {kind.partition(':')[2]}, {counted(clusters or 0, 'cluster')}"
    ]
    if math.isfinite(estimates.degrees):
        parts.append(f"z is Student's t with {estimates.degrees:,.10g} degrees of freedom")
    if classes is not None:
        parts.append(f"log-odds of {label or 'the label'}={classes[-1]}")
    return "; ".join([*parts, "95% intervals"])


def _tests(estimates: Estimates) -> dict[str, Array]:
    from scipy import special

    x, errors, degrees = estimates.x, estimates.errors, estimates.degrees
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has no error
        z = x / errors
    if math.isfinite(degrees):
        tail, reach = special.stdtr(degrees, -np.abs(z)), special.stdtrit(degrees, 0.975)
    else:
        tail, reach = special.ndtr(-np.abs(z)), special.ndtri(0.975)
    bounds = {"low": x - reach * errors, "high": x + reach * errors}
    return {"std_error": errors, "z": z, "p_value": 2 * tail} | bounds
