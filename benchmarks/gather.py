"""One table and figure from the runs of a sweep over ranks, such as slurm/sweep.sbatch makes."""

import argparse
from pathlib import Path

from helpers import common

from mpiproxskip.report import figures, tables
from mpiproxskip.report.curves import find_runs


def row_of(summary: common.Row) -> common.Row:
    return {
        "ranks": summary["network"]["nodes"],
        "hosts": len({rank["host"] for rank in summary["ranks"]}),
        **{name: summary[name] for name in ("status", "iterations", "rounds")},
        "bytes": sum(summary["bytes"].values()) - summary["bytes"]["load"],
        **{f"{part}_s": summary["seconds"][part] for part in ("solve", "compute", "communicate")},
        "mpi": summary["versions"]["mpi"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    rows = sorted(
        (row_of(run.summary) for run in find_runs([folder])), key=lambda row: row["ranks"]
    )
    tables.write_csv(folder / "sweep.csv", list(rows[0]), [row.values() for row in rows])
    figure, ((times, rounds),) = figures.panels(1, 2)
    ranks, compute = [str(row["ranks"]) for row in rows], [row["compute_s"] for row in rows]
    times.bar(ranks, compute, color="#444444", label="computing")
    times.bar(
        ranks,
        [r["communicate_s"] for r in rows],
        bottom=compute,
        color="#E69F00",
        label="communicating",
    )
    rounds.bar(ranks, [row["rounds"] for row in rows], color="#E69F00")
    times.set(xlabel="ranks", ylabel="seconds")
    rounds.set(xlabel="ranks", ylabel="rounds")
    figures.legend_below(figure, times)
    figures.save(figure, folder / "sweep")
    print(f"{common.as_text(rows)}\nsaved {folder}/sweep.csv, .png and .pdf")


if __name__ == "__main__":
    with common.reporting():
        main()
