"""Gossip on tensors, which stay on their device if the transport can take them from there."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..network.links import Links
from .quantizing import decode, encode
from .world import World


class Mixer:
    """Its methods are collective, and give the same bits over any transport."""

    def __init__(self, world: World, links: Links, bits: int) -> None:
        self._world, self._links, self._bits = world, links, bits
        self._others = [rank for rank in range(world.size) if rank != world.rank]
        self.sent = 0  # bytes of all ranks, whose messages mirror this one's

    def _swap(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor]) -> None:
        def carried(tensor: Tensor) -> Tensor:
            return tensor if tensor.device.type in self._world.devices else tensor.cpu()

        staged = [{r: carried(t) for r, t in way.items() if len(t)} for way in (outgoing, incoming)]
        raw = ({r: t.view(torch.uint8) for r, t in way.items()} for way in staged)
        self._world.swap(*({r: t.numpy() if t.is_cpu else t for r, t in w.items()} for w in raw))
        for rank, tensor in staged[1].items():
            if tensor is not incoming[rank]:
                incoming[rank].copy_(tensor)

    def mean(self, x: Tensor) -> Tensor:
        """Each rank adds up one piece, in the ranks' order. A library's order would vary."""
        rank, mean = self._world.rank, torch.empty_like(x)
        parts, means = x.tensor_split(self._world.size), mean.tensor_split(self._world.size)
        rows = parts[rank].repeat(self._world.size, 1)
        self._swap(*({r: way[r] for r in self._others} for way in (parts, rows)))
        means[rank].copy_(rows.mean(0))
        self._swap(dict.fromkeys(self._others, means[rank]), {r: means[r] for r in self._others})
        self.sent += 2 * len(self._others) * x.nbytes
        return mean

    def copies_needed(self) -> int:
        """Of this node and its neighbours; on changing links, a pair for each."""
        degree = len(self._links.network.neighbours) * bool(self._bits)
        return 2 * degree if self._links.vary else degree + bool(degree)

    def disagreement(self, x: Tensor, copies: Tensor | None = None) -> Tensor:
        """(I − W)x. With running ``copies``, only the differences from those are sent."""
        network = self._links.network
        if network.layout.topology == "allreduce":
            return x - self.mean(x)
        if not network.household:
            return self._across(x, copies, network.layout.messages)
        speaker, *others = network.household.ranks
        inside = 2 * (network.layout.nodes - network.layout.hosts)
        above, below = ([], others) if network.rank == speaker else ([speaker], [])
        rows = x.repeat(1 + len(below), 1)
        self._swap(dict.fromkeys(above, x), dict(zip(below, rows[1:], strict=True)))
        mean = rows.mean(0)
        mean -= self._across(mean, copies, network.layout.messages - inside)
        self._swap(dict.fromkeys(below, mean), dict.fromkeys(above, mean))
        self.sent += inside * x.nbytes
        return x - mean

    def rough_disagreement(self, x: Tensor) -> Tensor:
        """That of x in four bits, which still sums to zero over the nodes."""
        rough = Mixer(self._world, self._links, 4)
        found = rough.disagreement(x, x.new_zeros(rough.copies_needed(), len(x)))
        self.sent += rough.sent
        return found

    def _across(self, x: Tensor, copies: Tensor | None, messages: int) -> Tensor:
        links, weights, total = self._links, self._links.weights(), torch.zeros_like(x)
        rows = {  # of this node's copy, and of the neighbour's
            rank: (2 * at, 2 * at + 1) if links.vary else (0, at + 1)
            for at, rank in enumerate(links.network.neighbours)
            if rank in weights
        }
        own = next(iter(rows.values()), (0,))[0]  # changing links are up one at a time
        message = x if copies is None else encode(x - copies[own] if rows else x, self._bits)
        heard = {rank: torch.empty_like(message) for rank in rows}
        self._swap(dict.fromkeys(rows, message), heard)
        self.sent += messages * message.nbytes
        if copies is not None and rows:
            x = self._absorbed(message, copies[own])
            heard = {rank: self._absorbed(heard[rank], copies[rows[rank][1]]) for rank in rows}
        for rank, theirs in heard.items():
            total.add_(x - theirs, alpha=weights[rank])
        return total

    def _absorbed(self, message: Tensor, copy: Tensor) -> Tensor:
        """The sender's x. A NaN is passed on, but does not stay in the copy."""
        change = decode(message, self._bits, copy)
        estimate = copy + change
        copy += change.nan_to_num(0, 0, 0)
        return estimate
