"""Running a method that is written as ``prepare(gossip)`` and ``communicate()``."""

from typing import Any

import numpy as np

from .peer import Peer


def adapt(kind: Any) -> None:
    kind.start, kind.round = _start, lambda self, node: self.communicate()
    kind.in_place, kind.random_rounds = True, bool(kind.random_rounds)
    kind.rates = property(lambda self: self._node.rates)
    kind.steps = property(lambda self: self._node.steps)


def _start(self: Any, node: Peer) -> None:
    message = np.zeros((self.vectors, len(self.x)), self.x.dtype)
    message[0] = self.x
    vars(self).update(_node=node, message=message, x=message[0])
    self.prepare(node.gossip)
