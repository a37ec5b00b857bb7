"""Strong scaling (the same rows in all) and weak scaling (the same rows per rank)."""

import argparse
from statistics import median

from helpers import common

from mpiproxskip.options import ModelOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.linear import LinearProblem


def measure(group: Group, rows: int, arguments: argparse.Namespace) -> common.Row:
    problem = LinearProblem(
        group, common.generated(group, rows, arguments.features), ModelOptions()
    )
    iterations, repeats = (20, 1) if arguments.quick else (500, 5)
    settings = {"step_size": 1, "comm_prob": 0.1, "iterations": iterations, "tol": 0}
    runs = [common.solve(group, problem, **settings).seconds for _ in range(repeats)]
    parts = ("solve", "compute", "communicate")
    return {f"{part}_us": 1e6 * median(run[part] for run in runs) / iterations for part in parts}


def draw(rows: list[common.Row], where: common.Row, arguments: argparse.Namespace) -> None:
    from mpiproxskip.report import figures

    figure, grid = figures.panels(1, 2)
    for axes, kind in zip(grid.flat, ("strong", "weak"), strict=True):
        own = [row for row in rows if row["scaling"] == kind]
        ranks, seconds = [row["ranks"] for row in own], [row["solve_us"] for row in own]
        axes.plot(ranks, seconds, "o-", color="#D55E00", label="measured")
        axes.plot(
            ranks,
            [r["solve_us"] * r["efficiency"] for r in own],
            ":",
            color="#555555",
            label="ideal",
        )
        axes.set_xscale("log", base=2)
        axes.set_xticks(ranks, map(str, ranks))
        axes.set(title=f"{kind} scaling", xlabel="ranks", ylabel="µs per iteration", ylim=0)
    figures.legend_below(figure, grid[0, 0])
    figure.suptitle(common.caption(where), fontsize=7, wrap=True)
    figures.save(figure, arguments.out / "scaling")


def work(group: Group, arguments: argparse.Namespace) -> None:
    where, rows = common.machine(group), []
    for part in common.subgroups(group, common.doublings(1, group.size)):
        for kind, each in (("strong", arguments.rows // part.size), ("weak", arguments.rows)):
            row = {"scaling": kind, "ranks": part.size, **measure(part, each, arguments)}
            alone = next((r for r in rows if r["scaling"] == kind), row)["solve_us"]
            efficiency = alone * each / arguments.rows / row["solve_us"]
            rows.append(
                row | {"efficiency": efficiency, "shares_cores": part.size > where["cores"]}
            )
    if group.is_root:
        common.save(arguments.out / "scaling", rows, where)
        draw(rows, where, arguments)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=2)
    parser.add_argument("--rows", type=int, default=50_000, help="on one rank")
    parser.add_argument("--features", type=int, default=22)
    common.main(parser, work)
