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
def relax(x: Array, inbox: Array, weights: Array, y: Array, rate: float, gain: float) -> None:
    """With move = rate · (I − W)x: x −= move and y += gain · move. Overwrites ``inbox``."""
    degree = len(weights)
    if degree == 1:
        first = rate * weights[0]
        for i in range(len(x)):
            move = first * (x[i] - inbox[0, i])
            x[i] -= move
            y[i] += gain * move
    elif degree == 2:
        first, second = rate * weights[0], rate * weights[1]
        for i in range(len(x)):
            move = first * (x[i] - inbox[0, i]) + second * (x[i] - inbox[1, i])
            x[i] -= move
            y[i] += gain * move
    elif degree > 2:
        _disagreement(x, inbox, weights)
        for i in range(len(x)):
            move = rate * inbox[0, i]
            x[i] -= move
            y[i] += gain * move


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
