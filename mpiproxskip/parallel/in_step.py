"""A transport for code that may call it differently on different nodes, and would then hang.

Every call is one message to each neighbour, empty where there is nothing to send. Its tag says
what the call is and when it was made, so a node that is out of step shows at once, for no bytes.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .transport import Exchange, Letter, Operation, Transport

MIX, EXCHANGE, MEAN, PAUSE = range(4)
_DEEDS = ("called node.mix", "called node.exchange", "called node.mean", "made no further call")
MOMENTS = 8191  # with the four calls, within the tags that every MPI has


class OutOfStep(InputError):
    pass


class InStep(Transport):
    def __init__(self, carrier: Transport, neighbours: Sequence[int]) -> None:
        self._inner, self._nothing = carrier, dict.fromkeys(neighbours, b"")
        self._stand_in_for(carrier)
        self.moment = 0  # to be raised after each iteration that may communicate

    def _meet(self, call: int, outgoing: Mapping[int, bytes], size: int = 0) -> dict[int, Letter]:
        tag = call + 4 * ((self.moment + 1009 * size) % MOMENTS)
        letters = self._inner.post({**self._nothing, **outgoing}, tag)
        for rank, letter in letters.items():
            if letter.tag != tag:
                theirs = _DEEDS[letter.tag % 4]
                same = "did so in another iteration, or with another size"
                raise self._error(call, rank, same if theirs == _DEEDS[call] else theirs)
        return letters

    def _error(self, call: int, rank: int, deed: str) -> OutOfStep:
        return OutOfStep(
            f"rank {self.rank} {_DEEDS[call]}, where rank {rank} {deed}. In each iteration, all "
            "nodes must make the same calls on arrays of the same size: decide with node.coin()."
        )

    def pause(self, call: int = PAUSE, size: int = 0) -> None:
        """Before a global collective, which must not wait for a node that waits for us."""
        exchanges = self.ledger.exchanges
        self._meet(call, {}, size)
        self.ledger.exchanges = exchanges

    def post(self, outgoing: Mapping[int, bytes], tag: int = 0) -> dict[int, Letter]:
        return self._meet(EXCHANGE, outgoing, tag)

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        letters = self._meet(MIX, {rank: v.tobytes() for rank, v in outgoing.items()})
        for rank, buffer in incoming.items():
            if len(letters[rank].payload) != buffer.nbytes:
                raise self._error(MIX, rank, "did so with another size or type")
            buffer[...] = np.frombuffer(letters[rank].payload, buffer.dtype)

    def exchange(self, outbox: Array, inbox: Array) -> Exchange:
        outgoing = dict.fromkeys(self._nothing, outbox)
        incoming = dict(zip(self._nothing, inbox, strict=False))
        return Exchange(lambda: self.swap(outgoing, incoming))

    def all_reduce(self, values: Array, operation: Operation) -> None:
        self.pause(MEAN, values.nbytes)
        self._inner.all_reduce(values, operation)
