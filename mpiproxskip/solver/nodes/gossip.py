"""A gossip method's iteration: local steps up to the next round, then the round."""

from time import perf_counter

from ...algorithms.base import Method
from ...arrays import Array
from ...network.channels import Gossip
from ...network.coin import Coin
from ...network.links import Links
from ...options import MethodOptions
from ...parallel.group import Group
from ...problems.steps import LocalSteps, Problem
from ..records import Observation, Plan, observe
from .base import Node


class GossipNode(Node):
    """It iterates without any global collective."""

    kept: tuple[str, ...] = ("counts", "method", "steps", "gossip")

    def __init__(
        self,
        group: Group,
        links: Links,
        problem: Problem,
        kind: type[Method],
        options: MethodOptions,
    ) -> None:
        super().__init__(group, links, problem)
        self._kind, self._options, self.gossip = (
            kind,
            options,
            Gossip(links, options.compress, None),
        )
        self._coin = Coin(links.seed, kind.random_rounds)
        self._seen: Observation | None = None

    def _begin(
        self, plan: Plan, u: Array, correction: Array, steps: LocalSteps, seed: int | None
    ) -> None:
        self.close()
        self.plan, self.gossip = plan, Gossip(self.links, self.gossip.compress, seed)
        self.method = self._kind(u, correction, steps, self.gossip, plan.rates)
        self.steps, self.message_bytes = self.method.steps, self.gossip.message_bytes
        self._take, self._round = self.method.local_steps(), self.method.communicate

    def close(self) -> None:
        self.gossip.close()

    @property
    def point(self) -> Array:
        return self.steps.point(self.method.x)

    def observe(self) -> Observation:
        """Once in an iteration."""
        iteration = self.counts.iterations
        if self._seen is None or self._seen.iteration != iteration:
            self._seen = observe(self.group, self.problem, self.point, iteration, not iteration)
        return self._seen

    def advance(self, until_iteration: int, until_round: int) -> None:
        counts, ledger, links = self.counts, self.group.ledger, self.links
        take, communicate = self._take, self._round
        rounds = links.round = counts.rounds
        left, taken = until_iteration - counts.iterations, counts.steps_into_round
        rows, waited, began = self.steps.row_gradients, ledger.waited, perf_counter()
        with self.group.charging("gossip"):
            while left and rounds < until_round:
                gaps = self._coin.gaps(rounds, until_round, self.plan.rates.comm_prob)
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
                    rounds = links.round = rounds + 1
                    taken = 0
        counts.solve_seconds += perf_counter() - began
        counts.communicate_seconds += ledger.waited - waited
        counts.row_gradients += self.steps.row_gradients - rows
        counts.iterations, counts.rounds = until_iteration - left, rounds
        counts.steps_into_round = taken
