"""A fitted model: its file, its predictions and its score."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from .. import files
from ..arrays import Array, Matrix
from ..data.shard import Schema
from ..errors import InputError
from ..parallel.group import Group
from .scores import class_scores, class_sums, deviance, regression_scores

FORMAT_VERSION = 3  # earlier schemas lack fields, whose defaults are how they read; 1 had no loss


class Rows(Protocol):
    features: Matrix
    weights: Array | None
    exposure: Array | None


@dataclass(frozen=True)
class Model:
    coef: Array  # (features,), or (classes, features) for softmax
    intercept: Array  # (), or (classes,)
    classes: Array | None
    schema: Schema
    loss: str

    def save(self, path: Path) -> None:
        arrays = {
            "format_version": FORMAT_VERSION,
            "coef": self.coef,
            "intercept": self.intercept,
            "classes": np.empty(0) if self.classes is None else self.classes,
            "loss": self.loss,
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
            loss = str(arrays.get("loss", "squared" if classes is None else "logistic"))
            return cls(arrays["coef"], arrays["intercept"], classes, schema, loss)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it from a copy.") from None

    def scores(self, rows: Rows) -> Array:
        """(rows, classes); or for regression the predictions, (rows,)."""
        scores = rows.features @ self.coef.T + self.intercept
        if self.loss == "poisson":
            with np.errstate(over="ignore"):
                return np.exp(scores) * (1 if rows.exposure is None else rows.exposure)
        binary = self.classes is not None and scores.ndim == 1
        return np.column_stack([np.zeros(len(scores)), scores]) if binary else scores

    def predict(self, scores: Array) -> Array:
        return scores if self.classes is None else self.classes[scores.argmax(axis=1)]

    @staticmethod
    def probabilities(scores: Array) -> Array:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def score(
        self, group: Group, scores: Array, targets: Array, weights: Array | None
    ) -> dict[str, float]:
        """Over all ranks' labelled rows; empty if there are none. Collective."""
        weighted = weights is not None
        if weights is None:
            weights = np.ones(len(targets))
        counted = ~np.isnan(targets) & (weights > 0)
        scores, targets, weights = scores[counted], targets[counted], weights[counted]
        own = [] if self.classes is None else class_sums(scores, targets, weights)
        rows, unknown, weighted, *sums = group.sum(
            [len(targets), (targets < 0).sum(), weighted, *own]
        )
        if not rows:
            return {}
        found: dict[str, float] = {"rows": int(rows)} | ({"weighted": True} if weighted else {})
        if self.classes is not None:
            found |= class_scores(group, scores, targets, weights, sums)
            return found | {"unknown_labels": int(unknown)}
        if self.loss == "poisson":
            found["deviance"] = deviance(group, scores, targets, weights)
        return found | regression_scores(group, scores, targets, weights)
