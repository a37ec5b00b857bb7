"""Several exchanges in place of one: a polynomial G of I − W with a far wider spectral gap.

Scaman, Bach, Bubeck, Lee and Massoulié, 2017. With χ = λmax/λmin⁺ of I − W, and T = ⌊√χ⌋
exchanges, the same ratio of G is at most 4.
"""

import math
from dataclasses import dataclass

from .spectrum import Spectrum


@dataclass(frozen=True)
class Chebyshev:
    graph: Spectrum
    steps: int  # T

    @classmethod
    def of(cls, graph: Spectrum, steps: int | str) -> "Chebyshev":
        best = math.floor(math.sqrt((1 - graph.smallest) / graph.gap) + 1e-9)
        return cls(graph, max(best, 1) if steps == "auto" else int(steps))

    @property
    def scale(self) -> float:
        """It centres the eigenvalues of I − W on 1."""
        return 2 / (1 - self.graph.smallest + self.graph.gap)

    def momenta(self) -> list[float]:
        """ω of each step in d⁺ = d⁻ + ω(d − d⁻ + scale · (I − W)(x − d)), from 0 to Gx."""
        radius, momenta = 1 - self.scale * self.graph.gap, [2.0]
        while len(momenta) < self.steps:
            momenta.append(1 / (1 - radius * radius * momenta[-1] / 4))
        return [1.0, *momenta[1:]]

    @property
    def spectrum(self) -> Spectrum:
        """Bounds that of I − G, which takes the place of W."""
        radius = max(1 - self.scale * self.graph.gap, 0.0)
        ripple = radius * math.prod(radius * momentum / 2 for momentum in self.momenta()[1:])
        return Spectrum(1 - ripple, -ripple)
