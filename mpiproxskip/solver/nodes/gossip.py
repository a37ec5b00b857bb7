"""A method's iteration: local steps up to the next round, then the round; or its own step."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

from ...algorithms.base import Method
from ...algorithms.peer import Peer
from ...arrays import Array
from ...network.coin import Coin
from ...network.gossip import Gossip
from ...network.links import Links
from ...options import MethodOptions
from ...parallel.group import Group
from ...parallel.in_step import OutOfStep
from ...plugins.base import is_built_in, place_of
from ...plugins.blame import PluginError
from ...plugins.choices import built, settings_of
from ...plugins.keeping import check_savable
from ...problems.steps import LocalSteps, NodeProblem
from ..records import Observation, Plan, observe
from .base import Node

Round = Callable[[], bool | None]  # true if it sent nothing after all


class GossipNode(Node):
    """It iterates without any global collective."""

    kept: tuple[str, ...] = ("counts", "method", "steps", "gossip", "peer")

    def __init__(
        self,
        group: Group,
        links: Links,
        problem: NodeProblem,
        kind: type[Method],
        options: MethodOptions,
    ) -> None:
        super().__init__(group, links, problem)
        self._kind, self._options, self._steps_itself = kind, options, kind.writes("step")
        self.gossip = Gossip(links, "none", None)
        self._guard = None if is_built_in(kind) or kind.served else links.keep_in_step()
        self._coin = Coin(links.seed, kind.follows_coin(options))
        self._seen: Observation | None = None

    def _begin(
        self, plan: Plan, u: Array, correction: Array, steps: LocalSteps, seed: int | None
    ) -> None:
        self.close()
        kind, links, choices = self._kind, self.links, self._options.set
        self.plan, self.gossip = plan, Gossip(links, self._options.compress, seed, choices)
        self.peer = peer = Peer(steps, self.gossip, plan.rates, plan.curvature, seed or 0)
        self.method = method = built(kind, choices)
        vars(method).update(x=u.astype(steps.gradient.dtype))
        vars(method).update(correction=correction.astype(steps.gradient.dtype))
        with self.group.charging("setup"):
            kind.start(method, peer)
            self._meet("start")
        self.steps, peer.has_started = peer.steps, True
        hops = links.chebyshev.steps if links.chebyshev else 1
        self.message_bytes = self.gossip.message_bytes or hops * kind.vectors * method.x.nbytes
        self._take = (lambda steps: None) if self._steps_itself else kind.stepper(method, peer)
        self._round = self._communicate = self._rule()

    def _rule(self) -> Round:
        kind, peer, guard = self._kind, self.peer, self._guard
        rule = partial(kind.step if self._steps_itself else kind.round, self.method, peer)
        if kind.in_place and not guard:
            return rule

        def noting() -> bool:
            peer.has_talked = kind.in_place
            rule()
            if guard:
                guard.moment += 1
            return not peer.has_talked

        return noting

    def _meet(self, part: str) -> None:
        """A plug-in's mistakes in that part come to light before any global collective."""
        if self._guard:
            check_savable(self.method)
            try:
                self._guard.pause()
            except OutOfStep as error:
                raise PluginError(f"{place_of(self._kind, part)}: {error}") from None

    def close(self) -> None:
        self.gossip.close()

    def settings(self) -> dict[str, Any]:
        return settings_of(self.method) | settings_of(self.gossip.coder.compressor)

    @property
    def point(self) -> Array:
        u = self.method.x
        return self.plan.variables.to_point(u) if self._steps_itself else self.steps.point(u)

    def observe(self) -> Observation:
        """Once in an iteration."""
        iteration = self.counts.iterations
        if self._seen is None or self._seen.iteration != iteration:
            agreed = not (iteration or self._guard)  # a plug-in's start may have moved x
            self._seen = observe(self.group, self.problem, self.point, iteration, agreed)
        return self._seen

    def advance(self, until_iteration: int, until_round: int) -> None:
        counts, ledger = self.counts, self.group.ledger
        rows, waited, began = self.steps.row_gradients, ledger.waited, perf_counter()
        with self.group.charging("gossip"):
            self._iterate(until_iteration, until_round)
            self._meet("step" if self._steps_itself else "round")
        counts.solve_seconds += perf_counter() - began
        counts.communicate_seconds += ledger.waited - waited
        counts.row_gradients += self.steps.row_gradients - rows

    def _iterate(self, until_iteration: int, until_round: int) -> None:
        counts, links, take, communicate = self.counts, self.links, self._take, self._round
        rounds = links.round = counts.rounds
        left, taken = until_iteration - counts.iterations, counts.steps_into_round
        probability = 1 if self._steps_itself else self.plan.rates.comm_prob
        while left and rounds < until_round:
            silent = counts.silent_rounds
            gaps = self._coin.gaps(rounds + silent, until_round + silent, probability)
            gaps[0] -= taken
            for gap in gaps:
                if gap > left:
                    if left:
                        take(left)
                    taken, left = taken + left, 0
                    break
                take(gap)
                if communicate():
                    counts.silent_rounds += 1
                else:
                    rounds = links.round = rounds + 1
                left, taken = left - gap, 0
        counts.iterations, counts.rounds = until_iteration - left, rounds
        counts.steps_into_round = taken
