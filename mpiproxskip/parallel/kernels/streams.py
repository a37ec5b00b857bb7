"""Random numbers as a function of a key and a position, so a run may be cut anywhere."""

import math

import numpy as np

from ..compiler import kernel


def stream_key(*labels: int) -> int:
    return int(np.random.SeedSequence(labels).generate_state(1, np.uint64)[0]) >> 1


@kernel
def uniform(key: int, position: int) -> float:
    """A draw from [0, 1), by SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


@kernel
def normal(key: int, position: int) -> float:
    radius = math.sqrt(-2 * math.log(1 - uniform(key, 2 * position)))
    return radius * math.cos(2 * math.pi * uniform(key, 2 * position + 1))
