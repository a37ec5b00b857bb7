"""LoCoDL (Condat, Maranjyan and Richtárik, 2025).

Half of the L2 penalty is split off, and all nodes step on it with the same w and correction v.
On the coin each uploads d = C(x − w), for an unbiased C of relative variance ω, and gets back
d̄ = Σd/(2n). Then x += θ(w + d̄ − x), w += θd̄, y += k(d − d̄) and v −= k·d̄, with θ = 1/(1 + ω/n)
and k = pθ/(1 + 2ω).
"""

from collections.abc import Callable
from dataclasses import replace

from ..network.channels import Gossip
from ..network.kernels.packing import bits_of, packed_bytes, relative_variance
from ..network.server import RoundedSum
from ..options import MethodOptions
from .base import Method, Rates


class LoCoDL(Method):
    name = "locodl"
    random_rounds = served = True
    own_options = ("compress",)

    @classmethod
    def completed(cls, options: MethodOptions) -> MethodOptions:
        return replace(options, compress="quantize:4") if options.compress == "none" else options

    @classmethod
    def settle(cls, options: MethodOptions, nodes: int, rates: Rates) -> tuple[Rates, float]:
        return rates, _theta_and_k(bits_of(options.compress), nodes)[1]

    def prepare(self, gossip: Gossip) -> None:
        self._bits, size = bits_of(gossip.compress), len(self.x)
        server = gossip.server((packed_bytes(size, self._bits) + 8 * size) / 2)
        self._nodes, self._add_up = server.nodes, RoundedSum(server, size, self._bits)
        self.steps, self._shared_steps = self.steps.split_off_penalty()
        self.w, self.v = self.x.copy(), 0 * self.x
        self._take_shared = self._shared_steps.bind(self.w, self.v)
        # v is such that w stands still, which makes it zero at the start.
        self._take_shared(1)
        self.v[:], self.w[:] = self.w - self.x, self.x
        self.correction -= self.v

    def local_steps(self) -> Callable[[int], None]:
        take_own = super().local_steps()

        def take(steps: int) -> None:
            take_own(steps)
            self._take_shared(steps)

        return take

    def communicate(self) -> None:
        x, w, nodes = self.x, self.w, self._nodes
        theta, k = _theta_and_k(self._bits, nodes)
        mean, d = self._add_up(x - w) / (2 * nodes), self._add_up.own
        x += theta * (w + mean - x)
        w += theta * mean
        self.correction += self.rates.comm_prob * k * (d - mean)
        self.v -= self.rates.comm_prob * k * mean


def _theta_and_k(bits: int, nodes: int) -> tuple[float, float]:
    """At p = 1."""
    omega = relative_variance(bits)
    theta = 1 / (1 + omega / nodes)
    return theta, theta / (1 + 2 * omega)
