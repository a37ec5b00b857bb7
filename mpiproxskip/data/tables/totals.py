"""Rows that only sum up others, such as a closing Total. Their numbers must prove it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...parallel.group import Group
from ..cells import listing, shorten
from ..piece import Request
from .contents import Contents

_LABEL = re.compile(
    r"\b((sub|grand)?-?tota+l[ei]?s?|totaux|sums?|all|overall|mean|average|avg|(ins)?gesamt\w*|\w*summe"
    r"|mittelwert|somme|ensemble|moyenne|suma|summa|razem|celkem|итого|всего)\b|合计|合計|总计|總計|小计|小計",
    re.IGNORECASE,
)
CLOSING = 3  # last rows of a file, which like its first are tried whatever their label
MOST_COLUMNS, MOST_LABELLED = 12, 5000
ROUNDED, EXACT = 1e-3, 1e-9  # how far the sum may be off, in a row with such a label and without
SUM, SIZE, FILLED, NONZERO = range(4)


class Stretch(NamedTuple):
    """Consecutive rows, or a single one that is under suspicion."""

    sums: Array  # (4, columns)
    suspect: tuple[int, int] | None = None  # its rank and row
    label: str = ""
    place: str = ""


def summary_rows(request: Request, contents: Contents) -> tuple[Array, list[str]]:
    """Which they are, and notes. Collective, though a site's own rows stay where they are."""
    found, notes = np.zeros(contents.rows, bool), list[str]()
    if not request.heeds_declarations:
        return found, notes
    group, labels = request.group if request.shared else Group(), _labels(contents)
    for _, span in contents.sites:
        own = [*_stretches(group.rank, contents, span, labels)]
        rows, more = group.merge(own, _judge)
        found[[row for rank, row in rows if rank == group.rank]] = True
        notes += more
    return found, notes


def _labels(contents: Contents) -> dict[int, str]:
    found = dict[int, str]()
    for words in contents.words.values():
        if named := {code: word for word, code in words.codes.items() if _LABEL.search(word)}:
            codes = words.by_row(contents.rows)
            if len(rows := np.flatnonzero(np.isin(codes, [*named]))) <= MOST_LABELLED:
                found |= {row: named[codes[row]] for row in rows.tolist()}
    return found


def _stretches(
    rank: int, contents: Contents, span: slice, labels: dict[int, str]
) -> Iterator[Stretch]:
    rows = range(span.start, span.stop)
    numeric = [c for c in range(contents.width) if not contents.literal[c]]
    columns = numeric[:: -(-len(numeric) // MOST_COLUMNS) or 1]
    beside = [contents.labels.values(), contents.amounts_in(slice(None))["weights"]]

    def sums(start: int, stop: int) -> Array:
        total = np.zeros((4, len(columns) + len(beside)))
        for first in range(start, stop, 2**12):
            part = slice(first, min(first + 2**12, stop))
            more = [np.full(part.stop - first, np.nan) if a is None else a[part] for a in beside]
            block = np.vstack([contents.numbers[part, columns].T, *more])
            is_filled = ~np.isnan(block)
            block[~is_filled] = 0
            total += [each.sum(axis=1) for each in (block, np.abs(block), is_filled, block != 0)]
        return total

    start = rows.start
    for row in sorted({*rows[:1], *rows[-CLOSING:], *filter(rows.__contains__, labels)}):
        yield from [Stretch(sums(start, row))] * (start < row)
        yield Stretch(sums(row, row + 1), (rank, row), labels.get(row, ""), contents.line_of(row))
        start = row + 1


def _judge(each_rank: list[list[Stretch]]) -> tuple[list[tuple[int, int]], list[str]]:
    """Subtotals count only if nearly all such labels prove right, since one may fit by chance."""
    stretches = [each for own in each_rank for each in own]
    inner = {at for at, each in enumerate(stretches[:-CLOSING]) if at and each.label}
    found = _proved(stretches, inner)
    if len(inner.intersection(found)) < 0.8 * len(inner):
        found = _proved(stretches, set())
    notes, places = [], [stretches[at] for at in found]
    if places:
        shown = [each.place + f" ({shorten(each.label)})" * bool(each.label) for each in places[:3]]
        more = f" and {len(places) - 3:,} more" * (len(places) > 3)
        notes.append(f"left out what only sums up other rows: {'; '.join(shown)}{more}")
    if kept := sorted({s.label for at, s in enumerate(stretches) if s.label and at not in found}):
        notes.append(f"rows with {listing(kept, 3)} are data: their numbers are not sums of others")
    return [each.suspect for each in places if each.suspect], notes


def _proved(stretches: Sequence[Stretch], inner: set[int]) -> list[int]:
    if not stretches:
        return []
    found, last = list[int](), len(stretches) - 1
    above = block = np.zeros_like(stretches[0].sums)
    labelled = [at for at, each in enumerate(stretches) if each.label]
    uses = Counter(stretches[at].label for at in labelled)
    follows = dict(zip(labelled, [*labelled[1:], last + 1], strict=False))
    for at, (sums, suspect, label, _) in enumerate(stretches):
        closes = at > last - CLOSING
        if suspect and (closes or not at or at in inner):
            parts = [above, block]  # the rows that it might sum up
            if label and closes and found:  # a careless one counts the subtotals too
                parts += [sum((stretches[other].sums for other in found), above)]
            is_shared = uses[label] > 1  # as a real category's is
            if not at:
                parts += [sum((s.sums for s in stretches[1:] if not s.label), above)]
            if label and (inner or not (at or is_shared)):
                parts += [sum((s.sums for s in stretches[at + 1 : follows[at]]), 0 * above)]
            is_named = bool(label) or (closes and at - 1 in found)
            if any(_is_total(sums, part, is_named, is_shared) for part in parts) or (
                closes and is_named and not is_shared and _is_mean(sums, above)
            ):
                found, block = [*found, at], 0 * block
                continue
        above, block = above + sums, block + sums
    return found


def _telling(row: Array, part: Array) -> tuple[Array, Array]:
    """The columns in which a sum could differ from every single cell."""
    columns = (row[FILLED] > 0) & (part[NONZERO] > 1)
    return row[SUM, columns], part[:, columns]


def _is_total(row: Array, part: Array, is_named: bool, is_shared: bool) -> bool:
    values, part = _telling(row, part)
    fits = np.abs(values - part[SUM]) <= (ROUNDED if is_named else EXACT) * np.abs(values)
    fits &= values != 0
    times_usual = np.abs(values) * part[NONZERO] / part[SIZE]
    if not is_named:
        return bool(fits.all() and (times_usual >= 4).sum() >= 2)
    telling, means = fits, _are_means(values, part)  # some of its cells may be means or ratios
    if is_shared:  # a small sum, or a mean that is rounded whole, often fits by chance
        telling, means = fits & (times_usual > 1.9), means & (values % 1 != 0)
    return bool(telling.any() and 2 * (fits | means).sum() >= len(values))


def _is_mean(row: Array, part: Array) -> bool:
    values, part = _telling(row, part)
    return bool(_are_means(values, part).all() and (values % 1).any())


def _are_means(values: Array, part: Array) -> Array:
    """To as many decimals as they have."""
    means = part[SUM] / part[FILLED]
    return np.isclose(values, [means.round(k) for k in range(10)], EXACT, 0).sum(axis=0) > 0
