"""Whether another graph, or Chebyshev gossip, would be several times cheaper."""

import math

import numpy as np

from .chebyshev import Chebyshev
from .layout import Layout
from .spectrum import SHARE_WON
from .topologies import grid_shape

SEVERAL = 3.0


def alternatives(layout: Layout, condition: float | None, has_gossip_steps: bool) -> list[str]:
    """Estimates from Lemma 1, for that κ. Without one, all costs fall as the gap's root grows."""
    gap, advice = layout.spectrum.gap, []
    if layout.matchings or layout.hosts or gap > 1 / SEVERAL**2:
        return []

    def gains(wider: float) -> tuple[float, float]:
        """In rounds, and in gradients."""
        if condition is None:
            return (SHARE_WON * math.sqrt(wider / gap),) * 2
        before, after = (max(condition, 1 / each) for each in (gap, wider))
        return math.sqrt(before / after * wider / gap), before / after

    ways = [(gains(wider)[0], degree, name) for name, degree, wider in _regular(layout.nodes)]
    if ways := [way for way in ways if way[0] >= SEVERAL]:
        gain, degree, name = max(ways, key=lambda way: way[0] / way[1])
        advice.append(
            f"--topology {name} should need about {_rough(gain)} times fewer rounds, with {degree} "
            "neighbours each"
        )
    polynomial = Chebyshev.of(layout.spectrum, "auto")
    rounds, gradients = gains(polynomial.spectrum.gap)
    if has_gossip_steps and gradients >= SEVERAL:
        advice.append(
            f"--gossip-steps auto should need about {_rough(gradients)} times fewer gradients, and "
            f"{polynomial.steps / rounds:.1g} times the exchanges"
        )
    return advice


def _rough(gain: float) -> str:
    return f"{float(f'{gain:.{1 if gain < 10 else 2}g}'):,.0f}"


def _regular(nodes: int) -> list[tuple[str, int, float]]:
    """The name, degree and gap of two graphs whose eigenvalues are a Fourier transform."""
    powers = 2 ** np.arange((nodes - 1).bit_length())
    torus, exponential = np.zeros(grid_shape("torus", nodes)), np.zeros(nodes)
    torus[[1 % len(torus), -1, 0, 0], [0, 0, 1, -1]] = exponential[[*powers, *-powers]] = 1
    torus[0, 0], found = 0, []
    for name, links in (("torus", torus), ("exponential", exponential)):
        degree, second = int(links.sum()), np.sort(np.fft.fftn(links).real.ravel())[-2]
        found.append((name, degree, float(degree - second) / (1 + degree)))
    return found
