"""Dealing a data set's indices to the ranks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..data.partition import owners
from ..errors import require
from ..options import DataOptions
from ..parallel.group import Group
from .world import place_in


def shard_indices(
    labels: ArrayLike, partition: str = "iid", *, comm: Any = None, seed: int = 0
) -> Array:
    """This rank's indices into a data set with these labels, for ``torch.utils.data.Subset``.

    ``partition`` is iid, contiguous, sorted or dirichlet:A, as for ``mpiproxskip run``. Every rank
    passes all the labels, and nothing is sent.
    """
    options, labels = DataOptions(partition=partition, seed=seed), np.asarray(labels)
    rank, size = place_in(comm)
    require(
        labels.ndim == 1 and len(labels) >= size,
        f"labels has the shape {labels.shape}. Give one for each sample, and at least as many as "
        f"the {size} ranks.",
    )
    classes, keys = np.unique(labels, return_inverse=True)
    return np.flatnonzero(owners(Group(), size, keys, len(classes), options) == rank)
