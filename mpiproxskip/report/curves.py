"""Grouping saved runs into curves: runs that differ only in their seed share one."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import require
from .figures import DASHES, METHOD_STYLES, OTHER_COLOURS, Curve
from .folder import SUMMARY, SavedRun
from .given import given_to

_NOT_SETTINGS = ("seed", "tol", "record_every", "reference", "algorithm", "set", "simulate")


def find_runs(folders: Sequence[Path]) -> list[SavedRun]:
    """The runs in these folders or anywhere below them."""
    runs = []
    for folder in folders:
        found = sorted(path.parent for path in folder.rglob(SUMMARY))
        found = [path for path in found if not path.name.endswith(".part")]
        require(found, f"{folder} holds no run. Give the --out folder of run or compare.")
        runs += sorted(map(SavedRun.open, found), key=_place)
    return runs


def _place(run: SavedRun) -> int:
    algorithm = run.summary["parameters"]["algorithm"]
    return [*METHOD_STYLES, algorithm].index(algorithm)


def _settings(run: SavedRun) -> dict[str, Any]:
    summary, identity = run.summary, run.summary["identity"]
    options = identity["options"]
    settings = {name: value for name, value in options.items() if name not in _NOT_SETTINGS}
    where = {"nodes": summary["network"]["nodes"], "data": summary["data"]["source"]}
    return settings | options.get("set", {}) | where | {"source": identity.get("source")}


def curves_of(runs: Sequence[SavedRun], legend: Sequence[str] = ()) -> list[Curve]:
    """``legend`` renames some, as NAME=TEXT, by their case or else their method."""
    groups: dict[tuple[str, str], list[SavedRun]] = {}
    for run in runs:
        key = run.summary["parameters"]["algorithm"], json.dumps(_settings(run))
        groups.setdefault(key, []).append(run)
    settings = [json.loads(encoded) for _, encoded in groups]
    every = dict.fromkeys(name for own in settings for name in own)
    varying = [n for n in every if any(s.get(n) != settings[0].get(n) for s in settings)]
    algorithms = [algorithm for algorithm, _ in groups]
    others = [name for name in dict.fromkeys(algorithms) if name not in METHOD_STYLES]
    styles = {n: (n, OTHER_COLOURS[i % len(OTHER_COLOURS)]) for i, n in enumerate(others)}
    names = [members[0].summary.get("case", key[0]) for key, members in groups.items()]
    texts, curves = _renamed(legend, names), list[Curve]()
    for algorithm, own, name, members in zip(
        algorithms, settings, names, groups.values(), strict=True
    ):
        title, colour = (METHOD_STYLES | styles)[algorithm]
        shown = [n for n in varying if n != "source" or algorithms.count(algorithm) > 1]
        details = [f"{n.replace('_', '-')} {own[n]}" for n in shown if own.get(n) is not None]
        is_case = "case" in members[0].summary and names.count(name) == 1
        label = name.replace(algorithm, title, 1) if is_case else ", ".join([title, *details])
        dashes, given = DASHES[len(curves) % len(DASHES)], given_to([m.summary for m in members])
        traces = [run.trace() for run in members]
        curves.append(Curve(texts.get(name, label), colour, traces, dashes, given))
    return curves


def _renamed(legend: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    texts = {}
    for entry in legend:
        name = max((each for each in names if entry.startswith(f"{each}=")), key=len, default="")
        require(name, f"--legend {entry!r} must be NAME=TEXT, with one of: {', '.join(names)}.")
        texts[name] = entry[len(name) + 1 :]
    return texts
