"""Standard errors of each kind, with what must hold for them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..data.cells import listing
from ..data.shard import Shard
from ..data.spellings import near_misses
from ..errors import require
from ..parallel.group import Group
from ..problems import moments
from ..problems.linear import LinearProblem
from ..solver.result import Result
from ..solver.stopping.advice import ROUNDING_HIDES
from .clusters import Clusters
from .curvature import Curvature

MOST_PARAMETERS = 5000
FEW_CLUSTERS = 30
OVERDISPERSED = 1.2  # Pearson's statistic over its degrees of freedom, if that is no chance


class Estimates(NamedTuple):
    x: Array
    errors: Array
    degrees: float  # of freedom, for Student's t; infinite for the normal distribution
    about: dict[str, Any]
    warnings: list[str]


def check_is_possible(shard: Shard) -> None:
    """Before a problem is built."""
    classes = [] if shard.classes is None else shard.classes.astype(str).tolist()
    alike = "".join(f"; {note}" for note in near_misses("it", classes))
    require(
        len(classes) <= 2,
        f"--inference is for two classes, and the label has {len(classes)}: {listing(classes)}"
        f"{alike}. Merge them into two, or leave it out.",
    )
    require(
        (features := shard.features.shape[1]) < MOST_PARAMETERS,
        f"--inference is limited to {MOST_PARAMETERS:,} parameters, and this model has "
        f"{features:,} features. Leave some out with --drop.",
    )


class Inference:
    """Built before the fit, so that a refusal costs no work. All methods are collective."""

    def __init__(self, group: Group, problem: LinearProblem) -> None:
        require(
            problem.total_weight > problem.width,
            f"--inference needs more rows than the {problem.width:,} parameters, and they count as "
            f"{problem.total_weight:,.6g}. Leave columns out with --drop, or give weights that are "
            "numbers of rows.",
        )
        self._problem, self._kind = problem, problem.options.errors or "model"
        keys, self.warnings = problem.shard.clusters, list[str]()
        self._clusters = clusters = None if keys is None else Clusters(group, keys)
        if not clusters:
            return
        require(
            clusters.count > 1,
            f"--errors {self._kind} finds a single cluster. Cluster by a column with several "
            "values, or give a file for each site; or use --errors robust.",
        )
        if clusters.count < FEW_CLUSTERS:
            self.warnings.append(
                f"there are only {clusters.count} clusters. With fewer than {FEW_CLUSTERS}, "
                "clustered errors tend to be too small: compare them with --errors robust."
            )

    def disclosures(self, group: Group, whole: Shard) -> list[str]:
        """Warnings of sums that are one row's. ``whole`` still has the reference categories."""
        counts = np.zeros(whole.features.shape[1])
        for _, slab in moments.slabs(whole.features):
            counts += (slab != 0).sum(axis=0)
        names, own = whole.schema.feature_names() if whole.schema else (), []
        if lone := [names[at] for at in np.flatnonzero(counts == 1).tolist()]:
            own.append(f"a single row with {listing(lone, 3)}")
        if self._clusters and (rows := self._clusters.lone_rows):
            own.append(f"a single row in {rows:,} of the clusters that span sites")

        def warn(each: list[list[str]]) -> list[str]:
            found = [f"rank {rank} has {' and '.join(own)}" for rank, own in enumerate(each) if own]
            shown = "; ".join(found[:4]) + "; and so on" * (len(found) > 4)
            return [f"{shown}. The sums that are sent give such a row away."] * bool(found)

        return group.merge(own, warn)

    @staticmethod
    def can_conclude(result: Result) -> bool:
        """Local. Newton's method gets past what rounding hides from the solver."""
        return result.status == "converged" or ROUNDING_HIDES in result.message

    def conclude(self, group: Group, result: Result) -> tuple[Result, Estimates]:
        """The result at the exact optimum, and the errors there."""
        estimates = self._estimates(group, result.x)
        if result.status != "converged":
            objective = float(group.sum(self._problem.value(estimates.x))) / group.size
            message = "converged, with Newton's method for the last digits"
            result = replace(result, status="converged", message=message, objective=objective)
        return replace(result, x=estimates.x), estimates

    def _estimates(self, group: Group, x: Array) -> Estimates:
        problem, clusters = self._problem, self._clusters
        curvature, rows = Curvature(group, problem, x), problem.total_weight
        (slopes, second), degrees = curvature.derivatives(), rows - problem.width
        about: dict[str, Any] = {"errors": self._kind}
        dispersion = 1.0
        if problem.options.loss != "logistic":
            pearson = np.divide(slopes**2, second, out=np.zeros_like(second), where=second > 0)
            about["dispersion"] = dispersion = float(group.sum(pearson.sum())) / degrees
        if clusters:
            about["clusters"] = count = clusters.count
            factor, degrees = count / (count - 1) * (rows - 1) / degrees, count - 1
            variances = factor * group.sum(clusters.squares(group, curvature, slopes))
        elif self._kind == "robust":
            variances = rows / degrees * group.sum(self._squares(curvature, slopes))
        else:
            variances = curvature.variances * (dispersion if problem.loss.is_quadratic else 1)
        warnings = self._overdispersion(dispersion, degrees)
        about["degrees_of_freedom"] = degrees = degrees if problem.loss.is_quadratic else math.inf
        return Estimates(curvature.x, np.sqrt(variances), degrees, about, warnings)

    def _squares(self, curvature: Curvature, slopes: Array) -> Array:
        """A row of weight w counts as w rows, each with that part of its slope. Local."""
        weights, total = self._problem.shard.weights, np.zeros(self._problem.width)
        squares = slopes**2 / (1 if weights is None else weights)
        for span, rows in curvature.rows():
            total += squares[span] @ curvature.moves(rows) ** 2
        return total

    def _overdispersion(self, dispersion: float, degrees: float) -> list[str]:
        is_assumed = self._problem.options.loss == "poisson" and self._kind == "model"
        if not (is_assumed and dispersion > max(OVERDISPERSED, 1 + 3 * math.sqrt(2 / degrees))):
            return []
        return [
            f"the counts are overdispersed: they vary {dispersion:.3g} times as much as Poisson "
            f"counts do, so these errors are about {math.sqrt(dispersion):.2g} times too small. "
            "Use --errors robust."
        ]
