"""A change of variables that couples softmax's classes.

Near the optimum some pairs of classes are confused and others never are, so one curvature per row
is a loose bound. The Hessian in a row's scores is the sum over pairs of p_j p_l (e_j − e_l)², and
raising each chance p to some q bounds it.
"""

import numpy as np

from ..arrays import Array
from ..parallel.group import Group
from . import moments
from .curvature import largest_eigenvalue, least_curvature, shared_inverse_root
from .linear import LinearProblem
from .losses import Softmax
from .variables import Variables


def chances(scores: Array, headroom: float) -> Array:
    """q, (rows, classes). No product of two chances exceeds 1/4."""
    return np.minimum(0.5, 2 * headroom * (Softmax.chances(scores) + 1e-9))


def change_of_variables(group: Group, problem: LinearProblem, q: Array) -> Variables:
    """Collective."""
    classes, features, width = problem.outputs, problem.features, problem.width
    share = problem.weight / group.size
    centre = np.zeros(features)
    if problem.options.intercept:
        centre = group.sum(np.full(problem.rows, 1 / problem.shard.total_rows) @ problem.data)
    bound = np.zeros((classes, width, classes, width))
    for span, slab in moments.centred_slabs(problem.data, centre):
        rows = np.column_stack([slab, np.ones(len(slab))])[:, :width]
        for c in range(classes):
            pair_weights = -share * q[span, c, None] * q[span]
            pair_weights[:, c] = 0
            pair_weights[:, c] = -pair_weights.sum(axis=1)
            spread = (pair_weights[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
            bound[c] += (rows.T @ spread).reshape(width, classes, width)
    # The loss is flat along a shift of all classes. No gradient points that way: do not stretch it.
    bound += np.diag(np.einsum("cjcj->j", bound) / classes**2)[None, :, None, :]
    floor = np.tile(np.append(least_curvature(problem, centre), 0)[:width], classes)
    factor = shared_inverse_root(group, bound.reshape(len(floor), len(floor)), floor)
    return Variables(shift=centre if problem.options.intercept else np.empty(0), factor=factor)


def smoothness(problem: LinearProblem, variables: Variables, q: Array) -> float:
    """This node's L in the variables u. Local."""
    totals = q.sum(axis=1, keepdims=True)

    def times(u: Array) -> Array:
        x = variables.to_point(u)
        scores = problem.scores(x)
        product = problem.weighted_rows(q * (totals * scores - (q * scores).sum(axis=1)[:, None]))
        problem.coefficients(product)[:] += problem.penalty_bound * problem.coefficients(x)
        return variables.pull_back(product)

    return largest_eigenvalue(times, len(problem.start))
