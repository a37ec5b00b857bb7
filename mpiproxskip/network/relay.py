"""Gossip under ``hosts:GRAPH``: in to the rank that speaks for a host, across, and back out.

Every rank makes all three calls, with nothing to send where it has no part. They count as one
exchange, since only one of them leaves a host.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise

import numpy as np

from ..arrays import Array
from .channels import Channel
from .links import Links


class HostChannel(Channel):
    """``across`` opens the channel on which the hosts mix their means. Only that compresses."""

    def __init__(self, links: Links, x: Array, across: Callable[[Array], Channel]) -> None:
        assert links.network.household
        speaker, *others = links.network.household.ranks
        self._transport, self._x, self._mean = links.transport, x, x.copy()
        self._across, self.move = across(self._mean), np.zeros_like(x)
        self.exchange, self.copies = self._across.exchange, self._across.copies
        self.message_bytes = self._across.message_bytes
        speaks = links.network.rank == speaker
        above, below = ([], others) if speaks else ([speaker], [])
        self._inbox = np.zeros((len(below), len(x)), x.dtype)
        self._in = dict.fromkeys(above, x), dict(zip(below, self._inbox, strict=True))
        self._out = dict.fromkeys(below, self._mean), dict.fromkeys(above, self._mean)

    def _mixed(self) -> Array:
        self._transport.swap(*self._in)
        np.divide(self._x + self._inbox.sum(axis=0), 1 + len(self._inbox), out=self._mean)
        self._across.mix()
        self._transport.swap(*self._out)
        self._transport.ledger.exchanges -= 2
        return self._mean

    def mix(self) -> None:
        self._x[:] = self._mixed()

    def disagreement(self, rate: float) -> Array:
        return np.multiply(self._x - self._mixed(), rate, out=self.move)

    def state(self) -> dict[str, Array]:
        return self._across.state()


def relayed(links: Links, payload: bytes, tag: int) -> dict[int, bytes]:
    """The payloads of the other ranks on this host and on the linked ones. Collective."""
    household, rank, post = links.network.household, links.network.rank, links.transport.post
    assert household
    (speaker, *others), linked = household.ranks, [household.linked[at] for at in links.host_up()]
    senders = [each for ranks in (household.ranks, *linked) for each in ranks]
    if rank == speaker:
        letters = post(dict.fromkeys(others, b""), tag)
        payloads = [payload, *(letters[each].payload for each in others)]
        letters = post(dict.fromkeys((ranks[0] for ranks in linked), _bundle(payloads)), tag)
        for ranks in linked:
            payloads += _unbundled(letters[ranks[0]].payload, len(ranks))
        post(dict.fromkeys(others, _bundle(payloads)), tag)
    else:
        post({speaker: payload}, tag)
        post({}, tag)
        payloads = _unbundled(post({speaker: b""}, tag)[speaker].payload, len(senders))
    links.transport.ledger.exchanges -= 2
    return {each: heard for each, heard in zip(senders, payloads, strict=True) if each != rank}


def _bundle(payloads: list[bytes]) -> bytes:
    return b"".join([np.array([*map(len, payloads)], np.uint32).tobytes(), *payloads])


def _unbundled(bundle: bytes, count: int) -> list[bytes]:
    ends = accumulate(np.frombuffer(bundle, np.uint32, count).tolist(), initial=4 * count)
    return [bundle[start:end] for start, end in pairwise(ends)]
