"""Numbers for people, and CSV for spreadsheets."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from .. import files


def in_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def in_seconds(seconds: float) -> str:
    if seconds >= 99.95:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{seconds * 1e3:.3g} ms"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def in_words(score: dict[str, float]) -> str:
    def figures(**forms: str) -> list[str]:
        return [form.format(score[n]) for n, form in forms.items() if score.get(n) is not None]

    first = ", ".join(figures(accuracy="accuracy {:.4f}", rmse="RMSE {:.6g}", r2="R² {:.4f}"))
    first += f" on {counted(score['rows'], 'weighted row' if 'weighted' in score else 'row')}"
    if unknown := score.get("unknown_labels"):
        first += f" ({unknown:,} with a label that the model does not know)"
    more = figures(log_loss="log loss {:.4g}", auc="AUC {:.3f}", deviance="mean deviance {:.5g}")
    return "; ".join(filter(None, [first, ", ".join(more)]))


def aligned(
    header: Sequence[str], rows: Iterable[Sequence[object]], ends_in_words: bool = False
) -> str:
    """A plain-text table, its first column set left and the others right."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    widths[-1] *= not ends_in_words
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def as_latex(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A tabular for the booktabs package, with words in its first and last columns."""
    named = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
    escapes = {sign: rf"\text{name}{{}}" for sign, name in named.items()}
    table = str.maketrans(escapes | {sign: "\\" + sign for sign in "&%$#_{}"} | {"[": "{[}"})
    top, *body = (" & ".join(c.translate(table) for c in row) + r" \\" for row in (header, *rows))
    begin = rf"\begin{{tabular}}{{l{'r' * (len(header) - 2)}l}}"
    lines = [begin, r"\toprule", top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join(lines)


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # or a spreadsheet would run it as a formula
    return value


def write_rows(stream: IO[str], header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with files.replacing(path) as file:
        stream = io.TextIOWrapper(file, "utf-8", newline="")
        write_rows(stream, header, rows)
        stream.detach()


def without_nan(content: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(content, dict):
        return {name: without_nan(value) for name, value in content.items()}
    if isinstance(content, list | tuple):
        return [without_nan(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
