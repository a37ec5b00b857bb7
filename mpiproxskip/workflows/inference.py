"""``--inference``: reference categories before the fit, and standard errors after it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Array, Matrix
from ..data.cells import listing
from ..data.shard import Shard
from ..errors import require
from ..parallel.group import Group
from ..problems import moments
from ..problems.linear import LinearProblem
from ..solver.stopping.advice import listed

MOST_PARAMETERS = 5000
FLAT = 1e-11  # an eigenvalue for a unit diagonal, below which rounding spoils the errors' digits


def without_references(shard: Shard) -> tuple[Shard, Array]:
    """The shard without each text column's first category, and the features that remain."""
    schema, classes = shard.schema, 0 if shard.classes is None else len(shard.classes)
    assert schema
    require(
        classes <= 2,
        f"--inference is for two classes, and the label has {classes}. Merge them into two, or "
        "leave it out.",
    )
    kept = np.arange(schema.features)
    if references := [f"{c.name}={c.categories[0]}" for c in schema.columns if c.categories]:
        starts = np.cumsum([0] + [len(column.means) for column in schema.columns])
        kept = np.delete(
            kept, [at for at, c in zip(starts, schema.columns, strict=False) if c.categories]
        )
        columns = tuple(
            replace(c, means=c.means[1:], categories=c.categories[1:]) if c.categories else c
            for c in schema.columns
            if len(c.categories) != 1
        )
        shard = replace(
            shard,
            features=_columns(shard.features, kept),
            schema=replace(schema, features=len(kept), columns=columns),
            notes=[*shard.notes, f"the reference categories are {listing(references, 12)}"],
        )
    require(len(kept), "every column holds a single category, so there is nothing to estimate.")
    require(
        len(kept) < MOST_PARAMETERS,
        f"--inference is limited to {MOST_PARAMETERS:,} parameters, and this model has "
        f"{len(kept):,} features. Leave some out with --drop.",
    )
    return shard, kept


def _columns(features: Matrix, kept: Array) -> Matrix:
    return features[:, kept] if sparse.issparse(features) else features.take(kept, axis=1)


def check_enough_rows(problem: LinearProblem) -> None:
    require(
        problem.total_weight > problem.width,
        f"--inference needs more rows than the {problem.width:,} parameters, and they count as "
        f"{problem.total_weight:,.6g}. Leave columns out with --drop, or give weights that are "
        "numbers of rows.",
    )


def standard_errors(group: Group, problem: LinearProblem, x: Array) -> Array:
    """The roots of the inverse Hessian's diagonal. Collective."""
    scale = problem.weight * problem.total_weight / group.size  # from f_i to the log-likelihood
    curvature = scale * problem.loss.curvature(problem.scores(x))
    sums = group.sum(np.append(curvature @ problem.data, [curvature.sum(), problem.value(x)]))
    # About the mean, or a column far from zero would look like the intercept.
    centre = sums[:-2] / sums[-2] * problem.options.intercept
    hessian, upper = np.zeros((problem.width,) * 2), np.triu_indices(problem.width)
    for span, rows in moments.centred_slabs(problem.data, centre, problem.width):
        rows *= np.sqrt(curvature[span, None])
        hessian += rows.T @ rows
    hessian[upper] = group.sum(hessian[upper])
    variances = group.on_root(lambda: _variances(problem, hessian, centre))
    if problem.loss.is_quadratic:
        squares = 2 * sums[-1] * problem.total_weight / group.size
        variances *= squares / (problem.total_weight - problem.width)
    return np.sqrt(variances)


def _variances(problem: LinearProblem, upper: Array, centre: Array) -> Array:
    lengths = np.sqrt(np.where(upper.diagonal() > 0, upper.diagonal(), 1))
    values, vectors = np.linalg.eigh(upper / lengths / lengths[:, None], "U")
    flat = np.flatnonzero((vectors[:, values < FLAT] ** 2).sum(axis=1) > 1e-6)
    names = problem.column_names(flat[flat < problem.features].tolist())
    fault = (
        "they are collinear, or nearly. Leave one" if len(names) > 1 else "it is constant. Leave it"
    )
    require(not len(flat), f"--inference cannot estimate {listed(names)}: {fault} out with --drop.")
    root = vectors / np.sqrt(values) / lengths[:, None]
    root[problem.features :] -= centre @ root[: problem.features]
    return (root**2).sum(axis=1)
