"""From ``--data`` to each rank's shard."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from scipy import sparse

from ..errors import require
from ..options import DataOptions, ReadOptions
from ..parallel.group import Group
from . import named
from .dealing import deal
from .formats.choice import read_files
from .partition import owners
from .piece import DENSE_FROM, Piece, Request
from .shard import Schema, Shard
from .sources import RANK, find_files


def load_shard(group: Group, data: DataOptions, options: ReadOptions, loss: str) -> Shard:
    """Collective. Dealing out rows is charged to ``load``, and agreeing on them to ``setup``."""
    require(
        RANK not in data.name or data.partition == "iid",
        "with one file per node the rows stay where they are. Leave out --partition.",
    )
    piece = read_piece(group, data.sources, options, loss)
    with group.together():
        require(
            RANK not in data.name or len(piece.labels),
            f"{piece.source} has no rows. Every node needs one.",
        )
    total, idle = group.sum([len(piece.labels), not len(piece.labels)]).tolist()
    require(
        total >= group.size,
        f"{data.name} has {total} rows, fewer than the {group.size} ranks. Start fewer ranks.",
    )
    stay = piece.one_each and not idle and data.partition == "iid"
    classes = piece.labels.agree_on_classes(group)
    features, schema = piece.features, piece.schema
    targets, _ = piece.labels.encode(classes.names)
    weights, exposure = piece.weights, piece.exposure
    notes = pooled_notes(group, piece.notes) + classes.notes
    warnings = classes.warnings + piece.warnings
    del piece  # so that each step below frees the copy before it
    entries, any_sparse = group.sum([features.size, int(sparse.issparse(features))]).tolist()
    if any_sparse and entries < DENSE_FROM * total * schema.features:
        features = sparse.csr_array(features)
    elif sparse.issparse(features):
        features = features.toarray()
    if not stay and group.size > 1:
        with group.charging("load"):
            count = 0 if classes.names is None else len(classes.names)
            ranks = owners(group, group.size, targets, count, data)
            features, (targets, weights, exposure) = deal(
                group, features, [targets, weights, exposure], ranks
            )
    partition = "per node" if stay else data.partition
    return Shard(
        features,
        targets,
        classes.names,
        total,
        schema,
        notes,
        warnings,
        partition,
        weights,
        exposure,
    )


def pooled_notes(group: Group, notes: list[str]) -> list[str]:
    """Rank 0's, and then those that only others have. Collective."""
    first = group.broadcast(notes)
    further = [note for note in notes if note not in first]
    further = group.merge(further, lambda each: [note for one in each for note in one])
    return list(dict.fromkeys(first + further))


def read_piece(
    group: Group,
    sources: Sequence[str],
    options: ReadOptions,
    loss: str,
    stored: Schema | None = None,
) -> Piece:
    """This rank's rows of the files, before any are dealt out. Collective."""
    request = Request(group, ", ".join(sources), [], options, loss, stored)
    if request.name in named.BUNDLED and not group.on_root(Path(request.name).is_file):
        from .formats.bundled import read_bundled

        return read_bundled(request, request.name)
    files = find_files(group, sources, training=stored is None)
    piece = read_files(replace(request, paths=files.own, shared=files.shared, stay=files.one_each))
    piece.notes[:0], piece.one_each = files.notes, files.one_each
    piece.source = ", ".join(map(str, files.own))
    return piece
