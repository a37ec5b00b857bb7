"""What ``--link``, ``--slow-node`` and a graph file's edges say about the modelled network."""

import heapq
import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..errors import InputError, require
from ..parallel.clock import Clock, Link

EdgeCosts = Mapping[tuple[int, int], Mapping[str, float]]  # every edge, with any fields of a Link
_MBIT = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_MS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "ns": 1e-6}


def _field(word: str, text: str) -> tuple[str, float]:
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(\S*)\s*", word)
    number, unit = (float(found[1]), found[2]) if found else (math.nan, "")
    if unit in _MS and number < math.inf:
        return "delay_ms", number * _MS[unit]
    rate = re.fullmatch(r"([kKmMgGtT]?)((?i:bits?(?:/s)?)|bps|b/s|B/s)", unit)
    if rate and 0 < number < math.inf:
        return "mbit", number * _MBIT[rate[1].lower()] * (8 if rate[2] == "B/s" else 1)
    raise InputError(
        f"--link {text}: {word.strip()!r} is neither a rate above 0 nor a delay. Give them with "
        "their units, as in 100Mbit,25ms."
    )


def links_in(text: str) -> list[Link]:
    """A rate or a delay that the last link already has begins the next."""
    links: list[dict[str, float]] = [{}]
    for name, value in (_field(word, text) for word in text.split(",")):
        links += [{}] * (name in links[-1])
        links[-1][name] = value
    return [Link(**fields) for fields in links]


def link_in(text: str) -> Link:
    link, *others = links_in(str(text))
    require(not others, f"--link {text} is several links. Give one, or use compare.")
    return link


def spelled(link: Link) -> str:
    rate = f"{link.mbit / 1e3:g}Gbit" if link.mbit >= 1e3 else f"{link.mbit:g}Mbit"
    return ",".join([rate] * (link.mbit < math.inf) + [f"{link.delay_ms:g}ms"])


def modelling_in(values: Mapping[str, Any]) -> dict[str, Any]:
    """These two options, checked and in one spelling."""
    link, slow = values.get("link"), values.get("slow_node") or ()
    return {
        "link": None if link is None else spelled(link_in(link)),
        "slow_node": _slow_nodes_in(slow),
    }


def _slow_nodes_in(given: Any) -> tuple[tuple[int, float], ...]:
    given = given if isinstance(given, Mapping | list | tuple) else [given]
    words = [f"{r}:{f}" for r, f in given.items()] if isinstance(given, Mapping) else given
    factors: dict[int, float] = {}
    for word in (word for each in words for word in str(each).split(",")):
        try:
            rank, factor = int(word.partition(":")[0]), float(word.partition(":")[2])
        except ValueError:
            rank, factor = -1, math.nan
        require(
            rank >= 0 and 0 < factor < math.inf,
            f"--slow-node {word} must be a rank and a factor above 0, as in 0:3.",
        )
        require(rank not in factors, f"--slow-node names rank {rank} twice. Give it once.")
        factors[rank] = factor
    return tuple(sorted(factors.items()))


def check_slow_nodes(slow: Sequence[tuple[int, float]], nodes: int) -> None:
    last = max(dict(slow), default=0)
    require(
        last < nodes,
        f"--slow-node names rank {last}, but the last is {nodes - 1}. Name one of those.",
    )


def clock_for(
    rank: int,
    link: str | None,
    slow: Sequence[tuple[int, float]],
    edges: EdgeCosts,
    near: Collection[int] = (),
) -> Clock:
    """Nodes without an edge talk over ``link``; or without one, by the quickest way over edges.

    Messages to those that are ``near`` take no time.
    """
    if not (link or slow or edges):
        return Clock()
    usual, around = link_in(link) if link else Link(), defaultdict[int, dict[int, Link]](dict)
    for (first, second), fields in edges.items():
        around[first][second] = around[second][first] = usual._replace(**fields)
    links = ({} if link else _quickest_ways(rank, around)) | around[rank]
    links |= dict.fromkeys(near, Link())
    return Clock(lambda other: links.get(other, usual), dict(slow).get(rank, 1.0))


def _quickest_ways(start: int, around: Mapping[int, Mapping[int, Link]]) -> dict[int, Link]:
    """To each node, the least delay in all, and the least rate on that way."""
    ways, frontier = dict[int, Link](), [(0.0, -math.inf, start)]
    while frontier:
        delay, negated_rate, node = heapq.heappop(frontier)
        if node not in ways:
            ways[node] = Link(-negated_rate, delay)
            for other, edge in around[node].items():
                step = delay + edge.delay_ms, max(negated_rate, -edge.mbit), other
                heapq.heappush(frontier, step)
    return ways
