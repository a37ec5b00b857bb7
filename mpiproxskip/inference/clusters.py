"""Sums by cluster. Only those of a cluster that spans ranks leave a rank."""

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..parallel.group import Group
from .curvature import Curvature

ENTRIES_AT_A_TIME = 2**20


class Clusters:
    """Building one is collective, and so is ``squares``."""

    def __init__(self, group: Group, keys: Array) -> None:
        own, self._members, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self.count, self._spanning, self._places = group.merge_each(own, _find_spanning)
        self.lone_rows = int((sizes[self._places >= 0] == 1).sum())  # whose own term is sent

    def squares(self, group: Group, curvature: Curvature, slopes: Array) -> Array:
        """This rank's share of Σ (how far a cluster moves the optimum)², by parameter."""
        width, places = len(curvature.x), self._places
        sums, step = np.zeros((len(places), width)), max(1, ENTRIES_AT_A_TIME // width)
        for span, rows in curvature.rows():
            present, members = np.unique(self._members[span], return_inverse=True)
            sums[present] += (
                sparse.csr_array((slopes[span], (members, np.arange(len(rows))))) @ rows
            )
        total = (curvature.moves(sums[places < 0]) ** 2).sum(axis=0)
        for first in range(0, self._spanning, step):
            block = np.zeros((min(step, self._spanning - first), width))
            own = (places >= first) & (places < first + step)
            block[places[own] - first] = sums[own]
            block = group.reduce(block)
            total += (curvature.moves(block) ** 2).sum(axis=0) if group.is_root else 0
        return total


def _find_spanning(each_rank: list[Array]) -> list[tuple[int, int, Array]]:
    """The numbers of all and of those that span; and a rank's places among these, or −1."""
    _, which, ranks = np.unique(np.concatenate(each_rank), return_inverse=True, return_counts=True)
    places = np.where(ranks > 1, (ranks > 1).cumsum() - 1, -1).astype(np.int32)[which]
    ends = np.cumsum([*map(len, each_rank)])[:-1]
    return [(len(ranks), int((ranks > 1).sum()), own) for own in np.split(places, ends)]
