"""One node's iteration: local steps up to the next round, then the round. No global collectives."""

from dataclasses import dataclass
from time import perf_counter

from ..algorithms.base import Method, Rates
from ..arrays import Array
from ..network.channels import Gossip
from ..network.coin import Coin
from ..network.network import Network
from ..problems.steps import LocalSteps
from .state import State, nest, of_record, part, to_record


@dataclass
class Counts:
    iterations: int = 0
    rounds: int = 0
    steps_into_round: int = 0
    row_gradients: int = 0
    solve_seconds: float = 0.0
    communicate_seconds: float = 0.0


class Node:
    def __init__(self, network: Network, kind: type[Method], compress: str, seed: int) -> None:
        self._network, self._kind, self._compress = network, kind, compress
        self._coin = Coin(seed, kind.random_rounds)
        self._gossip = Gossip(network, compress, seed)
        self.counts = Counts()

    def begin(
        self, u: Array, correction: Array, steps: LocalSteps, rates: Rates, seed: int
    ) -> None:
        """Start the method afresh at u. Collective."""
        self.close()
        self._gossip = Gossip(self._network, self._compress, seed)
        self._steps, self._rates = steps, rates
        self._method = self._kind(u, correction, steps, self._gossip, rates)
        self._take = steps.bind(self._method.x, self._method.correction)

    def close(self) -> None:
        self._gossip.close()

    @property
    def u(self) -> Array:
        return self._steps.settle(self._method.x)

    @property
    def message_bytes(self) -> int:
        return self._gossip.message_bytes

    def advance(self, until_iteration: int, until_round: int) -> None:
        """Iterate until either count is reached."""
        counts, take, communicate = self.counts, self._take, self._method.communicate
        rows, waited = self._steps.row_gradients, self._gossip.seconds
        left, rounds, taken = (
            until_iteration - counts.iterations,
            counts.rounds,
            counts.steps_into_round,
        )
        began = perf_counter()
        while left and rounds < until_round:
            gaps = self._coin.gaps(rounds, until_round, self._rates.comm_prob)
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
        counts.communicate_seconds += self._gossip.seconds - waited
        counts.row_gradients += self._steps.row_gradients - rows
        counts.iterations, counts.rounds = until_iteration - left, rounds
        counts.steps_into_round = taken

    def _arrays(self) -> State:
        return nest(
            method=self._method.state(), steps=self._steps.state(), gossip=self._gossip.state()
        )

    def state(self) -> State:
        return self._arrays() | nest(counts=of_record(self.counts))

    def restore(self, state: State) -> None:
        for name, array in self._arrays().items():
            array[...] = state[name]
        self.counts = to_record(Counts, part(state, "counts"))
