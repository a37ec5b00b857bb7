"""Splitting LIBSVM text into labels, indices and values, in one pass over its bytes."""

from typing import NamedTuple

from ...arrays import Array
from ...parallel.compiler import kernel

NEWLINE, SPACE, COLON, POINT, PLUS, MINUS, ZERO, NINE = b"\n :.+-09"
ROWS, ENTRIES, LABEL_BYTES, LONG_VALUES, UNSORTED = range(5)  # entries of ``Tokens.counts``


class Tokens(NamedTuple):
    lines: Array  # of each row, from 0
    lengths: Array
    labels: Array  # bytes: each row's, then a line end
    indices: Array
    values: Array
    long_entries: Array  # those whose value needs more care than one division
    long_ends: Array  # of their text in ``long_text``, after a 0
    long_text: Array
    counts: Array


@kernel
def tokenise(text: Array, most_index: int, out: Tokens) -> int:
    """``text`` ends in a line end. Returns the first line that is malformed, or −1."""
    counts, at, line = out.counts, 0, 0
    while at < len(text):
        at = _skip_blanks(text, at)
        if text[at] != NEWLINE:
            at, first, previous = _label(text, at, out), counts[ENTRIES], -1
            while text[at] != NEWLINE:
                index, start = 0, at
                while ZERO <= text[at] <= NINE and index <= most_index:
                    index, at = 10 * index + (text[at] - ZERO), at + 1
                if at == start or text[at] != COLON or index > most_index:
                    return line
                counts[UNSORTED] |= index <= previous
                out.indices[counts[ENTRIES]] = previous = index
                at = _skip_blanks(text, _value(text, at + 1, out))
                counts[ENTRIES] += 1
            out.lines[counts[ROWS]], out.lengths[counts[ROWS]] = line, counts[ENTRIES] - first
            counts[ROWS] += 1
        at, line = at + 1, line + 1
    return -1


@kernel
def _skip_blanks(text: Array, at: int) -> int:
    while text[at] <= SPACE and text[at] != NEWLINE:
        at += 1
    return at


@kernel
def _label(text: Array, start: int, out: Tokens) -> int:
    """The first word, unless it is a pair."""
    stop, written = start, out.counts[LABEL_BYTES]
    while text[stop] > SPACE and text[stop] != COLON:
        stop += 1
    stop = start if text[stop] == COLON else stop
    for i in range(stop - start):
        out.labels[written + i] = text[start + i]
    out.labels[written + stop - start] = NEWLINE
    out.counts[LABEL_BYTES] += stop - start + 1
    return _skip_blanks(text, stop)


@kernel
def _value(text: Array, start: int, out: Tokens) -> int:
    """Up to 15 digits over a power of ten are both exact, so their quotient is rounded rightly."""
    at = start + (text[start] == MINUS or text[start] == PLUS)
    whole, digits, divisor = 0, 0, 1.0
    while ZERO <= text[at] <= NINE:
        whole, digits, at = 10 * whole + (text[at] - ZERO), digits + 1, at + 1
    if text[at] == POINT:
        at += 1
        while ZERO <= text[at] <= NINE:
            whole, digits, at, divisor = (
                10 * whole + (text[at] - ZERO),
                digits + 1,
                at + 1,
                10 * divisor,
            )
    if text[at] <= SPACE and 0 < digits <= 15:
        out.values[out.counts[ENTRIES]] = (-1.0 if text[start] == MINUS else 1.0) * whole / divisor
        return at
    long, at = out.counts[LONG_VALUES], start
    end = out.long_ends[long]
    while text[at] > SPACE:
        out.long_text[end] = text[at]
        end, at = end + 1, at + 1
    out.long_entries[long], out.long_ends[long + 1] = out.counts[ENTRIES], end
    out.counts[LONG_VALUES] += 1
    return at
