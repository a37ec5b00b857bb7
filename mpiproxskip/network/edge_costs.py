"""The ``mbit`` and ``delay_ms`` of a graph file's edges."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..data.cells import is_missing, name_key
from ..errors import require
from ..parallel.clock import Link

Costs = dict[str, float]
_NAMES = {name_key(name): name for name in Link._fields}
_ENTRY = re.compile(r"""["']([^"']+)["']\s*:\s*(?:np\.\w+\()?["']?([^,"'})]*)""")


def costs_among(place: str, attributes: Mapping[Any, Any]) -> Costs:
    costs = {}
    for key, value in attributes.items():
        if (name := _NAMES.get(name_key(str(key)))) and not is_missing(text := str(value).strip()):
            try:
                # A rate such as 1,000 could be one or a thousand.
                number = float(
                    text if re.fullmatch(r"[1-9]\d*,\d{3}", text) else text.replace(",", ".")
                )
            except ValueError:
                number = math.nan
            is_rate = name == "mbit"
            require(
                number > 0 if is_rate else 0 <= number < math.inf,
                f"{place}: {name} is {text!r}. Make it a plain number "
                f"{'above 0' if is_rate else 'of 0 or more'}, or leave it empty.",
            )
            costs[name] = number
    return costs


def listed_costs(
    path: Path, text: str, rows: Sequence[tuple[int, list[str]]], indexed: bool
) -> dict[int, Costs]:
    """By line: under those headings, or in the dicts that networkx writes."""
    lines, costs, heading = text.split("\n"), {}, list[str]()
    for line, cells in rows:
        if not heading and _NAMES.keys() & map(name_key, cells[2:]):
            heading = [""] * (indexed and len(cells) < len(rows[-1][1])) + cells
            continue
        attributes = dict(_ENTRY.findall(lines[line - 1].partition("{")[2]))
        if own := costs_among(
            f"{path}, line {line}", attributes | dict(zip(heading, cells, strict=False))
        ):
            costs[line] = own
    return costs
