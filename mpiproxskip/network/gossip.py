"""Choosing the channel that the links and ``--compress`` call for."""

from collections.abc import Callable
from functools import partial

from ..arrays import Array
from ..plugins.choices import Choices
from .channels import (
    Channel,
    ChebyshevChannel,
    CodedChannel,
    CompressedChannel,
    ExactChannel,
    LinkwiseChannel,
)
from .coding import Coder
from .compressors import is_packed
from .links import Links
from .relay import HostChannel, relayed
from .server import RelayedServer, Server


class Gossip:
    """Opens the channels of one method."""

    def __init__(
        self, links: Links, compress: str, seed: int | None, choices: Choices = ()
    ) -> None:
        self.links, self.compress, self._seed = links, compress, seed
        self.coder = Coder(links, compress, choices, links.seed if seed is None else seed)
        self.channels: list[Channel] = []
        self.message_bytes = 0  # to one neighbour in a round; for steering, not for the accounts

    def _open(self, channel: Channel) -> Channel:
        self.channels.append(channel)
        self.message_bytes += channel.message_bytes
        return channel

    def _by_host(self, across: Callable[[Array], Channel], x: Array) -> Channel:
        return HostChannel(self.links, x, across) if self.links.network.household else across(x)

    def exact(self, x: Array) -> Channel:
        hop, polynomial = (
            partial(self._by_host, partial(ExactChannel, self.links)),
            self.links.chebyshev,
        )
        return self._open(ChebyshevChannel(polynomial, x, hop) if polynomial else hop(x))

    def compressible(self, x: Array) -> Channel:
        """A channel that follows ``--compress``."""
        return (
            self.exact(x) if self.compress == "none" else self._open(self._by_host(self._lossy, x))
        )

    def _lossy(self, x: Array) -> Channel:
        if not is_packed(self.compress):
            return CodedChannel(self.links, x, self.coder, self._seed)
        kind = LinkwiseChannel if self.links.vary else CompressedChannel
        return kind(self.links, x, self.compress, self._seed)

    def share(self, payload: bytes, like: Array) -> dict[int, Array]:
        """Send it to all in this node's row of W, and decode theirs."""
        if not self.links.network.household:
            return self.coder.swap(dict.fromkeys(self.links.weights(), payload), like)
        heard = relayed(self.links, payload, like.size % 2**15)
        return {rank: self.coder.decode(each, like) for rank, each in heard.items()}

    def server(self, typical_bytes: float) -> Server:
        """For a method whose uploads and downloads are on average that large."""
        self.message_bytes = round(typical_bytes)
        kind = RelayedServer if self.links.network.routes else Server
        return kind(self.links, self._seed or 0)

    def state(self) -> dict[str, Array]:
        return {
            f"{index}.{name}": array
            for index, channel in enumerate(self.channels)
            for name, array in channel.state().items()
        }

    def close(self) -> None:
        for channel in self.channels:
            channel.exchange.close()
