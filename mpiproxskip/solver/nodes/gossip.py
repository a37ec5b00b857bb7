"""A gossip method's iteration: local steps up to the next round, then the round."""

from time import perf_counter

from ...algorithms.base import Method, Rates
from ...arrays import Array
from ...network.channels import Gossip
from ...network.coin import Coin
from ...network.links import Links
from ...network.network import Network
from ...options import MethodOptions
from ...parallel.group import Group
from ...problems.steps import LocalSteps, Problem
from ..observation import Observation, observe
from ..state import State, nest
from .base import Node


class GossipNode(Node):
    """It iterates without any global collective."""

    is_accelerated = False

    def __init__(
        self,
        group: Group,
        network: Network,
        problem: Problem,
        kind: type[Method],
        options: MethodOptions,
    ) -> None:
        super().__init__(group, Links(network, options.link_loss, options.seed))
        self.problem, self.kind, self._compress = problem, kind, options.compress
        self._coin = Coin(options.seed, kind.random_rounds)
        self.gossip = Gossip(self.links, self._compress, None)

    def begin(
        self, u: Array, correction: Array, steps: LocalSteps, rates: Rates, seed: int | None
    ) -> None:
        """Start the method afresh at u. Collective."""
        self.close()
        self.gossip = Gossip(self.links, self._compress, seed)
        self.method = self.kind(u, correction, steps, self.gossip, rates)
        self.steps, self.rates = self.method.steps, rates
        self._take, self._round = self.method.local_steps(), self.method.communicate

    def close(self) -> None:
        self.gossip.close()

    @property
    def point(self) -> Array:
        return self.steps.point(self.method.x)

    @property
    def message_bytes(self) -> int:
        return self.gossip.message_bytes

    def observe(self) -> Observation:
        iteration, rounds = self.counts.iterations, self.counts.rounds
        return observe(self.group, self.problem, self.point, iteration, rounds, not iteration)

    def _numbered_round(self) -> None:
        self._round()
        self.links.round += 1

    def advance(self, until_iteration: int, until_round: int) -> None:
        counts, links, take = self.counts, self.links, self._take
        communicate = self._numbered_round if links.vary else self._round
        links.round, links.sent_bytes = counts.rounds, counts.sent_bytes
        rows, waited = self.steps.row_gradients, self.gossip.seconds
        left, rounds, taken = (
            until_iteration - counts.iterations,
            counts.rounds,
            counts.steps_into_round,
        )
        began = perf_counter()
        while left and rounds < until_round:
            gaps = self._coin.gaps(rounds, until_round, self.rates.comm_prob)
            gaps[0] -= taken
            for gap in gaps:
                if gap > left:
                    if left:
                        take(left)
                    taken, left = taken + left, 0
                    break
                take(gap)
                communicate()
                left -= gap
                rounds += 1
                taken = 0
        counts.solve_seconds += perf_counter() - began
        counts.communicate_seconds += self.gossip.seconds - waited
        counts.row_gradients += self.steps.row_gradients - rows
        counts.iterations, counts.rounds = until_iteration - left, rounds
        counts.steps_into_round, counts.sent_bytes = taken, links.sent_bytes

    def arrays(self) -> State:
        return nest(
            method=self.method.state(), steps=self.steps.state(), gossip=self.gossip.state()
        )
