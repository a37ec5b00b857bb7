"""LIBSVM text: a label, then index:value pairs."""

import math
import re
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from ... import limits
from ...arrays import Array, Matrix
from ...errors import InputError, require
from ..cells import is_missing, listing, shorten
from ..labels import ABSENT, Labels
from ..piece import Piece, Request, SparseRows, csr
from ..shard import Schema
from .text import TextFile, count_lines

_COMMENT = re.compile(rb"#[^\n]*")
_QUERY = re.compile(rb"(?<!\S)qid:\S*")
_PAIR = re.compile(r"(-?\d+|qid):[^\s:;]*")


def looks_like_libsvm(lines: list[str]) -> bool:
    votes = []
    for line in lines[:200]:
        tokens = line.partition("#")[0].split()
        if len(tokens) > 1 or (tokens and _PAIR.fullmatch(tokens[0])):
            pairs = sum(bool(_PAIR.fullmatch(token)) for token in tokens[:50])
            in_a_table = re.search(r'[;"]|\d[-/]\d+[-/]\d', tokens[0])  # such as a date and time
            votes.append(2 * pairs >= len(tokens[:50]) and not in_a_table)
    return 2 * sum(votes) >= len(votes) > 0


def read_libsvm(request: Request, files: list[TextFile]) -> Piece:
    """Collective."""
    group, options = request.group, request.options
    require(
        options.label is None and not options.drop and not options.categorical,
        f"{request.name} is in LIBSVM format, which has no named columns. Leave out --label, "
        "--drop and --categorical.",
    )
    start, stop = files[0].span(group) if request.shared else (0, sys.maxsize)
    rows, labels = SparseRows(), Labels(request.loss)
    with group.together(wait=False):
        for file in files:
            labels.begin_file(request.site(file.path))
            _parse(file, start, stop, rows, labels, needs_labels=request.stored is None)
    extremes = [rows.columns.max(initial=-1), rows.columns.min(initial=1) == 0]
    highest, has_zero = group.max(np.array(extremes, np.int64)).tolist()
    base = _index_base(request, bool(has_zero))
    rows.columns[:] -= base
    width = highest + 1 - base
    if request.stored is None:
        require(width > 0, f"{request.name} holds labels but no features. Check the file.")
        return Piece(rows.finish(width), labels, Schema(width, index_base=base))
    features, wanted = rows.finish(max(width, request.stored.features)), request.stored.features
    note = f"features past the model's {wanted:,} are ignored; {request.name} has {width:,}"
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
                f"{request.name} has a feature index 0, but the model's training file counted from "
                "1. If this file counts from 0, add --index-base 0 (to the training run too, if "
                "its file only happened to lack index 0)."
            )
        base = stored.index_base if base is None else base
    require(
        not (base == 1 and has_zero),
        f"{request.name} has a feature index 0, so --index-base 1 cannot be right. Leave it out.",
    )
    return int(not has_zero) if base is None else base


def _parse(
    file: TextFile, start: int, stop: int, rows: SparseRows, labels: Labels, needs_labels: bool
) -> None:
    @cache
    def lines_before() -> int:
        # Only an error is worth reading the parts before this one.
        return sum(count_lines(chunk) for chunk in file.chunks(0, start))

    done = 0
    for chunk in file.chunks(start, stop):
        if b"#" in chunk:
            chunk = _COMMENT.sub(b"", chunk)
        if b"q" in chunk:
            chunk = _QUERY.sub(b"", chunk)

        def place(line: int, done: int = done) -> str:
            return f"{file.path}, line {lines_before() + done + line + 1}"

        lines, names, *entries = _parse_chunk(chunk, file, place, needs_labels)
        rows.extend(*entries)
        labels.extend(names, lambda row, lines=lines, place=place: place(lines[row]))  # type: ignore[misc]
        done += count_lines(chunk)


def _parse_chunk(
    chunk: bytes, file: TextFile, place: Callable[[int], str], needs_labels: bool
) -> tuple[Array, list[str], Array, Array, Array]:
    """Each row's line, label and length; indices and values. On any doubt, name the faulty line."""
    try:
        lines, text, lengths, indices, values = _tokens(chunk)
        names = text.decode(file.encoding or "utf-8").split("\n")[:-1]
        if any(_label_fault(name, needs_labels) for name in set(names)):
            raise ValueError
        return lines, names, lengths, indices, values
    except ValueError:
        for number, line in enumerate(
            chunk.decode(file.encoding or "utf-8", "replace").split("\n")
        ):
            if line.strip() and (fault := _fault(line, needs_labels)):
                raise InputError(f"{place(number)}: {fault}") from None
        raise InputError(f"{place(0)} and after: odd characters. Save the file as ASCII.") from None


def _tokens(chunk: bytes) -> tuple[Array, bytes, Array, Array, Array]:
    from ...parallel.compiler import machine_code
    from ..kernels.pairs import Tokens, tokenise

    text = np.frombuffer(chunk, np.uint8)
    rows, pairs = (np.count_nonzero(text == ord(mark)) for mark in "\n:")
    out = Tokens(
        lines=np.empty(rows, np.int32),
        lengths=np.empty(rows, np.int32),
        labels=np.empty(len(text) + rows, np.uint8),
        indices=np.empty(pairs, np.int32),
        values=np.empty(pairs),
        long_entries=np.empty(pairs, np.int32),
        long_ends=np.zeros(pairs + 1, np.int32),
        long_text=np.empty(len(text), np.uint8),
        counts=np.zeros(5, np.int64),
    )
    if machine_code(tokenise, text, 1, out)(text, limits.FEATURES, out) >= 0:
        raise ValueError
    rows, entries, label_bytes, long, unsorted = out.counts.tolist()
    if long:
        from ..arrow import as_numbers, strings_in

        if (exact := as_numbers(strings_in(out.long_text, out.long_ends[: long + 1]))) is None:
            raise ValueError
        out.values[out.long_entries[:long]] = exact
    lengths, indices, values = out.lengths[:rows], out.indices[:entries], out.values[:entries]
    if unsorted:
        matrix = csr(lengths, indices, values, limits.FEATURES + 1)
        matrix.sum_duplicates()  # sorts the indices too
        if matrix.nnz < entries:
            raise ValueError
        indices, values = matrix.indices, matrix.data
    return out.lines, out.labels[:label_bytes].tobytes(), lengths, indices, values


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
