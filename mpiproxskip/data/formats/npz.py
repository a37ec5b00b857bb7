"""NumPy archives: ``X`` and ``y``, or a SciPy CSR matrix with ``y`` beside it."""

import io
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from ... import limits
from ...arrays import Array, Matrix
from ...errors import InputError, require
from ...parallel import once
from ..cells import is_missing, listing
from ..labels import ABSENT, Labels
from ..piece import Piece, Request, csr
from ..shard import Schema
from .expansion import check_cells, own_room

FEATURE_NAMES = ("X", "x", "data", "features", "arr_0")
LABEL_NAMES = ("y", "Y", "target", "labels", "label", "arr_1")
ENTRIES_AT_A_TIME = 2**15


class _Member:
    """An array in the archive, of which only the rows asked for are loaded."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._stream = once.stream((archive.filename, name), archive.open(f"{name}.npy"))
        version = npy.read_magic(self._stream)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        self.shape, self._by_column, self.dtype = read_header(self._stream)
        self._path, self._origin = Path(archive.filename or ""), self._stream.tell()
        require(
            self.dtype.kind in "biufUS",
            f"{archive.filename}: {name} holds {self.dtype} values, and pickles are never loaded. "
            "Save it as numbers, or labels as strings.",
        )
        if math.prod(self.shape) * self.dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"{name} is shorter than its shape")

    def _fill(self, offset: int, out: Array) -> None:
        position = self._origin + offset * self.dtype.itemsize
        if isinstance(self._stream, io.BytesIO):
            self._stream.seek(position)
        while self._stream.tell() < position:  # ZipExtFile.seek would read 16 MB at a time
            self._stream.read(min(position - self._stream.tell(), 2**18))
        for start in range(0, len(out), ENTRIES_AT_A_TIME):
            part = out[start : start + ENTRIES_AT_A_TIME]
            part[:] = np.frombuffer(self._stream.read(len(part) * self.dtype.itemsize), self.dtype)

    def rows(self, start: int, stop: int, dtype: type | None = None) -> Array:
        if self.shape[1:] or dtype:
            width = math.prod(self.shape[1:])
            check_cells(self._path, int(stop - start), width, own_room())
        out = np.empty((stop - start, *self.shape[1:]), dtype or self.dtype)
        if self._by_column and out.ndim == 2:
            for column in range(out.shape[1]):
                self._fill(column * self.shape[0] + start, out[:, column])
        else:
            self._fill(start * math.prod(self.shape[1:]), out.reshape(-1))
        return out


@contextmanager
def _open(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}). Save it again with numpy.savez.") from None


def read_npz(request: Request) -> Piece:
    """Collective."""
    group, labels = request.group, Labels(request.loss)
    parts = []
    with group.together(wait=False):
        parts = [_read_file(request, path, labels) for path in request.paths]
    widest = int(group.max(max((part.shape[1] for part in parts), default=0)))
    wanted = request.stored.features if request.stored else widest
    with group.together():
        for path, part in zip(request.paths, parts, strict=True):
            require(
                part.shape[1] == wanted,
                f"{path} has {part.shape[1]:,} features where {wanted:,} are needed. Give it the "
                "same columns as the other data.",
            )
    if len(parts) == 1:
        features = parts[0]
    elif any(map(sparse.issparse, parts)):
        features = sparse.vstack(list(map(sparse.csr_array, parts)), "csr")
    else:
        features = np.vstack([np.empty((0, wanted)), *parts])
    return _resolve_missing(request, features, labels)


def _read_file(request: Request, path: Path, labels: Labels) -> Matrix:
    options, training = request.options, request.stored is None
    with _open(path) as archive:
        names = [n.removesuffix(".npy") for n in archive.namelist() if n.endswith(".npy")]
        require(
            options.label in (None, *names) and not options.drop,
            f"{path} has arrays, not columns: --label may be one of {listing(names)}, and --drop "
            "does not apply.",
        )
        read = _read_sparse if "indptr" in names else _read_dense
        features, rows, total = read(request, path, archive, names)
        label = options.label or next((name for name in LABEL_NAMES if name in names), None)
        require(label or request.stored, f"{path} has no array y. Name the labels with --label.")
        targets = np.full(len(rows), ABSENT)
        if label:
            member = _Member(archive, label)
            require(
                member.shape in ((total,), (total, 1)),
                f"{path}: {label} has shape {member.shape}, but needs one label for each of "
                f"{total:,} rows.",
            )
            targets = member.rows(rows.start, rows.stop).ravel()
    lenient = training and options.missing != "refuse"
    _check_finite(path, features, rows, allow_nan=lenient and not sparse.issparse(features))
    labels.begin_file(request.site(path))
    for start in range(0, len(rows), ENTRIES_AT_A_TIME):
        cells = targets[start : start + ENTRIES_AT_A_TIME].astype(str).tolist()
        cells = [ABSENT if is_missing(cell) else cell for cell in cells]
        if training and not lenient and ABSENT in cells:
            row = rows[start + cells.index(ABSENT)] + 1
            raise InputError(f"{path}, row {row}: no label. Add --missing drop.")
        labels.extend(cells, lambda i, start=start: f"{path}, row {rows[start + i] + 1}")  # type: ignore[misc]
    return features


def _check_width(path: Path, width: int) -> None:
    require(
        0 < width <= limits.FEATURES,
        f"{path} has {width:,} features; it must have from 1 to the limit of {limits.FEATURES:,}.",
    )


def _read_dense(
    request: Request, path: Path, archive: zipfile.ZipFile, names: list[str]
) -> tuple[Matrix, range, int]:
    name = next((name for name in FEATURE_NAMES if name in names), "")
    require(name, f"{path} holds {listing(names)}. Name the features X and the labels y.")
    member = _Member(archive, name)
    require(
        len(member.shape) == 2 and member.dtype.kind in "biuf",
        f"{path}: {name} must be numbers of shape (rows, features), not {member.dtype} of "
        f"shape {member.shape}.",
    )
    _check_width(path, member.shape[1])
    rows = range(*request.share(member.shape[0]))
    return member.rows(rows.start, rows.stop, float), rows, member.shape[0]


def _read_sparse(
    request: Request, path: Path, archive: zipfile.ZipFile, names: list[str]
) -> tuple[Matrix, range, int]:
    total, width = _Member(archive, "shape").rows(0, 2).tolist()
    layout = npy.read_array(archive.open("format.npy")).astype(str) if "format" in names else "csr"
    require(layout == "csr", f"{path} holds a {layout} matrix. Save it after .tocsr().")
    _check_width(path, width)
    pointers = _Member(archive, "indptr")
    if pointers.shape != (total + 1,):
        raise ValueError("indptr does not fit the shape")
    rows = range(*request.share(total))
    starts = pointers.rows(rows.start, rows.stop + 1)
    columns = _Member(archive, "indices").rows(starts[0], starts[-1], np.int32)
    values = _Member(archive, "data").rows(starts[0], starts[-1], float)
    matrix = csr(np.diff(starts), columns, values, width)
    matrix.check_format()
    matrix.sum_duplicates()
    return matrix, rows, total


def _resolve_missing(request: Request, features: Matrix, labels: Labels) -> Piece:
    group, notes = request.group, []
    policy = request.options.missing if request.stored is None else "refuse"
    dense = not group.max(np.int8(sparse.issparse(features)))
    if policy != "refuse":
        keep = ~labels.lacking()
        if policy == "drop" and not sparse.issparse(features):
            keep &= ~np.isnan(features).any(axis=1)
        if dropped := int(group.sum((~keep).sum())):
            features, notes = features[keep], [f"dropped {dropped:,} rows with missing values"]
            labels.keep(keep)
    if policy == "mean" and dense:
        gaps = np.isnan(features)
        sums, counts = group.sum([features.sum(axis=0, where=~gaps), (~gaps).sum(axis=0)])
        np.copyto(features, sums / np.maximum(counts, 1), where=gaps)
        notes += ["filled missing values with their column's mean"] * bool(gaps.any())
    return Piece(features, labels, request.stored or Schema(features.shape[1]), notes)


def _check_finite(path: Path, features: Matrix, rows: range, allow_nan: bool) -> None:
    dense = isinstance(features, np.ndarray)
    values = features.reshape(-1) if dense else features.data
    bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
    if not bad.any():
        return
    entry = int(bad.argmax())
    if dense:
        row, column = divmod(entry, features.shape[1])
    else:
        row, column = np.searchsorted(features.indptr, entry, "right") - 1, features.indices[entry]
    hint = " To train on it anyway, add --missing drop or --missing mean." * dense
    raise InputError(
        f"{path}, row {rows[row] + 1}, column {column}: {values[entry]} is not a finite number. "
        f"Correct it.{hint if np.isnan(values[entry]) else ''}"
    )
