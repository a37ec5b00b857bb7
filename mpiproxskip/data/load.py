"""From ``--data`` to each rank's shard."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from scipy import sparse

from ..errors import require
from ..options import DataOptions, ReadOptions
from ..parallel import once
from ..parallel.group import Group
from . import named
from .dealing import deal
from .formats.choice import look_at, read_files
from .labels import Labels
from .partition import owners
from .paths import partitions_in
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
    with group.together(wait=False):
        require(
            RANK not in data.name or len(piece.labels),
            f"{piece.source} has no rows. Every node needs one.",
        )
    own = len(piece.labels), piece.features.size, sparse.issparse(piece.features)
    before, total, entries, any_sparse, idle, classes, notes, warnings = group.merge_each(
        (*own, piece.labels.tally(), piece.notes), partial(_census, data.name, piece.labels)
    )
    once.forget()
    stay = piece.one_each and not idle and data.partition == "iid"
    features, schema = piece.features, piece.schema
    targets, _ = piece.labels.encode(classes)
    by_file = options.cluster and piece.clusters is None
    beside = [piece.weights, piece.exposure, piece.labels.sites() if by_file else piece.clusters]
    warnings += piece.warnings
    del piece  # so that each step below frees the copy before it
    if any_sparse and entries < DENSE_FROM * total * schema.features:
        features = sparse.csr_array(features)
    elif any_sparse:
        entries = total * schema.features
        features = features.toarray() if sparse.issparse(features) else features
    if not stay and group.size > 1:
        with group.charging("load"):
            count = 0 if classes is None else len(classes)
            ranks = owners(group, group.size, targets, count, data, (before, total))
            features, (targets, *beside) = deal(
                group, features, [targets, *beside], ranks, entries / total
            )
    partition = "per node" if stay else data.partition
    return Shard(features, targets, classes, total, schema, notes, warnings, partition, *beside)


def _census(name: str, labels: Labels, each: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """For each rank, the rows before its own, and then what holds for all."""
    rows, entries, are_sparse, tallies, notes = zip(*each, strict=True)
    require(
        sum(rows) >= len(each),
        f"{name} has {sum(rows)} rows, fewer than the {len(each)} ranks. Start fewer ranks.",
    )
    classes = labels.classes_in(tallies)
    sizes = sum(rows), sum(entries), any(are_sparse), not all(rows)
    shared = *sizes, classes.names, distinct_notes(notes) + classes.notes, classes.warnings
    return [(before, *shared) for before in accumulate(rows[:-1], initial=0)]


def distinct_notes(each_rank: Sequence[list[str]]) -> list[str]:
    return list(dict.fromkeys(note for notes in each_rank for note in notes))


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
    files = find_files(group, sources, stored is None, partial(look_at, options, group.size))
    request = replace(request, paths=files.own, shared=bool(files.shared), stay=files.one_each)
    piece = read_files(request, files.shared)
    piece.notes[:0], piece.one_each = files.notes, files.one_each
    if not piece.schema.columns and len({str(partitions_in(path)) for path in files.every}) > 1:
        piece.notes.append("the folders' names hold columns, which only tables can take in")
    piece.source = ", ".join(map(str, files.own))
    return piece
