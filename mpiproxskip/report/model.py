"""A fitted model: its file, its predictions and its score."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import files
from ..arrays import Array, Matrix
from ..data.shard import Schema
from ..errors import InputError

FORMAT_VERSION = 1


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

    def score_sums(self, scores: Array, targets: Array) -> Array:
        """Sums over the labelled rows that ``score`` needs; they add up across ranks."""
        labelled = ~np.isnan(targets)
        scores, targets = scores[labelled], targets[labelled]
        if self.classes is None:
            centred = targets - self.intercept
            errors = ((scores - targets) ** 2).sum()
            return np.array([len(targets), errors, centred.sum(), centred @ centred])
        right = scores.argmax(axis=1) == targets
        return np.array([len(targets), right.sum(), (targets < 0).sum()], float)

    def score(self, sums: Array) -> dict[str, float]:
        """Empty if no row has a label."""
        rows = int(sums[0])
        if not rows:
            return {}
        if self.classes is not None:
            return {"rows": rows, "accuracy": sums[1] / rows, "unknown_labels": int(sums[2])}
        spread = sums[3] - sums[2] ** 2 / rows
        r2 = 1 - sums[1] / spread if spread > 0 else float(sums[1] == 0)
        return {"rows": rows, "rmse": float(np.sqrt(sums[1] / rows)), "r2": r2}
