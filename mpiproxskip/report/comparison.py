"""The table of a comparison: each case's median cost to the target."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from .. import files
from .folder import SavedRun
from .given import given_to
from .tables import aligned, as_latex, in_bytes, in_seconds, write_csv

COSTS = ("iterations", "rounds", "gossip_bytes", "total_bytes", "seconds")
LATER = ("exchanges", "collectives", "gradients")  # runs of earlier releases lack them
COUNTS = ("iterations", "gradients", "rounds", "exchanges", "collectives")


def rows_of(runs: Sequence[SavedRun]) -> list[dict[str, Any]]:
    cases: dict[str, list[dict[str, Any]]] = {}
    for run in runs:
        cases.setdefault(run.summary["case"], []).append(run.summary)
    rows = []
    for name, summaries in cases.items():
        targets = [summary["target"] for summary in summaries]
        costs = [target["cost"] for target in targets if target["cost"]]
        rows.append(
            {
                "case": name,
                "algorithm": summaries[0]["parameters"]["algorithm"],
                "seeds": len(summaries),
                "reached": len(costs),
                "diverged": sum(summary["status"] == "diverged" for summary in summaries),
                **{key: _median(costs, key) for key in COSTS},
                "setup_seconds": median(summary["seconds"]["setup"] for summary in summaries),
                "least_error": _median(targets, "least_error"),
                "iteration_limit": summaries[0]["parameters"]["iteration_limit"],
                **{key: _median(costs, key) for key in LATER},
                "least_error_at_nodes": _median(targets, "least_error_at_nodes"),
                "step_size": summaries[0]["parameters"]["step_size"],
                "given": given_to(summaries),
                "modelled_seconds": _median(costs, "modelled_seconds"),
                "simulated": summaries[0]["network"].get("simulated", False),
            }
        )
    return rows


def _median(costs: list[dict[str, float]], key: str) -> float | None:
    known = [cost[key] for cost in costs if key in cost]
    return median(known) if known else None


def save_tables(stem: Path, rows: Sequence[dict[str, Any]], target: float) -> None:
    """As CSV, and as LaTeX."""
    with files.writing(stem):
        write_csv(stem.with_suffix(".csv"), list(rows[0]), [row.values() for row in rows])
        with files.replacing(stem.with_suffix(".tex")) as file:
            file.write(f"% {_title(target)}\n{as_latex(*_table(rows))}".encode())


def _title(target: float) -> str:
    return f"Cost to a relative error of {target:g} (median over the seeds that reached it)"


def _table(rows: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    measured = "time to simulate" if rows[0]["simulated"] else "solve time"
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        **{name: (name, "{:,.0f}".format) for name in COUNTS},
        "gossip_bytes": ("gossip", in_bytes),
        "total_bytes": ("total bytes", in_bytes),
        "seconds": (measured, in_seconds),
    }
    if any(row["modelled_seconds"] for row in rows):
        columns["modelled_seconds"] = "modelled time", in_seconds

    def cells(row: dict[str, Any]) -> list[str]:
        costs = ["-" if row[key] is None else form(row[key]) for key, (_, form) in columns.items()]
        return [row["case"], f"{row['reached']}/{row['seeds']}", *costs, row["given"]]

    titles = [title for title, _ in columns.values()]
    return ["case", "reached", *titles, "given"], [*map(cells, rows)]


def _shortfall(row: dict[str, Any], target: float) -> str:
    why = "it diverged" if row["diverged"] else f"its error fell to {row['least_error']:.1e}"
    if row["least_error_at_nodes"] is not None and not row["diverged"]:
        why += f", and at the nodes to {row['least_error_at_nodes']:.1e}"
    return (
        f"{row['case']} never reached {target:g} in {row['iteration_limit']:,} iterations: {why}."
    )


def as_text(rows: Sequence[dict[str, Any]], target: float) -> str:
    remarks = [_shortfall(row, target) for row in rows if not row["reached"]]
    table = aligned(*_table(rows), ends_in_words=True)
    return "\n".join([f"{_title(target)}:", table, *remarks])
