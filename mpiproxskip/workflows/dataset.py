"""Loaded data with its model, which ``run``, ``compare`` and ``plan`` share."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..data.load import load_shard
from ..data.shard import Schema
from ..inference.errors import Estimates, Inference, check_is_possible
from ..inference.references import without_references
from ..network.network import Network
from ..parallel.group import Group
from ..problems.linear import LinearProblem
from ..report.coefficients import Coefficients
from ..report.folder import write_run
from ..report.model import Model
from ..solver.handover import CONTENT_MODULUS
from ..solver.reference import reference_optimum
from ..solver.result import Result
from .settings import Settings
from .subject import NamedProblem, Subject


class Dataset(Subject):
    problem: LinearProblem
    estimates: Estimates | None = None  # once there are standard errors

    def __init__(self, group: Group, settings: Settings, network: Network | None = None) -> None:
        """Once the rows are dealt, the group is confined to any ``network``."""
        super().__init__(group)
        self._data = settings.data
        self.shard = load_shard(group, settings.data, settings.read, settings.model.loss)
        if network:
            network.confine(group)
        self.schema = self.shard.schema or Schema(self.shard.features.shape[1])
        model, self.inference = settings.model, None
        self._coding = without_references(group, self.shard, model, settings.read.takes_cells_only)
        if model.inference:
            check_is_possible(self._coding.shard)
        self.problem = LinearProblem(group, self._coding.shard, model)
        if model.inference:
            self.inference = inference = Inference(group, self.problem)
            self.problem.shard.warnings += inference.warnings
            if self.shard.partition == "per node" and group.size > 1:
                self.problem.shard.warnings += inference.disclosures(group, self.shard)
        self._loaded(self.shard.checksum())

    @cached_property
    def content(self) -> int:
        return self.shard.unordered_checksum() % CONTENT_MODULUS

    def _find_optimum(self, group: Group) -> Array:
        return reference_optimum(group, self.problem)

    def write(self, folder: Path, summary: dict[str, Any], result: Result) -> None:
        model = self.model(result)
        write_run(
            folder, summary, result.trace, (model, self.coefficients(result)) if model else None
        )

    def model(self, result: Result) -> Model | None:
        """Local."""
        if result.status == "diverged":
            return None
        problem = self.problem
        coef = np.zeros((problem.outputs, self.schema.features))
        coef[:, self._coding.kept] = problem.coefficients(result.x)
        intercept = problem.intercepts(result.x).sum(axis=1)
        if problem.outputs == 1:
            coef, intercept = coef[0], intercept[0]
        return Model(coef, intercept, self.shard.classes, self.schema, problem.options.loss)

    def coefficients(self, result: Result) -> Coefficients:
        """Local."""
        parts = self.schema, self.shard.classes, self._coding.references, self.estimates
        return Coefficients(result.x, *parts)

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
