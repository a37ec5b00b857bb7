"""The shared coin. All ranks draw it from one seed, so a skipped step needs no message."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

BLOCK = 1024


@dataclass(frozen=True)
class Coin:
    """Says how many steps lead up to each round, as a function of the round's number alone."""

    seed: int
    random: bool  # otherwise every round takes 1/p steps

    def gaps(self, first: int, stop: int, probability: float) -> list[int]:
        """The steps in round ``first`` (from 0) and in some of those after it, before ``stop``."""
        block, offset = divmod(first, BLOCK)
        count = min(stop - first, BLOCK - offset)
        if not self.random or probability == 1:
            return [round(1 / probability)] * count
        return _flips_to_heads(self.seed, block, probability)[offset : offset + count]


@lru_cache(maxsize=1)
def _flips_to_heads(seed: int, block: int, probability: float) -> list[int]:
    uniform = np.random.default_rng([seed, 0xC014, block]).random(BLOCK)
    flips = np.floor(np.log1p(-uniform) / math.log1p(-probability)) + 1
    return np.minimum(flips, 2.0**62).astype(np.int64).tolist()
