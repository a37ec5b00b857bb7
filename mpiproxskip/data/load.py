"""From ``--data`` to each rank's shard."""

from pathlib import Path

import numpy as np
from scipy import sparse

from ..errors import InputError, require
from ..options import DataOptions, ReadOptions
from ..parallel.group import Group
from . import named
from .dealing import deal
from .labels import Labels
from .libsvm import looks_like_libsvm, read_libsvm
from .npz import read_npz
from .partition import owners
from .piece import DENSE_FROM, Piece, Request
from .shard import Schema, Shard
from .table import DelimitedTable, ParquetTable
from .tabular import read_table
from .text import TextFile, open_bytes

RANK = "{rank}"


def load_shard(group: Group, data: DataOptions, options: ReadOptions, regression: bool) -> Shard:
    """Collective. Dealing out rows is charged to ``load``, and agreeing on them to ``setup``."""
    pooled = RANK not in data.data
    require(
        pooled or data.partition == "iid",
        "with one file per node the rows stay where they are. Leave out --partition.",
    )
    piece = read_piece(group, data.data, options, regression)
    total = int(group.sum(len(piece.labels)))
    require(
        total >= group.size or not pooled,
        f"{data.data} has {total} rows, fewer than the {group.size} ranks. Start fewer ranks.",
    )
    with group.together():
        require(
            pooled or len(piece.labels),
            f"{data.data.replace(RANK, str(group.rank))} has no rows. Every node needs one.",
        )
    classes, notes = piece.labels.agree_on_classes(group)
    features, targets, schema = piece.features, piece.labels.encode(classes), piece.schema
    notes = (
        group.merge(piece.notes, lambda each: list(dict.fromkeys(n for one in each for n in one)))
        + notes
    )
    del piece  # so that each step below frees the copy before it
    entries, any_sparse = group.sum([features.size, int(sparse.issparse(features))]).tolist()
    if any_sparse and entries < DENSE_FROM * total * schema.features:
        features = sparse.csr_array(features)
    elif sparse.issparse(features):
        features = features.toarray()
    if pooled and group.size > 1:
        with group.charging("load"):
            ranks = owners(group, group.size, targets, 0 if classes is None else len(classes), data)
            features, targets = deal(group, features, targets, ranks)
    return Shard(features, targets, classes, total, schema, notes)


def read_piece(
    group: Group, source: str, options: ReadOptions, regression: bool, stored: Schema | None = None
) -> Piece:
    """This rank's rows of ``source``, before any are dealt out. Collective."""
    if source in named.BUNDLED and not group.on_root(Path(source).is_file):
        return _read_bundled(Request(group, Path(source), True, options, regression, stored))
    pooled = RANK not in source
    if pooled:
        path = group.on_root(lambda: named.locate(source))
    else:
        path = Path(source.replace(RANK, str(group.rank))).expanduser()
    request = Request(group, path, pooled, options, regression, stored)
    kind = request.inspect(lambda: _format_of(path, options))
    if not pooled:
        _check_sites(group, source, kind, training=stored is None)
    if kind == "npz":
        return read_npz(request)
    if kind == "LIBSVM":
        return read_libsvm(request)
    return read_table(request, (ParquetTable if kind == "Parquet" else DelimitedTable)(request))


def _format_of(path: Path, options: ReadOptions) -> str:
    with open_bytes(path) as stream:
        magic = stream.read(8)
    require(magic, f"{path} is empty. Check the path.")
    require(
        not magic.startswith(b"\x93NUMPY"), f"{path} is one array. Save X and y with numpy.savez."
    )
    require(not magic.startswith(b"\xd0\xcf\x11\xe0"), f"{path} is a spreadsheet. Save it as CSV.")
    if magic.startswith(b"PK\x03\x04"):
        return "npz"
    if magic.startswith(b"PAR1"):
        return "Parquet"
    head = TextFile.at(path, options.encoding).head()
    return "LIBSVM" if not options.delimiter and looks_like_libsvm(head) else "delimited text"


def _check_sites(group: Group, source: str, kind: str, training: bool) -> None:
    def check(kinds: list[str]) -> None:
        for rank, other in enumerate(kinds):
            require(
                other == kinds[0],
                f"{source.replace(RANK, '0')} is {kinds[0]}, but {source.replace(RANK, str(rank))} "
                f"is {other}. Save all sites in one format.",
            )
        further = Path(source.replace(RANK, str(group.size))).expanduser()
        if training and further.exists():
            raise InputError(
                f"{further} exists, but {group.size} ranks read only those before it. Start one "
                "rank for each file, or move it away."
            )

    group.merge(kind, check)


def _read_bundled(request: Request) -> Piece:
    group, name = request.group, request.path.name
    require(
        request.options.label is None and not request.options.drop,
        f"{name} is not a table. Leave out --label and --drop.",
    )
    labels, features = Labels(request.regression), np.empty((0, 0))
    with group.together():
        if group.is_root:  # importing scikit-learn takes a second, and these sets are tiny
            from sklearn import datasets

            features, targets = getattr(datasets, f"load_{name.replace('-', '_')}")(return_X_y=True)
            labels.extend(targets.astype(str).tolist(), lambda row: f"{name}, row {row + 1}")
    width = group.broadcast(features.shape[1])
    schema = request.stored or Schema(width)
    require(
        schema.features == width,
        f"{name} has {width} features, and the model has {schema.features}. Give other --data.",
    )
    return Piece(np.ascontiguousarray(features).reshape(-1, width), labels, schema)
