"""Loaded data with its model, which ``run``, ``compare`` and ``plan`` share."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..data.load import load_shard
from ..data.shard import Schema
from ..network.network import Network
from ..parallel.group import Group
from ..problems.linear import LinearProblem
from ..report.coefficients import Coefficients
from ..report.folder import write_run
from ..report.model import Model
from ..solver.handover import CONTENT_MODULUS
from ..solver.reference import reference_optimum
from ..solver.result import Result
from . import inference
from .settings import Settings
from .subject import NamedProblem, Subject


class Dataset(Subject):
    problem: LinearProblem

    def __init__(self, group: Group, settings: Settings, network: Network | None = None) -> None:
        """Once the rows are dealt, the group is confined to any ``network``."""
        super().__init__(group)
        self._data = settings.data
        self.shard = fitted = load_shard(group, settings.data, settings.read, settings.model.loss)
        if network:
            network.confine(group)
        self.schema = self.shard.schema or Schema(self.shard.features.shape[1])
        self._fitted_features: Array | slice = slice(None)
        if settings.model.inference:
            fitted, self._fitted_features = inference.without_references(fitted)
        self.problem = LinearProblem(group, fitted, settings.model)
        if settings.model.inference:
            inference.check_enough_rows(self.problem)
        self._loaded(self.shard.checksum())

    @cached_property
    def content(self) -> int:
        return self.shard.unordered_checksum() % CONTENT_MODULUS

    def _find_optimum(self, group: Group) -> Array:
        return reference_optimum(group, self.problem)

    def write(
        self, folder: Path, summary: dict[str, Any], result: Result, errors: Array | None = None
    ) -> None:
        model = self.model(result)
        fit = (model, self.coefficients(result, errors)) if model else None
        write_run(folder, summary, result.trace, fit)

    def model(self, result: Result) -> Model | None:
        """Local."""
        if result.status == "diverged":
            return None
        problem = self.problem
        coef = np.zeros((problem.outputs, self.schema.features))
        coef[:, self._fitted_features] = problem.coefficients(result.x)
        intercept = problem.intercepts(result.x).sum(axis=1)
        if problem.outputs == 1:
            coef, intercept = coef[0], intercept[0]
        return Model(coef, intercept, self.shard.classes, self.schema, problem.options.loss)

    def coefficients(self, result: Result, errors: Array | None = None) -> Coefficients:
        """Local."""
        fitted = self.problem.shard
        return Coefficients(result.x, fitted.schema or self.schema, fitted.classes, errors)

    def describe(self) -> dict[str, Any]:
        """Local."""
        shard = self.problem.shard
        return {
            "source": self._data.name,
            "rows": shard.total_rows,
            "features": self.problem.features,
            "classes": 0 if shard.classes is None else len(shard.classes),
            "sparse": sparse.issparse(shard.features),
            "partition": shard.partition,
            "label": self.schema.label,
            "weights": self.schema.weights,
            "exposure": self.schema.exposure,
            "notes": shard.notes,
            "warnings": shard.warnings,
        }


def subject_of(group: Group, settings: Settings, network: Network) -> Subject:
    return (NamedProblem if settings.problem else Dataset)(group, settings, network)
