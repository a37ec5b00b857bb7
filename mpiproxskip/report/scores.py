"""How well predictions fit, over the rows of all ranks. No row's score travels."""

import math

import numpy as np

from ..arrays import Array, ordered_bits
from ..parallel.group import Group

AUC_ERROR = 1e-3
FIRST_BINS, MOST_PARTS = 32, 64
TIED_BITS = np.uint64(10)  # scores that differ only in these last bits are ties
MIXER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


def pooled_means(group: Group, weights: Array, *by_row: Array) -> list[float]:
    """The same bits on every rank. Collective."""
    total, *sums = group.sum([weights.sum(), *(weights @ values for values in by_row)])
    return [float(each / total) if total else np.nan for each in sums]


def class_sums(scores: Array, targets: Array, weights: Array) -> list[float]:
    """``scores`` are (rows, classes). A target of −1 is a label that the model does not know."""
    own, known = scores[np.arange(len(targets)), targets.astype(np.intp)], weights * (targets >= 0)
    right, losses = scores.argmax(axis=1) == targets, np.logaddexp.reduce(scores.T) - own
    moments = (
        _moments(scores[:, 1] - scores[:, 0], targets, weights) if scores.shape[1] == 2 else []
    )
    return [weights @ right, weights.sum(), known @ losses, known.sum(), *moments]


def class_scores(
    group: Group, scores: Array, targets: Array, weights: Array, sums: list[float]
) -> dict[str, float]:
    """From all ranks' ``class_sums``. Collective."""
    right, total, losses, known, *moments = sums
    found = {"accuracy": right / total, "log_loss": losses / known if known else np.nan}
    if moments:
        found["auc"] = auc(group, scores[:, 1] - scores[:, 0], targets, weights, moments)
    return {name: float(value) for name, value in found.items() if not np.isnan(value)}


def regression_scores(
    group: Group, means: Array, targets: Array, weights: Array
) -> dict[str, float]:
    # About the mean, and then less what rounding has left of it.
    centred = targets - pooled_means(group, weights, targets)[0]
    error, square, offset = pooled_means(
        group, weights, (means - targets) ** 2, centred**2, centred
    )
    spread = square - offset**2
    r2 = 1 - error / spread if spread > 1e-10 * square else float(error == 0)
    return {"rmse": error**0.5, "r2": r2}


def deviance(group: Group, means: Array, counts: Array, weights: Array) -> float:
    """Poisson's, per row."""
    from scipy.special import kl_div

    return 2 * pooled_means(group, weights, kl_div(counts, means))[0]


def _moments(scores: Array, targets: Array, weights: Array) -> list[float]:
    tame, known = np.clip(scores, -1e100, 1e100), weights * (targets >= 0)
    return [weights @ (targets == 0), weights @ (targets == 1), known @ tame, known @ tame**2]


def auc(
    group: Group, scores: Array, targets: Array, weights: Array, moments: list[float] | None = None
) -> float:
    """The chance that a row of class 1 outscores one of class 0; NaN without both. Collective.

    The pairs within a bin count half. Bins are split, the more finely the more such pairs they
    hold, until those cannot move the result by AUC_ERROR. Their edges are no rows' scores.
    """
    *masses, total, squares = moments or group.sum(_moments(scores, targets, weights))
    if not all(masses):
        return np.nan
    keys = ordered_bits(scores) if group.size == 1 else _keys(scores)
    tallies = [_Tally(keys[targets == c], weights[targets == c] / masses[c]) for c in (0, 1)]
    if group.size == 1:
        zeros, ones = tallies
        beaten = (zeros.below(ones.keys) + zeros.below(ones.keys + 1)) / 2
        return float(np.diff(ones.running) @ beaten)
    edges, below = np.array([0, 2**54]), np.array([[0.0, 1.0], [0.0, 1.0]])  # of each class
    cuts, tied = _first_cuts(total / sum(masses), squares / sum(masses)), np.empty(0, int)
    while len(cuts):
        is_first = len(edges) == 2
        pooled = group.sum(np.array([tally.below(cuts) for tally in tallies], np.float32))
        places = np.searchsorted(edges, cuts)
        edges, below = np.insert(edges, places, cuts), np.insert(below, places, pooled, axis=1)
        doubts = np.abs(np.diff(below).prod(axis=0)) / 2
        doubts[np.isin(edges[:-1], tied) | (np.diff(edges) == 1)] = 0
        if not is_first and len(suspects := np.flatnonzero(_parts(doubts) > 1)):
            suspects = suspects[_are_ties(group, tallies, edges[suspects], edges[suspects + 1])]
            doubts[suspects], tied = 0, np.append(tied, edges[suspects])
        spans = zip(edges[:-1], np.diff(edges), _parts(doubts), strict=True)
        inner = [start + np.arange(1, parts) * width // parts for start, width, parts in spans]
        cuts = np.setdiff1d(np.concatenate(inner), edges)
    return min(float((np.diff(below[1]) * (below[0, :-1] + below[0, 1:])).sum() / 2), 1.0)


def _keys(scores: Array) -> Array:
    return (ordered_bits(scores) >> TIED_BITS).astype(np.int64)


def _first_cuts(mean: float, mean_square: float) -> Array:
    """About evenly filled bins. Those next to zero are kept narrow, since keys are dense there."""
    spread = math.sqrt(max(mean_square - mean * mean, 0.0))
    even = np.arange(2 - FIRST_BINS, FIRST_BINS, 2) / FIRST_BINS
    cuts = np.append(mean + spread * even / np.sqrt(1 - even * even), [-spread / 64, spread / 64])
    return np.unique(_keys(np.nan_to_num(cuts)))


def _parts(doubts: Array) -> Array:
    """Splitting a bin in k divides its doubt by k, so the fewest parts go as the roots."""
    sizes = np.sqrt(doubts) * (doubts.sum() > AUC_ERROR)
    return np.ceil(1.2 * sizes * sizes.sum() / AUC_ERROR).clip(1, MOST_PARTS).astype(int)


def _are_ties(group: Group, tallies: list["_Tally"], starts: Array, stops: Array) -> Array:
    """Whether all the scores in each bin are equal. Only their hashes travel. Collective."""
    highest = np.zeros((2, len(starts)), np.uint32)  # of the hashes, and of their complements
    for keys in (tally.keys for tally in tallies):
        start, stop = np.searchsorted(keys, starts), np.searchsorted(keys, stops)
        filled = start < stop
        for ends in (keys[start[filled]], keys[stop[filled] - 1]):
            hashes = (ends.astype(np.uint64) * MIXER >> np.uint64(32)).astype(np.uint32)
            highest[:, filled] = np.maximum(highest[:, filled], [hashes, ~hashes])
    most, least = group.max(highest)
    return most == ~least


class _Tally:
    """The weight of one class's rows below any key."""

    def __init__(self, keys: Array, weights: Array) -> None:
        if np.all(weights == weights[:1]):
            keys.sort()  # much faster than finding the order
        else:
            order = np.argsort(keys)
            keys, weights = keys[order], weights[order]
        self.keys, self.running = keys, np.append(0, weights.cumsum())

    def below(self, keys: Array) -> Array:
        return self.running[np.searchsorted(self.keys, keys)]
