"""Loaded data with its model, which ``run``, ``compare`` and ``plan`` share."""

import zlib
from functools import cached_property
from time import perf_counter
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
from ..report.folder import summary_of
from ..report.model import Model
from ..solver.checkpoint import Identity
from ..solver.loop import Solver
from ..solver.reference import reference_optimum
from ..solver.result import Result
from . import inference
from .settings import Settings


class Dataset:
    """Loaded once, and ready for any number of runs. All methods are collective."""

    def __init__(self, group: Group, settings: Settings, network: Network | None = None) -> None:
        """Once the rows are dealt, the group is confined to any ``network``."""
        began = perf_counter()
        self.group, self._data = group, settings.data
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
        checksum = zlib.crc32(str(group.rank).encode(), self.shard.checksum())
        self._checksum, self.load_seconds = int(group.sum(checksum)), perf_counter() - began
        self._reference_cost: dict[str, float] = {}

    @cached_property
    def optimum(self) -> Array:
        """A measuring device, so its traffic is kept out of the runs' accounts."""
        began, group = perf_counter(), self.group.fork("monitor")
        optimum = reference_optimum(group, self.problem)
        self._reference_cost = {"bytes": group.total_sent(), "seconds": perf_counter() - began}
        return optimum

    def identity(self, settings: Settings, network: Network) -> Identity:
        """Local, and whole on rank 0."""
        return {
            "ranks": self.group.size,
            "data": self._checksum,
            "graph": network.checksum,
            "options": settings.to_json(),
        }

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

    def summary(
        self, solver: Solver, result: Result, total_seconds: float, **more: Any
    ) -> dict[str, Any]:
        """Local."""
        outside = {"total": total_seconds, "load": self.load_seconds, "setup": solver.setup_seconds}
        measured = {"reference": self._reference_cost} if self._reference_cost else {}
        seconds = outside | result.seconds
        return summary_of(result, seconds=seconds, data=self.describe(), **measured, **more)
