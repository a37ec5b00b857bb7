"""One rank's steps and rounds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer

from ..arrays import Array
from ..network.coin import Coin
from ..network.links import Links
from ..network.network import Network
from ..parallel.group import Group
from ..parallel.transport import ACCOUNTS
from . import moments, rescue
from .agreeing import copy_from_root, refuse_data_parallel
from .block import Block
from .lockstep import AVERAGE, ENLIST, Lockstep
from .mixing import Mixer
from .offsets import Offsets
from .rule import FADES_BELOW, Rule, inverse
from .tensors import Buffers, assign, buckets
from .world import World

REFRESH_ROUNDS = 10  # between global all-reduces, of three numbers


@dataclass
class Rates:
    """The learning rates of the groups, at rounds."""

    highest: list[float] = field(default_factory=list)
    last: list[float] = field(default_factory=list)
    drift: float = 0.0  # their relative changes since the last refresh

    def inverses(self, now: list[float]) -> list[float]:
        new = now[len(self.last) :]
        pairs = zip(now, self.last + new, strict=True)
        self.drift += sum((rate - last) / (rate + last or 1) for rate, last in pairs)
        self.highest, self.last = [*map(max, self.highest + new, now)], now
        return [*map(inverse, now, self.highest)]


def members_of(optimizer: Optimizer) -> list[tuple[Tensor, int]]:
    """Each parameter with the number of its group. Its index here is its place."""
    return [(p, n) for n, settings in enumerate(optimizer.param_groups) for p in settings["params"]]


class Node:
    """Building one is collective, and so are its rounds."""

    def __init__(
        self, world: World, network: Network, model: nn.Module, optimizer: Optimizer, rule: Rule
    ) -> None:
        self.group, self.optimizer, self.buffers = Group(world), optimizer, Buffers(model)
        self._rule, self._coin = rule, Coin(rule.seed, rule.algorithm == "proxskip")
        self._links = Links(network, world.ledger)
        self._mixer = Mixer(world, self._links, rule.bits)
        self.blocks: list[Block] = []
        self.rates, self.moments, self.must_restart = Rates(), moments.Moments(), False
        self.offsets = Offsets(optimizer)
        self.steps, self.rounds, self.next_round = 0, 0, self._gap(0)
        self.bytes = dict.fromkeys(ACCOUNTS, 0)
        self._has_stepped = False
        self.add_block([member for member in members_of(optimizer) if member[0].requires_grad])
        self.lockstep = Lockstep(world, network.adjacent, self)
        rescue.start()

    def _gap(self, round_number: int) -> int:
        return self._coin.gaps(round_number, round_number + 1, self._rule.comm_prob)[0]

    def _learning_rates(self, is_idle: bool) -> list[float]:
        """An idle rank's schedule may have ended at zero, but its correction must still answer."""
        given = (settings.get("lr") for settings in self.optimizer.param_groups)
        rates = [1.0 if rate is None else float(rate) for rate in given]
        for number, highest in enumerate(self.rates.highest if is_idle else ()):
            rates[number] = max(rates[number], FADES_BELOW * highest)
        return rates

    @property
    def trained(self) -> list[Tensor]:
        return [parameter for block in self.blocks for parameter in block.parameters]

    def add_block(self, members: Sequence[tuple[Tensor, int]]) -> None:
        self.blocks += [Block(members, self._rule, self._mixer)] if members else []
        taken, self._groups = {*map(id, self.trained)}, len(self.optimizer.param_groups)
        self._frozen = [each for each in members_of(self.optimizer) if id(each[0]) not in taken]

    def enlist(self) -> None:
        """Take in parameters that have been added or unfrozen. Collective, if there are any."""
        if not self._has_stepped:
            self._has_stepped = True
            refuse_data_parallel(self.trained)
        if self._groups != len(self.optimizer.param_groups):
            self.add_block([])
        if not (new := [member for member in self._frozen if member[0].requires_grad]):
            return
        self.meet(ENLIST)
        places = {id(p): place for place, (p, _) in enumerate(members_of(self.optimizer))}
        found = [(places[id(p)], tuple(p.shape), str(p.dtype)) for p, _ in new]
        with self.billing("setup") as group:
            group.check_same({"the list of newly trained parameters": found})
            copy_from_root(group, [p for p, _ in new])
        self.add_block(new)

    def count_step(self) -> None:
        self.lockstep.keep_alive = self
        self._go_to(self.steps + 1, is_idle=False)
        if self.steps >= self.next_round:
            self.take_round()

    def _go_to(self, step: int, is_idle: bool = True) -> None:
        """A step that this rank has missed is one without a gradient, or it would anchor all."""
        if step > self.steps and self._rule.corrects:
            rates = self._learning_rates(is_idle)
            for block in self.blocks:
                block.correct(rates, step - self.steps)
        self.steps = max(step, self.steps)

    def take_round(self) -> None:
        is_idle = self.steps < self.next_round
        inverses = self.rates.inverses(self._learning_rates(is_idle))
        self._go_to(self.next_round)
        self._links.round = self.rounds
        with self.lockstep.in_round():
            with self.mixing("monitor"):
                self._restart_if_due()
                if self._rule.corrects and self.rounds % REFRESH_ROUNDS == 0:
                    self._refresh(inverses)
            with self.mixing("gossip"):
                self._gossip([self._links.chance * self._rule.gain * each for each in inverses])
                self._share_if_due(is_idle)
        self.rounds += 1
        self.next_round += self._gap(self.rounds)

    @property
    def _mixing(self) -> float:
        least_chi = self._links.network.layout.spectrum.least_chi
        return self._rule.mixing(least_chi, bool(self.moments.shared))

    def _gossip(self, gains: list[float]) -> None:
        for block in self.blocks:
            block.take_round(self._mixing, gains)
        for _, x in buckets(self.buffers.floating()):
            x -= self._mixer.disagreement(x).masked_fill_(x.isinf(), 0)  # a mask may hold −inf

    def _share_if_due(self, is_idle: bool) -> None:
        layout = self._links.network.layout
        when = self.next_round, self.rounds, layout.matchings
        if self.moments.shared and self.moments.is_due(self._rule.steps_between_shares, *when):
            offset = self.offsets.share(self._mixer, self._mixing, is_idle)
            for block in self.blocks:  # by the least share of their work that has just passed over
                block.shrink(offset, 1 - self._mixing * layout.spectrum.gap)
            self.moments.share(self.optimizer, self.trained, self._mixer, self.next_round)

    def _restart_if_due(self) -> None:
        """After other weights were loaded. Running copies and anchors need a common start."""
        if self.must_restart and (self._rule.bits or self._rule.has_outer_step):
            self.average(self.trained)
            for block in self.blocks:
                block.restart()
        self.must_restart = False

    def _refresh(self, inverses: list[float]) -> None:
        """Only while all nodes' rates change alike do their corrections add up to zero."""
        own, drift = moments.entries(self.optimizer, self.trained), self.rates.drift
        most, least, is_new = self._max(np.array([drift, -drift, own != self.moments.own]))
        self.rates.drift, self.moments.own = 0.0, own
        for block in self.blocks if most + least > 1e-9 else ():
            block.recentre(self.rates.last, inverses)
        if is_new:
            with self.billing("setup") as group:
                common = group.merge(own, lambda each: set(each[0]).intersection(*each))
            self.moments.shared = sorted(common)
            adapted = {id(self.trained[at]) for at, _, _ in common}
            every = enumerate(members_of(self.optimizer))
            self.offsets.cover(each for each in every if id(each[1][0]) in adapted)

    @contextmanager
    def mixing(self, account: str) -> Iterator[None]:
        with self.group.charging(account):
            yield
        self.bytes[account], self._mixer.sent = self.bytes[account] + self._mixer.sent, 0

    @contextmanager
    def billing(self, account: str) -> Iterator[Group]:
        """For messages whose sizes differ between ranks. Collective."""
        yield (group := self.group.fork(account))
        self.bytes[account] += group.total_sent()

    def _max(self, values: Array) -> Array:
        self.bytes["monitor"] += 2 * (self.group.size - 1) * values.nbytes
        return self.group.max(values)

    def average(self, tensors: Sequence[Tensor]) -> None:
        for _, x in buckets(tensors):
            x.copy_(self._mixer.mean(x))

    def meet(self, purpose: int) -> None:
        with self.lockstep.lock:
            self._go_to(self.lockstep.meet(purpose, self.steps))
        self.bytes["monitor"] += 2 * (self.group.size - 1) * 32

    @contextmanager
    def averaged(self) -> Iterator[None]:
        def tensors() -> list[Tensor]:
            return self.trained + self.buffers.floating() + self.buffers.counters()

        with self.lockstep.lock:
            self.meet(AVERAGE)
            own, versions = [t.data.clone() for t in tensors()], [p._version for p in self.trained]
            with self.mixing("monitor"):
                self.average(self.trained + self.buffers.floating())
            if counters := self.buffers.counters():
                for each, most in zip(
                    counters, self._max(np.array([*map(int, counters)])), strict=True
                ):
                    each.data.fill_(most)
            try:
                yield
            finally:
                if versions == [p._version for p in self.trained]:  # or new weights were loaded
                    assign(tensors(), own)
