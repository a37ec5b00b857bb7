"""One rank's rounds: gossip on the model's tensors, and the correction that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..algorithms import METHODS
from ..algorithms.proxskip import bind_round
from ..arrays import Array
from ..errors import require
from ..network.coin import Coin
from ..network.gossip import Gossip
from ..network.links import Links
from ..network.network import Network
from ..options import MethodOptions
from ..parallel.group import Group
from ..parallel.mpi import MPITransport
from ..parallel.transport import ACCOUNTS
from . import gains
from .lockstep import AVERAGE, ENLIST, Lockstep
from .tensors import assign, flat, pieces, shared_buffers, wide_type

PLAIN_AVERAGING = 0.5  # χ
REFRESH_ROUNDS = 10  # between global all-reduces


@dataclass
class Trained:
    parameter: Tensor
    group: int
    correction: Tensor
    scale: Tensor  # Adam's √v̂ + ε, the same on all nodes; otherwise 1


class Block:
    """Tensors that travel as one vector. All nodes must hold the same when it is made."""

    def __init__(self, tensors: Sequence[Tensor], gossip: Gossip, exact: bool = False) -> None:
        self._x = flat(tensors)
        self._pieces = pieces(self._x, tensors)
        self._channel = gossip.exact(self._x) if exact else gossip.compressible(self._x)
        self._round = bind_round(self._channel, self._x, self._x[:0])

    def mix(self, tensors: Sequence[Tensor], chi: float) -> list[Tensor]:
        """Set x −= (I − W)x/(2χ), and return that move."""
        assign(self._pieces, tensors)
        self._round(chi, 0.0)  # the correction stays on its device, with a gain for each entry
        assign(tensors, self._pieces)
        return pieces(self._channel.move, tensors)


class Node:
    """Building one is collective, and so are its rounds."""

    def __init__(
        self,
        world: MPITransport,
        network: Network,
        model: nn.Module,
        optimizer: Optimizer,
        options: MethodOptions,
    ) -> None:
        self.group, self._model = Group(world), model
        self._optimizer, self._options = optimizer, options
        self._corrects = METHODS[options.name].relaxed
        self._coin = Coin(options.seed, METHODS[options.name].follows_coin(options))
        self._links = Links(network, world.ledger)
        self._gossip = Gossip(self._links, options.compress, None)
        self.lockstep = Lockstep(world, network.adjacent, self)
        self._blocks: list[tuple[list[Trained], Block]] = []
        self._trained: list[Trained] = []
        self._frozen: list[tuple[Tensor, int]] = []
        self._highest_rates: list[float] = []
        self._gain_total = 0.0  # since the last refresh
        buffers = shared_buffers(model)
        self._buffers = Block(buffers, self._gossip, exact=True) if buffers else None
        self.steps, self.rounds, self._next_round = 0, 0, self._gap(0)
        self.bytes = dict.fromkeys(ACCOUNTS, 0)
        if trained := self._newly_trained():
            self._add_block(trained)

    def _gap(self, round_number: int) -> int:
        return self._coin.gaps(round_number, round_number + 1, self._options.probability or 1)[0]

    def _newly_trained(self) -> list[tuple[Tensor, int]]:
        for group in range(len(self._highest_rates), len(self._optimizer.param_groups)):
            self._frozen += [(p, group) for p in self._optimizer.param_groups[group]["params"]]
            self._highest_rates.append(0.0)
        return [(p, group) for p, group in self._frozen if p.requires_grad]

    def enlist(self) -> None:
        """Take in parameters that have been added or unfrozen. Collective, if there are any."""
        if not (new := self._newly_trained()):
            return
        self.meet(ENLIST)
        tensors, places = [p for p, _ in new], self._places()
        found = [(places[id(p)], tuple(p.shape), str(p.dtype)) for p in tensors]
        self.group.check_same({"the list of newly trained parameters": found})
        values = self.group.copy_from_root(flat(tensors))
        self.bytes["setup"] += (self.group.size - 1) * values.nbytes
        assign(tensors, pieces(values, tensors))
        self._add_block(new)

    def _add_block(self, parameters: list[tuple[Tensor, int]]) -> None:
        trained = []
        for p, group in parameters:
            zeros = torch.zeros_like(p, dtype=wide_type([p]))
            trained.append(Trained(p, group, zeros, zeros.new_ones(())))
        self._blocks.append((trained, Block([p for p, _ in parameters], self._gossip)))
        self._trained += trained
        taken = {id(p) for p, _ in parameters}
        self._frozen = [(p, group) for p, group in self._frozen if id(p) not in taken]

    def correct_gradients(self) -> None:
        for each in self._trained if self._corrects else ():
            parameter, gradient = each.parameter, each.parameter.grad
            if gradient is not None and not gradient.is_sparse:
                gradient.add_(each.correction)
            elif parameter.requires_grad and each.correction.any():  # other nodes may use it
                whole = each.correction.to(parameter.dtype, copy=True)
                parameter.grad = whole if gradient is None else whole + gradient

    def count_step(self) -> None:
        self.steps += 1
        self.lockstep.keep_alive = self
        if self.steps >= self._next_round:
            self.take_round()

    def take_round(self) -> None:
        self.lockstep.announce()
        self._links.round = self.rounds
        if self._corrects and self.rounds % REFRESH_ROUNDS == 0:
            self._refresh()
        chi = (self._options.chi or 1) if self._corrects else PLAIN_AVERAGING
        by_group = self._gains()
        with self.group.charging("gossip"), np.errstate(invalid="ignore"):
            for trained, block in self._blocks:
                moves = block.mix([each.parameter for each in trained], chi)
                for each, move in zip(trained, moves, strict=True) if self._corrects else ():
                    move = move.to(each.correction)
                    each.correction.addcmul_(move, each.scale, value=by_group[each.group])
            if self._buffers:
                self._buffers.mix(shared_buffers(self._model), PLAIN_AVERAGING)
        self.bytes["gossip"] += self._links.network.layout.messages * self._gossip.message_bytes
        self.rounds += 1
        self.steps = max(self.steps, self._next_round)
        self._next_round += self._gap(self.rounds)

    def _gains(self) -> list[float]:
        p, by_group = self._options.probability or 1, []
        for group, highest in enumerate(self._highest_rates):
            settings = self._optimizer.param_groups[group]
            self._highest_rates[group] = highest = max(highest, float(settings["lr"]))
            by_group.append(self._links.chance * gains.gain(settings, highest, p))
        self._gain_total += sum(by_group)
        return by_group

    def _refresh(self) -> None:
        """The corrections sum to zero only while all nodes use the same gains and scales."""
        most, least = self._all_reduce(np.array([self._gain_total, -self._gain_total]), "max")
        self._gain_total = 0.0
        if most != -least:
            corrections = [each.correction for each in self._trained]
            for correction, mean in zip(corrections, self._mean(corrections), strict=True):
                correction -= mean.to(correction)
        if gains.is_adaptive(self._optimizer) and self._trained:
            groups = self._optimizer.param_groups
            own = [
                gains.mean_square(self._optimizer, groups[each.group], each.parameter)
                for each in self._trained
            ]
            for each, mean in zip(self._trained, self._mean(own), strict=True):
                each.scale = mean.to(each.correction).sqrt() + groups[each.group]["eps"]

    def _all_reduce(self, values: Array, operation: str = "sum") -> Array:
        self.bytes["monitor"] += 2 * (self.group.size - 1) * values.nbytes
        return getattr(self.group, operation)(values)

    def _mean(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return pieces(self._all_reduce(flat(tensors)) / self.group.size, tensors) if tensors else []

    def meet(self, purpose: int) -> None:
        self.steps = max(self.lockstep.meet(purpose, self.steps), self.steps)
        self.bytes["monitor"] += 2 * (self.group.size - 1) * 32

    def own_tensors(self) -> list[Tensor]:
        """Those in which nodes differ."""
        return [each.parameter for each in self._trained] + shared_buffers(self._model)

    def mean_tensors(self) -> list[Tensor]:
        self.meet(AVERAGE)
        return self._mean(self.own_tensors())

    def _parameters(self) -> list[tuple[Tensor, int]]:
        groups = enumerate(self._optimizer.param_groups)
        return [(p, group) for group, settings in groups for p in settings["params"]]

    def _places(self) -> dict[int, int]:
        return {id(p): place for place, (p, _) in enumerate(self._parameters())}

    def _block_places(self) -> list[list[int]]:
        places = self._places()
        return [[places[id(each.parameter)] for each in trained] for trained, _ in self._blocks]

    def state(self) -> dict[str, Any]:
        return {
            "counts": [self.steps, self.rounds, self._next_round],
            "bytes": dict(self.bytes),
            "rates": [self._gain_total, *self._highest_rates],
            "blocks": self._block_places(),
            "tensors": [tensor.detach().clone() for tensor in self.own_tensors()],
            "corrections": [each.correction.clone() for each in self._trained],
            "scales": [each.scale for each in self._trained],
            "gossip": {name: torch.tensor(a) for name, a in self._gossip.state().items()},
        }

    def check_fits(self, state: dict[str, Any]) -> None:
        """Local."""
        every, own = self._parameters(), self._block_places()
        saved = [place for block in state["blocks"] for place in block]
        shapes = [every[place][0].shape for place in saved if place < len(every)]
        shapes += [buffer.shape for buffer in shared_buffers(self._model)]
        require(
            own == state["blocks"][: len(own)] and shapes == [t.shape for t in state["tensors"]],
            "this state is of another model. Build the model and its optimizer, and freeze "
            "parameters, as at the start of the run that saved it.",
        )

    def restore(self, state: dict[str, Any]) -> None:
        every, known = self._parameters(), {id(each.parameter) for each in self._trained}
        self._frozen = [(p, group) for p, group in every if id(p) not in known]
        for block in state["blocks"][len(self._blocks) :]:
            self._add_block([every[place] for place in block])
        self.steps, self.rounds, self._next_round = state["counts"]
        self._gain_total, *self._highest_rates = state["rates"]
        self.bytes = dict(state["bytes"])
        assign(self.own_tensors(), state["tensors"])
        assign((each.correction for each in self._trained), state["corrections"])
        for each, scale in zip(self._trained, state["scales"], strict=True):
            each.scale = scale.to(each.correction)
        for name, array in self._gossip.state().items():
            array[...] = state["gossip"][name].cpu().numpy()
