"""Grouping saved runs into curves: runs that differ only in their seed share one."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import require
from .figures import DASHES, Curve, method_style
from .folder import SUMMARY, SavedRun

_NOT_SETTINGS = ("seed", "tol", "record_every", "reference", "algorithm")


def find_runs(folders: Sequence[Path]) -> list[SavedRun]:
    """The runs in these folders or anywhere below them."""
    runs = []
    for folder in folders:
        found = sorted(path.parent for path in folder.rglob(SUMMARY))
        found = [path for path in found if not path.name.endswith(".part")]
        require(found, f"{folder} holds no run. Give the --out folder of run or compare.")
        runs += [SavedRun.open(path) for path in found]
    return runs


def _settings(run: SavedRun) -> dict[str, Any]:
    summary = run.summary
    options = summary["identity"]["options"]
    settings = {name: value for name, value in options.items() if name not in _NOT_SETTINGS}
    return settings | {"nodes": summary["network"]["nodes"], "data": summary["data"]["source"]}


def curves_of(runs: Sequence[SavedRun]) -> list[Curve]:
    settings = [_settings(run) for run in runs]
    varying = [
        name for name in settings[0] if any(s.get(name) != settings[0][name] for s in settings)
    ]
    groups: dict[tuple[str, str], list[SavedRun]] = {}
    for run, own in zip(runs, settings, strict=True):
        groups.setdefault((run.summary["parameters"]["algorithm"], json.dumps(own)), []).append(run)
    curves, seen = [], Counter[str]()
    for (algorithm, encoded), members in groups.items():
        title, colour = method_style(algorithm)
        own = json.loads(encoded)
        details = [f"{n.replace('_', '-')} {own[n]}" for n in varying if own.get(n) is not None]
        case = members[0].summary.get("case")
        label = case.replace(algorithm, title, 1) if case else ", ".join([title, *details])
        dashes = DASHES[seen[algorithm] % len(DASHES)]
        curves.append(Curve(label, colour, [run.trace() for run in members], dashes))
        seen[algorithm] += 1
    return curves
