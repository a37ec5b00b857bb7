"""Combining the neighbours' vectors with one's own, in one pass.

``inbox`` has a row per neighbour. (I − W)x is summed as Σ w_j (x − x_j), which is exactly zero
when the nodes agree.
"""

from ...arrays import Array
from ...parallel.compiler import kernel


@kernel
def mix(x: Array, inbox: Array, weights: Array) -> None:
    """x = Wx. Overwrites ``inbox``."""
    if len(weights):
        _disagreement(x, inbox, weights)
        for i in range(len(x)):
            x[i] -= inbox[0, i]


@kernel
def disagree(x: Array, inbox: Array, weights: Array, rate: float) -> None:
    """Leave rate · (I − W)x in the first row of ``inbox``."""
    degree, move = len(weights), inbox[0]
    if degree == 1:
        first = rate * weights[0]
        for i in range(len(x)):
            move[i] = first * (x[i] - move[i])
    elif degree == 2:
        first, second, other = rate * weights[0], rate * weights[1], inbox[1]
        for i in range(len(x)):
            move[i] = first * (x[i] - move[i]) + second * (x[i] - other[i])
    elif degree > 2:
        _disagreement(x, inbox, weights)
        for i in range(len(x)):
            move[i] *= rate


@kernel
def _disagreement(x: Array, inbox: Array, weights: Array) -> None:
    """Leave (I − W)x in the first row of ``inbox``."""
    weight = weights[0]
    for i in range(len(x)):
        inbox[0, i] = weight * (x[i] - inbox[0, i])
    for neighbour in range(1, len(weights)):
        weight = weights[neighbour]
        for i in range(len(x)):
            inbox[0, i] += weight * (x[i] - inbox[neighbour, i])
