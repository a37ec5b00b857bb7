"""How well predictions fit, over the rows of all ranks. No row's score travels."""

import numpy as np

from ..arrays import Array, ordered_bits
from ..parallel.group import Group

AUC_ERROR = 1e-3
SPLIT_BITS = 3  # a bin is split into eight
NARROWEST_BITS = 10  # scores that differ only in these last bits are ties
MIXER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


def pooled_means(group: Group, weights: Array, *by_row: Array) -> list[float]:
    """The same bits on every rank. Collective."""
    total, *sums = group.sum([weights.sum(), *(weights @ values for values in by_row)])
    return group.agree(*(each / total if total else np.nan for each in sums))


def class_scores(group: Group, scores: Array, targets: Array, weights: Array) -> dict[str, float]:
    """``scores`` are (rows, classes). A target of −1 is a label that the model does not know."""
    known, rows = targets >= 0, np.arange(len(targets))
    (accuracy,) = pooled_means(group, weights, scores.argmax(axis=1) == targets)
    own = scores[rows, targets.astype(np.intp)]
    (log_loss,) = pooled_means(group, weights * known, np.logaddexp.reduce(scores.T) - own)
    found = {"accuracy": accuracy, "log_loss": log_loss}
    if scores.shape[1] == 2:
        found["auc"] = auc(group, scores[:, 1] - scores[:, 0], targets, weights)
    return {name: value for name, value in found.items() if not np.isnan(value)}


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


def auc(group: Group, scores: Array, targets: Array, weights: Array) -> float:
    """The chance that a row of class 1 outscores one of class 0; NaN without both. Collective.

    The pairs within a bin count half. The bins that hold the most such pairs are split, until the
    rest cannot move the result by AUC_ERROR. Their edges are fixed, and no rows' scores.
    """
    tallies = [_Tally(scores[targets == c], weights[targets == c]) for c in (0, 1)]
    masses = np.array(group.agree(*group.sum([tally.total for tally in tallies])))
    if not masses.all():
        return np.nan
    if group.size == 1:
        zeros, ones = tallies
        beaten = (zeros.below(ones.keys) + zeros.through(ones.keys)) / 2
        return float(np.diff(ones.running) @ beaten / masses.prod())
    # The open bins all have one width, and their shares of each class are known on rank 0.
    starts, bits, settled, allowed = np.zeros(1, np.uint64), 64, list[Array](), AUC_ERROR
    bins = np.array([[0.0], [1.0], [1.0]])  # the share of class 0 below the bin, and of each in it
    while len(starts):
        bits -= SPLIT_BITS
        edges = starts[:, None] + (np.arange(2**SPLIT_BITS, dtype=np.uint64) << np.uint64(bits))
        last = edges + np.uint64(2**bits - 1)
        own = np.array([tally.through(last) - tally.below(edges) for tally in tallies])
        shares = group.sum_on_root((own / masses[:, None, None]).astype(np.float32)).astype(float)
        below = bins[0][:, None] + shares[0].cumsum(axis=1) - shares[0]
        bins = np.array([below, *shares]).reshape(3, -1)
        doubts = bins[1] * bins[2] / 2
        chosen = _worth_splitting(doubts, allowed) & (bits > NARROWEST_BITS)
        allowed -= doubts[~chosen].sum()
        undivided = np.repeat(shares.any(axis=0).sum(axis=1) == 1, 2**SPLIT_BITS)
        masks = group.copy_from_root(np.packbits([chosen, chosen & undivided]))
        chosen, suspects = np.unpackbits(masks).astype(bool).reshape(2, -1)
        if suspects.any():
            spans = edges.ravel()[suspects], last.ravel()[suspects]
            chosen[suspects] = ~_are_ties(group, tallies, *spans)
        settled.append(bins[:, ~chosen])
        starts, bins = edges.ravel()[chosen], bins[:, chosen]
    below, zeros_in, ones_in = np.hstack(settled)
    return group.agree(min(ones_in @ (below + zeros_in / 2), 1))[0]


def _are_ties(group: Group, tallies: list["_Tally"], firsts: Array, lasts: Array) -> Array:
    """Whether all the scores in each bin are equal. Only their hashes travel. Collective."""
    highest = np.zeros((2, len(firsts)), np.uint32)  # of the hashes, and of their complements
    for keys in (tally.keys for tally in tallies):
        start, stop = np.searchsorted(keys, firsts), np.searchsorted(keys, lasts, "right")
        filled = start < stop
        for ends in (keys[start[filled]], keys[stop[filled] - 1]):
            mixed = (ends >> np.uint64(NARROWEST_BITS)) * MIXER
            hashes = (mixed >> np.uint64(32)).astype(np.uint32)
            highest[:, filled] = np.maximum(highest[:, filled], [hashes, ~hashes])
    most, least = group.max(highest)
    return most == ~least


def _worth_splitting(doubts: Array, allowed: float) -> Array:
    """All but the least doubtful, which may use up the allowance in proportion to their size."""
    if doubts.sum() <= allowed:
        return np.zeros(len(doubts), bool)
    order = np.argsort(doubts)
    ordered, sizes = doubts[order], np.sqrt(doubts[order])
    # If the others end as large as this one, they will add their sizes times its size.
    final = ordered.cumsum() + sizes * (sizes.sum() - sizes.cumsum())
    return doubts > ordered[final <= allowed].max(initial=0)


class _Tally:
    """The weight of one class's rows up to any score, which is given by its bits in their order."""

    def __init__(self, scores: Array, weights: Array) -> None:
        keys = ordered_bits(scores)
        if np.all(weights == 1):
            keys.sort()  # much faster than finding the order
        else:
            order = np.argsort(keys)
            keys, weights = keys[order], weights[order]
        self.keys, self.running = keys, np.append(0, weights.cumsum())
        self.total = self.running[-1]

    def below(self, keys: Array) -> Array:
        return self.running[np.searchsorted(self.keys, keys)]

    def through(self, keys: Array) -> Array:
        return self.running[np.searchsorted(self.keys, keys, "right")]
