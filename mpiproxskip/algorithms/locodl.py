"""LoCoDL (Condat, Maranjyan and Richtárik, 2025).

Half of the L2 penalty is split off, and all nodes step on it with the same w and correction v.
On the coin each uploads d = C(x − w), for an unbiased C of relative variance ω, and gets back
d̄ = Σd/(2n). Then x += θ(w + d̄ − x), w += θd̄, y += k(d − d̄) and v −= k·d̄, with θ = 1/(1 + ω/n)
and k = pθ/(1 + 2ω).
"""

from collections.abc import Callable
from dataclasses import replace

from ..network.compressors import is_packed
from ..network.kernels.packing import bits_of, packed_bytes, relative_variance
from ..network.server import RoundedSum
from ..options import MethodOptions
from .base import PRECONDITIONING, RESTARTS, Method
from .peer import Peer, Rates


class LoCoDL(Method):
    name = "locodl"
    allows = (PRECONDITIONING, RESTARTS)
    random_rounds = served = in_place = True
    own_options = ("compress",)

    @classmethod
    def completed(cls, options: MethodOptions) -> MethodOptions:
        return replace(options, compress="quantize:4") if options.compress == "none" else options

    @classmethod
    def takes(cls, option: str) -> bool:
        return option != "l1" and super().takes(option)

    @classmethod
    def objection(cls, options: MethodOptions, links_change: bool) -> str | None:
        if is_packed(options.compress):
            return None
        return (
            f"locodl's rates need an unbiased compressor of known variance, and {options.compress} "
            "is none. Use quantize:BITS, or --algorithm choco-sgd."
        )

    @classmethod
    def settle(cls, options: MethodOptions, nodes: int, rates: Rates) -> tuple[Rates, float]:
        return rates, _theta_and_k(bits_of(options.compress), nodes)[1]

    def start(self, node: Peer) -> None:
        self._bits, size = bits_of(node.gossip.compress), len(self.x)
        server = node.gossip.server((packed_bytes(size, self._bits) + 8 * size) / 2)
        self._add_up = RoundedSum(server, size, self._bits)
        node.steps, shared_steps = node.steps.split_off_penalty()
        self.w, self.v = self.x.copy(), 0 * self.x
        self._take_shared = shared_steps.bind(self.w, self.v)
        # v is such that w stands still, which makes it zero at the start.
        self._take_shared(1)
        self.v[:], self.w[:] = self.w - self.x, self.x
        self.correction -= self.v

    def stepper(self, node: Peer) -> Callable[[int], None]:
        take_own = super().stepper(node)

        def take(steps: int) -> None:
            take_own(steps)
            self._take_shared(steps)

        return take

    def round(self, node: Peer) -> None:
        x, w, nodes = self.x, self.w, node.size
        theta, k = _theta_and_k(self._bits, nodes)
        mean, d = self._add_up(x - w) / (2 * nodes), self._add_up.own
        x += theta * (w + mean - x)
        w += theta * mean
        self.correction += node.comm_prob * k * (d - mean)
        self.v -= node.comm_prob * k * mean


def _theta_and_k(bits: int, nodes: int) -> tuple[float, float]:
    """At p = 1."""
    omega = relative_variance(bits)
    theta = 1 / (1 + omega / nodes)
    return theta, theta / (1 + 2 * omega)
