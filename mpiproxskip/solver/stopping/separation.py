"""Classes or zero counts that a plane separates, so that an unpenalised model has no optimum."""

import numpy as np

from ...arrays import Array
from ...parallel.group import Group
from ...problems.linear import LinearProblem
from ...problems.losses import NOWHERE
from ...problems.preconditioning import change_of_variables, kind_for_newton
from . import conjugate

CERTAIN = 16.0  # a margin whose chance of error is 1e-7


def separating_direction(
    group: Group, problem: LinearProblem, x: Array, proven: bool
) -> Array | None:
    """A direction in which some rows' margins grow for ever, if x shows one. Collective.

    If not x itself, it is the part of x that only rows which are already certain can see. Unless
    it must be ``proven``, it may also lower some of those rows' margins.
    """
    margins = problem.loss.margins(problem.scores(x - problem.start))
    if margins is None or problem.l2 or problem.l1:
        return None
    wrong = (margins <= 0).sum() - (problem.outputs > 1) * problem.rows  # less each row's own class
    wrong, certain = group.sum([wrong, (margins > CERTAIN).sum()])
    if not wrong:
        return x
    if not certain:
        return None
    scores = np.where(margins > CERTAIN, NOWHERE, problem.loss.first_score)
    kind = kind_for_newton(problem)
    variables = change_of_variables(group, problem, kind, problem.loss.curvature(scores))
    hessian, first = problem.hessian(x, scores), None
    target = group.sum(hessian(x)) / group.size
    for found in conjugate.solve(group, hessian, target, variables, problem.canonical):
        first = first or found.left
        if found.left <= 1e-10 * first:
            break
    gains = problem.loss.margins(problem.scores(x - found.step))
    assert gains is not None
    doubtful = np.abs(gains[margins <= CERTAIN]).max(initial=0)
    best, worst, doubtful = group.max([gains.max(initial=0), -gains.min(initial=0), doubtful])
    separates = best > 1 and doubtful < 1e-6 and (worst < 1e-6 or not proven)
    return x - found.step if separates else None
