"""A run's links, some of which may be down in a round. Both ends know which from the seed."""

import numpy as np

from ..arrays import Array
from ..parallel.clock import Clock
from ..parallel.in_step import InStep
from ..parallel.transport import Exchange, Ledger
from .chebyshev import Chebyshev
from .graph import Place
from .network import Network
from .topologies import SERVER

BLOCK = 1024  # rounds drawn at a time


class Links:
    """One rank's. Where they ``vary``, messages go point to point."""

    def __init__(
        self,
        network: Network,
        ledger: Ledger,
        loss: float = 0.0,
        seed: int = 0,
        gossip_steps: int | str | None = None,
        clock: Clock | None = None,
    ) -> None:
        layout = network.layout
        self.chebyshev = Chebyshev.of(layout.spectrum, gossip_steps) if gossip_steps else None
        self.spectrum = self.chebyshev.spectrum if self.chebyshev else layout.spectrum  # as felt
        self.network, self._loss, self.seed = network, loss, seed
        self.transport = network.transport(ledger, clock)
        changing = bool(loss or layout.matchings) and layout.nodes > 1
        self.vary = changing or layout.topology == SERVER
        self.survival = 1 - loss if changing else 1.0
        self.chance = self.survival / (layout.matchings or 1)  # that a link is up in a round
        self.round = 0  # the next, from 0
        # Where hosts gossip, all ranks of one know which of its links are up.
        own, household = Place(network.neighbours, [], network.partners), network.household
        self._end = household.ranks[0] if household else network.rank
        self._place = household.place if household else own
        self._block, self._lost = -1, np.zeros((BLOCK, len(self._place.neighbours)), bool)

    @property
    def gap(self) -> float:
        """The spectral gap of a fixed graph on which the corrections would settle as fast."""
        return self.spectrum.gap * self.survival * self.chance

    def keep_in_step(self) -> InStep:
        """From now on, notice nodes that make different calls."""
        rank, nodes = self.network.rank, self.network.layout.nodes
        ring = sorted({(rank - 1) % nodes, (rank + 1) % nodes} - {rank})  # for an all-reduce
        self.transport = guard = InStep(self.transport, self.network.adjacent or ring)
        return guard

    def weights(self, on_average: bool = False) -> dict[int, float]:
        """W's entry for each neighbour whose link is up in this round."""
        network, nodes = self.network, self.network.layout.nodes
        if network.layout.topology == "allreduce":
            return {rank: 1 / nodes for rank in range(nodes) if rank != network.rank}
        places = self.up() if self.vary and not on_average else range(len(network.weights))
        share = self.chance if on_average else 1.0
        return {network.neighbours[at]: share * float(network.weights[at]) for at in places}

    def row(self, on_average: bool = False) -> dict[int, float]:
        """The same, but where hosts gossip, for each rank whose vector reaches this one."""
        if not (household := self.network.household):
            return self.weights(on_average)
        places = range(len(household.linked)) if on_average else self.host_up()
        share, weights = self.chance if on_average else 1.0, household.place.weights
        hosts = [(household.linked[at], share * weights[at]) for at in places]
        hosts.append((household.ranks, 1 - sum(weight for _, weight in hosts)))
        row = {rank: weight / len(ranks) for ranks, weight in hosts for rank in ranks}
        del row[self.network.rank]
        return row

    def up(self) -> list[int]:
        """Those of this round, as places among the neighbours."""
        return self.host_up() if self.network.neighbours else []

    def host_up(self) -> list[int]:
        (neighbours, _, partners), (block, offset) = self._place, divmod(self.round, BLOCK)
        if self._loss and block != self._block:
            for place, neighbour in enumerate(neighbours):
                key = [self.seed, 0x1055, block, *sorted((self._end, neighbour))]
                self._lost[:, place] = np.random.default_rng(key).random(BLOCK) < self._loss
            self._block = block
        places = np.flatnonzero(~self._lost[offset]).tolist()
        if not partners:
            return places
        return [at for at in places if neighbours[at] == partners[self.round % len(partners)]]

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        """``inbox`` gets a row per weight: each neighbour's ``outbox``, or the mean. Collective."""
        if self.network.household:  # few ranks take part, so it is no collective
            ranks = self.network.neighbours
            ways = dict.fromkeys(ranks, outbox), dict(zip(ranks, inbox, strict=False))
            return Exchange(lambda: self.transport.swap(*ways))
        if self.network.layout.topology != "allreduce" or self.transport.size == 1:
            return self.transport.exchange(outbox, inbox)

        def average() -> None:
            inbox[:] = outbox
            self.transport.all_reduce(inbox, "sum")
            np.divide(inbox, self.transport.size, out=inbox)

        return Exchange(average)
