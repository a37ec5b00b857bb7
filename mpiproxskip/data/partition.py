"""Which rank gets each row, worked out without any rank seeing all rows or all labels."""

import numpy as np

from ..arrays import Array, ordered_bits
from ..errors import require
from ..options import DataOptions
from ..parallel.group import Group

ROWS_AT_A_TIME = 2**14


def owners(
    group: Group,
    nodes: int,
    targets: Array,
    classes: int,
    options: DataOptions,
    place: tuple[int, int] | None = None,
) -> Array:
    """The node for each of this rank's rows, which follow the lower ranks' in the file.

    ``classes`` is 0 for regression. ``place`` is the number of rows on the lower ranks and on all,
    unless this rank has them all. Collective.
    """
    before, total = place or (0, len(targets))
    # As numpy.array_split: the first ranks get one row more.
    ends = np.cumsum(total // nodes + (np.arange(nodes) < total % nodes))
    if options.partition in ("iid", "contiguous"):
        positions = before + np.arange(len(targets))
        if options.partition == "iid":
            positions = shuffled(positions, total, options.seed)
        return _owner_at(ends, positions)
    if options.partition == "sorted":
        keys = targets.astype(np.intp) if classes else _brackets(group, targets, ends)
        within, sizes = places_within(group, keys, classes or 2 * nodes)
        return _owner_at(ends, (sizes.cumsum() - sizes)[keys] + within)
    require(classes, "--partition dirichlet needs classes. For regression use sorted or iid.")
    keys = targets.astype(np.intp)
    within, sizes = places_within(group, keys, classes)
    quotas = group.on_root(lambda: _dirichlet_quotas(sizes, nodes, options))
    result = np.empty(len(keys), np.int32)
    for key, size in enumerate(sizes.tolist()):
        own = keys == key
        result[own] = _owner_at(
            quotas[key].cumsum(), shuffled(within[own], size, options.seed + key)
        )
    return result


def _owner_at(ends: Array, positions: Array) -> Array:
    return np.searchsorted(ends, positions, side="right").astype(np.int32)


def shuffled(positions: Array, total: int, seed: int) -> Array:
    """Where a seeded permutation of range(total) sends ``positions``, without building it."""
    half = np.uint64(max(1, ((total - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    keys = np.random.SeedSequence([seed, total]).generate_state(6, np.uint64)
    result = positions.astype(np.uint64)
    for start in range(0, len(result), ROWS_AT_A_TIME):
        part = result[start : start + ROWS_AT_A_TIME]
        pending = np.arange(len(part))
        # A Feistel network permutes the next power of four; repeat it until the value is in range.
        while pending.size:
            left, right = part[pending] >> half, part[pending] & mask
            for key in keys:
                mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
                mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
                left, right = right, left ^ ((mixed >> np.uint64(32)) & mask)
            part[pending] = (left << half) | right
            pending = pending[part[pending] >= total]
    return result.view(np.int64)


def places_within(
    group: Group, keys: Array, count: int, copies: Array | None = None
) -> tuple[Array, Array]:
    """Each row's place among all rows with its key, in file order; and the rows per key.

    A row may stand for several ``copies``, and then it gets the first one's.
    """
    own, order = np.bincount(keys, copies, count).astype(np.int64), np.argsort(keys, kind="stable")
    places = np.empty(len(keys), np.int64)
    places[order] = (
        np.arange(len(keys)) if copies is None else copies[order].cumsum() - copies[order]
    )

    def running(each: list[Array]) -> list[Array]:
        ends = np.cumsum(each, axis=0)
        return [np.array([start, ends[-1]]) for start in ends - each]

    before, sizes = group.merge_each(own, running)
    return places + (before - (own.cumsum() - own))[keys], sizes


def _brackets(group: Group, values: Array, ends: Array) -> Array:
    """Keys in the values' order that tell apart any two values on different sides of a cut."""
    ordered = ordered_bits(values)
    ascending = np.sort(ordered)
    # The value at each cut, found bit by bit from counts alone.
    cuts = np.zeros(len(ends) - 1, np.uint64)
    for bit in reversed(range(64)):
        trial = cuts | np.uint64(1 << bit)
        cuts = np.where(group.sum(np.searchsorted(ascending, trial)) <= ends[:-1], trial, cuts)
    return np.searchsorted(cuts, ordered, "left") + np.searchsorted(cuts, ordered, "right")


def _dirichlet_quotas(sizes: Array, ranks: int, options: DataOptions) -> Array:
    """Rows of each class for each rank, (classes, ranks)."""
    random = np.random.default_rng(options.seed)
    shares = random.dirichlet(np.full(ranks, options.concentration), len(sizes))
    ends = np.round(shares.cumsum(axis=1) * sizes[:, None]).astype(np.int64)
    quotas = np.diff(ends, axis=1, prepend=0)
    for rank in np.flatnonzero(quotas.sum(axis=0) == 0):  # a node needs a row
        richest = quotas.sum(axis=0).argmax()
        key = quotas[:, richest].argmax()
        quotas[key, richest] -= 1
        quotas[key, rank] += 1
    return quotas
