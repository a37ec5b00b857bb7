"""A fitted model: its file, its predictions and its score."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import files
from ..arrays import Array, Matrix
from ..data.shard import Schema
from ..errors import InputError
from ..parallel.group import Group

FORMAT_VERSION = 2  # 1 had no further markers of missing values in its schema


@dataclass(frozen=True)
class Model:
    coef: Array  # (features,), or (classes, features) for softmax
    intercept: Array  # (), or (classes,)
    classes: Array | None
    schema: Schema

    def save(self, path: Path) -> None:
        arrays = {
            "format_version": FORMAT_VERSION,
            "coef": self.coef,
            "intercept": self.intercept,
            "classes": np.empty(0) if self.classes is None else self.classes,
            "schema": json.dumps(self.schema.to_json()),
        }
        files.write_arrays(path, arrays)

    @classmethod
    def load(cls, path: Path) -> "Model":
        arrays = files.read_arrays(path)
        files.check_format(
            path, arrays.get("format_version", np.array(None)).item(), FORMAT_VERSION
        )
        try:
            schema = Schema.from_json(json.loads(arrays["schema"].item()))
            classes = arrays["classes"] if arrays["classes"].size else None
            return cls(arrays["coef"], arrays["intercept"], classes, schema)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None

    def scores(self, features: Matrix) -> Array:
        """(rows,) for regression, else (rows, classes)."""
        scores = features @ self.coef.T + self.intercept
        binary = self.classes is not None and scores.ndim == 1
        return np.column_stack([np.zeros(len(scores)), scores]) if binary else scores

    def predict(self, scores: Array) -> Array:
        return scores if self.classes is None else self.classes[scores.argmax(axis=1)]

    @staticmethod
    def probabilities(scores: Array) -> Array:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def score(self, group: Group, scores: Array, targets: Array) -> dict[str, float]:
        """Over all ranks' labelled rows; empty if there are none. Collective."""
        labelled = ~np.isnan(targets)
        scores, targets = scores[labelled], targets[labelled]
        rows = int(group.sum(len(targets)))
        if not rows:
            return {}
        if self.classes is not None:
            right, unknown = group.sum(
                [(scores.argmax(axis=1) == targets).sum(), (targets < 0).sum()]
            )
            return {"rows": rows, "accuracy": right / rows, "unknown_labels": int(unknown)}
        # About the mean, and then less what rounding has left of it.
        centred = targets - group.sum(targets.sum()) / rows
        errors, squares, offset = group.sum(
            [((scores - targets) ** 2).sum(), centred @ centred, centred.sum()]
        )
        spread = squares - offset**2 / rows
        r2 = 1 - errors / spread if spread > 1e-10 * squares else float(errors == 0)
        return {"rows": rows, "rmse": float(np.sqrt(errors / rows)), "r2": float(r2)}
