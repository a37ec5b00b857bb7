"""LIBSVM text: a label, then index:value pairs."""

import math
import re
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from .. import limits
from ..arrays import Array, Matrix
from ..errors import InputError, require
from .cells import is_missing, listing, shorten
from .labels import ABSENT, Labels
from .piece import Piece, Request, SparseRows
from .shard import Schema
from .text import TextFile

_COMMENT = re.compile(rb"#[^\n]*")
_QUERY = re.compile(rb"(?<!\S)qid:\S*")
_LINE = re.compile(rb"\s*+([^\s:]++(?!:))?+((?:\s*+\d++:[-+.\deE]++(?!\S))*+)\s*+")
_PAIR = re.compile(r"(-?\d+|qid):[^\s:;]*")


def looks_like_libsvm(lines: list[str]) -> bool:
    votes = []
    for line in lines:
        tokens = line.partition("#")[0].split()
        if len(tokens) > 1 or (tokens and _PAIR.fullmatch(tokens[0])):
            pairs = sum(bool(_PAIR.fullmatch(token)) for token in tokens[:50])
            in_a_table = re.search(r'[;"]|\d[-/]\d+[-/]\d', tokens[0])  # such as a date and time
            votes.append(2 * pairs >= len(tokens[:50]) and not in_a_table)
    return 2 * sum(votes) >= len(votes) > 0


def read_libsvm(request: Request) -> Piece:
    """Collective."""
    group, options = request.group, request.options
    require(
        options.label is None and not options.drop and not options.categorical,
        f"{request.path} is in LIBSVM format, which has no named columns. Leave out --label, "
        "--drop and --categorical.",
    )
    file = request.inspect(lambda: TextFile.at(request.path, options.encoding))
    split = request.pooled and group.size > 1
    start, stop = request.share(group.on_root(file.size)) if split else (0, sys.maxsize)
    rows, labels = SparseRows(), Labels(request.regression)
    with group.together():
        _parse(file, start, stop, rows, labels, needs_labels=request.stored is None)
    extremes = [rows.columns.max(initial=-1), rows.columns.min(initial=1) == 0]
    highest, has_zero = group.max(np.array(extremes, np.int64)).tolist()
    base = _index_base(request, bool(has_zero))
    rows.columns[:] -= base
    width = highest + 1 - base
    if request.stored is None:
        require(width > 0, f"{request.path} holds labels but no features. Check the file.")
        return Piece(rows.finish(width), labels, Schema(width, index_base=base))
    features, wanted = rows.finish(max(width, request.stored.features)), request.stored.features
    note = f"features past the model's {wanted:,} are ignored; {request.path.name} has {width:,}"
    return Piece(_narrow(features, wanted), labels, request.stored, [note] * (width > wanted))


def _narrow(features: Matrix, width: int) -> Matrix:
    return features if features.shape[1] == width else features[:, :width]


def _index_base(request: Request, has_zero: bool) -> int:
    base, stored = request.options.index_base, request.stored
    if stored is not None:
        worded = [column.name for column in stored.columns if column.categories]
        require(not worded, f"the model needs the text columns {listing(worded)}: give it a table.")
        if base is None and stored.index_base == 1 and has_zero:
            raise InputError(
                f"{request.path} has a feature index 0, but the model's training file counted from "
                "1. If this file counts from 0, add --index-base 0 (to the training run too, if "
                "its file only happened to lack index 0)."
            )
        base = stored.index_base if base is None else base
    require(
        not (base == 1 and has_zero),
        f"{request.path} has a feature index 0, so --index-base 1 cannot be right. Leave it out.",
    )
    return int(not has_zero) if base is None else base


def _parse(
    file: TextFile, start: int, stop: int, rows: SparseRows, labels: Labels, needs_labels: bool
) -> None:
    @cache
    def lines_before() -> int:
        # Only an error is worth reading the parts before this one.
        return sum(chunk.count(b"\n") for chunk in file.chunks(0, start))

    done = 0
    for chunk in file.chunks(start, stop):
        if b"#" in chunk:
            chunk = _COMMENT.sub(b"", chunk)
        if b"qid:" in chunk:
            chunk = _QUERY.sub(b"", chunk)
        lines = chunk.split(b"\n")[:-1]
        filled = [index for index, line in enumerate(lines) if line and not line.isspace()]

        def place(row: int, filled: list[int] = filled, done: int = done) -> str:
            return f"{file.path}, line {lines_before() + done + filled[row] + 1}"

        names, *entries = _parse_lines([lines[i] for i in filled], file, place, needs_labels)
        rows.extend(*entries)
        labels.extend(names, place)
        done += len(lines)


def _parse_lines(
    lines: list[bytes], file: TextFile, place: Callable[[int], str], needs_labels: bool
) -> tuple[list[str], Array, Array, Array]:
    """Labels, row lengths, indices and values. On any doubt, find the line and name its fault."""
    try:
        parts = [_LINE.fullmatch(line).groups(b"") for line in lines]  # type: ignore[union-attr]
        names = [label.decode(file.encoding or "utf-8") for label, _ in parts]
        lengths = np.array([pairs.count(b":") for _, pairs in parts], np.intp)
        tokens = b" ".join(pairs for _, pairs in parts).replace(b":", b" ").split()
        numbers = np.fromiter(map(float, tokens), float, len(tokens))
        indices, values = numbers[::2], numbers[1::2]
        if not (np.isfinite(values).all() and indices.max(initial=0) <= limits.FEATURES):
            raise ValueError
        if any(_label_fault(name, needs_labels) for name in set(names)):
            raise ValueError
        starts = np.append(0, lengths.cumsum())
        shape = (len(lines), limits.FEATURES + 1)
        matrix = sparse.csr_array((values.copy(), indices.astype(np.int32), starts), shape=shape)
        matrix.sum_duplicates()  # sorts the indices too
        if matrix.nnz < len(values):
            raise ValueError
        return names, lengths, matrix.indices, matrix.data
    except (AttributeError, ValueError):
        for row, line in enumerate(lines):
            if fault := _fault(line.decode(file.encoding or "utf-8", "replace"), needs_labels):
                raise InputError(f"{place(row)}: {fault}") from None
        raise InputError(f"{place(0)} and after: odd characters. Save the file as ASCII.") from None


def _label_fault(label: str, needs_labels: bool) -> str | None:
    if label == ABSENT:
        return "the row has no label. Put one first on the line." if needs_labels else None
    if "," in label:
        return f"{shorten(label)} is several labels, or has a decimal comma. Give one plain label."
    if is_missing(label) or label.lower().lstrip("+-") in ("inf", "infinity") or "\ufffd" in label:
        return f"the label {shorten(label)} is missing or unreadable. Correct or remove the row."
    return None


def _fault(line: str, needs_labels: bool) -> str | None:
    tokens = line.split()
    label = tokens.pop(0) if tokens and ":" not in tokens[0] else ABSENT
    seen = set()
    for token in tokens:
        index, colon, value = token.partition(":")
        if not (colon and index.isascii() and index.isdigit()):
            return f"{shorten(token)} is not index:value with an index of 0 or more. Correct it."
        if float(index) > limits.FEATURES:
            return (
                f"the feature index {shorten(index)} is past the limit of {limits.FEATURES:,}. "
                "Number the features consecutively, or hash them."
            )
        if int(index) in seen:
            return f"the feature index {index} stands twice. Keep one."
        seen.add(int(index))
        if not _is_finite(value):
            return f"feature {index} is {shorten(value)}, not a finite number. Correct it."
    return _label_fault(label, needs_labels)


def _is_finite(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False
