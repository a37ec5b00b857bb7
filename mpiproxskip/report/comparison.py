"""The table of a comparison: each case's median cost to the target."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

from .. import files
from .folder import SavedRun
from .tables import aligned, in_bytes, in_seconds, write_csv

COSTS = ("iterations", "rounds", "gossip_bytes", "total_bytes", "seconds")
TRAFFIC = ("exchanges", "collectives")  # runs of earlier releases lack them


def rows_of(runs: Sequence[SavedRun]) -> list[dict[str, Any]]:
    cases: dict[str, list[dict[str, Any]]] = {}
    for run in runs:
        cases.setdefault(run.summary["case"], []).append(run.summary)
    rows = []
    for name, summaries in cases.items():
        costs = [s["target"]["cost"] for s in summaries if s["target"]["cost"]]
        rows.append(
            {
                "case": name,
                "algorithm": summaries[0]["parameters"]["algorithm"],
                "seeds": len(summaries),
                "reached": len(costs),
                "diverged": sum(summary["status"] == "diverged" for summary in summaries),
                **{key: _median(costs, key) for key in COSTS},
                "setup_seconds": median(summary["seconds"]["setup"] for summary in summaries),
                "least_error": median(summary["target"]["least_error"] for summary in summaries),
                "iteration_limit": summaries[0]["parameters"]["iteration_limit"],
                **{key: _median(costs, key) for key in TRAFFIC},
            }
        )
    return rows


def _median(costs: list[dict[str, float]], key: str) -> float | None:
    known = [cost[key] for cost in costs if key in cost]
    return median(known) if known else None


def save_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    with files.writing(path):
        write_csv(path, list(rows[0]), [row.values() for row in rows])


def as_text(rows: Sequence[dict[str, Any]], target: float) -> str:
    cells, remarks, counts = [], [], ("iterations", "rounds", *TRAFFIC)
    for row in rows:
        costs = ["-"] * len(COSTS + TRAFFIC)
        if row["reached"]:
            costs = ["-" if row[key] is None else f"{row[key]:,.0f}" for key in counts]
            costs += [in_bytes(row["gossip_bytes"]), in_bytes(row["total_bytes"])]
            costs.append(in_seconds(row["seconds"]))
        else:
            why = (
                "it diverged" if row["diverged"] else f"its error fell to {row['least_error']:.1e}"
            )
            limit = f"{row['iteration_limit']:,} iterations"
            remarks.append(f"{row['case']} never reached {target:g} in {limit}: {why}.")
        cells.append([row["case"], f"{row['reached']}/{row['seeds']}", *costs])
    header = ("case", "reached", *counts, "gossip", "total bytes", "solve time")
    title = f"Cost to a relative error of {target:g} (median over the seeds that reached it):"
    return "\n".join([title, aligned(header, cells), *remarks])
