"""Dealing a data set's indices to the ranks."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..data.partition import owners
from ..errors import require
from ..options import DataOptions
from ..parallel.group import Group
from ..parallel.runtime import Communicator, default_comm


def shard_indices(
    labels: ArrayLike, partition: str = "iid", *, comm: "Communicator | None" = None, seed: int = 0
) -> Array:
    """This rank's indices into a data set with these labels, for ``torch.utils.data.Subset``.

    ``partition`` is iid, contiguous, sorted or dirichlet:A, as for ``mpiproxskip run``. Every rank
    passes all the labels, and nothing is sent.
    """
    options, labels = DataOptions(partition=partition, seed=seed), np.asarray(labels)
    comm = default_comm() if comm is None else comm
    rank, size = (0, 1) if comm is None else (comm.rank, comm.size)
    require(
        labels.ndim == 1 and len(labels) >= size,
        f"labels has the shape {labels.shape}. Give one for each sample, and at least as many as "
        f"the {size} ranks.",
    )
    classes, keys = np.unique(labels, return_inverse=True)
    return np.flatnonzero(owners(Group(), size, keys, len(classes), options) == rank)
