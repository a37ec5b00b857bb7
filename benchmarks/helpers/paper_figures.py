"""Drawing the paper's figures from saved traces, and tabulating the numbers behind its claims."""

import argparse
from functools import partial
from itertools import product
from typing import Any

from helpers import common

import numpy as np
import paper_runs as runs
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpiproxskip import files
from mpiproxskip.algorithms import METHODS
from mpiproxskip.report import figures

SQUARED_DISTANCE = r"$\|\bar x - x^\star\|^2$"
ERROR_LABELS = {
    "grad_norm_sq": r"at the mean: $\|\nabla f(\bar x)\|^2$",
    "node_error": r"at the nodes: $\|x_i - x^\star\|^2$",
}


class Saved:
    """One experiment's traces, a row per seed."""

    def __init__(self, arguments: argparse.Namespace, *key: object, nodes: int = 0) -> None:
        arrays = files.read_arrays(
            runs.path_of(arguments, nodes or runs.nodes_compared(arguments), *key)
        )
        self.about = {name: value.item() for name, value in arrays.items() if "." not in name}
        seeds: dict[str, dict[str, np.ndarray]] = {}
        for name, column in arrays.items():
            seed, dot, title = name.partition(".")
            if dot:
                seeds.setdefault(seed, {})[title] = column
        self.traces = list(seeds.values())

    def steady(self, metric: str, power: int = 1, share: float = 0.3) -> tuple[float, float]:
        """The mean over the last rows and the seeds, and its standard error."""
        ends = [
            np.mean(t[metric][-max(1, int(share * len(t[metric]))) :] ** power) for t in self.traces
        ]
        return float(np.mean(ends)), float(np.std(ends, ddof=1) / len(ends) ** 0.5)

    def rounds_to(self, metric: str, level: float) -> float:
        """The median over seeds; infinite where most never get there."""
        reached = [trace["rounds"][trace[metric] <= level] for trace in self.traces]
        return float(np.median([rounds[0] if len(rounds) else np.inf for rounds in reached]))


class Report:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.rows: list[common.Row] = []

    def note(self, figure: int, setting: str, quantity: str, value: float, error: Any = "") -> None:
        row = {"figure": figure, "setting": setting, "quantity": quantity, "value": value}
        self.rows.append(row | {"standard_error": error})

    def methods(self, axes: Axes, saved: dict[str, Saved], metric: str, title: str) -> None:
        curves = [figures.Curve(*figures.METHOD_STYLES[n], s.traces) for n, s in saved.items()]
        figures.draw_curves(axes, curves, "rounds", metric)
        axes.set_title(title)

    def family(self, axes: Axes, saved: dict[str, Saved], x: str, y: str, title: str) -> None:
        """Runs of ProxSkip, in shades of its colour."""
        shades = colormaps["Oranges"](np.linspace(0.35, 1, len(saved)))
        curves = [
            figures.Curve(n, c, s.traces) for (n, s), c in zip(saved.items(), shades, strict=True)
        ]
        figures.draw_curves(axes, curves, x, y)
        axes.legend(frameon=False, fontsize=8)
        axes.set_title(title)

    def by_nodes(self, name: str, p: float) -> dict[int, Saved]:
        counts = runs.node_counts(self.arguments)
        return {n: Saved(self.arguments, "speedup", name, p, nodes=n) for n in counts}

    def slopes(self, figure: int, axes: Axes, names: list[str], metric: str, power: int) -> None:
        shapes = iter([("o", 13), ("s", 7), ("x", 7), ("+", 7)])  # they nest, as the lines coincide
        for name, colour in zip(names, ("#D55E00", "#7F2704"), strict=False):
            for p in (1, 0.1):
                steady = {
                    n: s.steady(metric, power, 0.6)[0] for n, s in self.by_nodes(name, p).items()
                }
                slope = np.polyfit(np.log(list(steady)), np.log(list(steady.values())), 1)[0]
                self.note(figure, f"{name}, p = {p}", "slope over n", float(slope))
                label = f"{name.partition(', ')[2]}, p = {p}: {slope:.2f}"
                marker, size = next(shapes)
                style = {"marker": marker, "ms": size, "mfc": "none", "lw": 0.8, "color": colour}
                axes.loglog(list(steady), list(steady.values()), label=label, **style)
        axes.set_xticks(list(steady), map(str, steady))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axes.set(xlabel="nodes", ylabel="steady mean-square error", title="log-log slope")
        axes.legend(frameon=False, fontsize=8)

    def figure_1(self) -> Figure:
        figure, grid = figures.panels(2, 3, sharey=True)
        n = runs.nodes_compared(self.arguments)
        curvature = np.mean((np.arange(1, n + 1) / n) ** 2)  # ∇f = curvature · (x − x*)
        for row, k in zip(grid, (1, 10), strict=True):
            for axes, spread in zip(row, runs.SPREADS, strict=True):
                setting = f"ς² = {spread}, 1/p = {k}"
                saved = {
                    name: Saved(self.arguments, "synthetic", name, spread, k) for name in METHODS
                }
                for name, one in saved.items():
                    for trace in one.traces:
                        trace[SQUARED_DISTANCE] = trace["grad_norm_sq"] / curvature**2
                    self.note(
                        1, f"{setting}, {name}", "steady error", *one.steady(SQUARED_DISTANCE)
                    )
                    self.note(
                        1,
                        f"{setting}, {name}",
                        "rounds to 1e-3",
                        one.rounds_to(SQUARED_DISTANCE, 1e-3),
                    )
                self.methods(axes, saved, SQUARED_DISTANCE, setting)
        figures.legend_below(figure, grid[0, 0])
        return figure

    def figure_2(self) -> Figure:
        figure, grid = figures.panels(2, 2)
        name, metric = "strongly convex, ring", "relative_error"
        nodes = {f"n = {n}": saved for n, saved in self.by_nodes(name, 0.1).items()}
        graphs = {f"ι = {i}": Saved(self.arguments, "connectivity", i) for i in runs.CONNECTIVITIES}
        skipping = {f"p = {p}": Saved(self.arguments, "skipping", p) for p in runs.COMM_PROBS}
        self.family(grid[0, 0], nodes, "iteration", metric, "nodes (ring, p = 0.1)")
        self.slopes(2, grid[0, 1], [name], metric, 2)
        self.family(grid[1, 0], graphs, "iteration", metric, "connectivity (p = 0.1)")
        self.family(grid[1, 1], skipping, "rounds", metric, "skipping (ring)")
        for setting, saved in (nodes | graphs | skipping).items():
            self.note(2, setting, "steady error", *saved.steady(metric))
        for setting, saved in skipping.items():
            self.note(2, setting, "rounds to 0.1", saved.rounds_to(metric, 0.1))
        return figure

    def figure_3(self) -> Figure:
        figure, grid = figures.panels(1, 2)
        titles = {"exact": "no noise, tuned steps", "noisy": "with noise, α = 0.1/L"}
        for axes, (kind, title) in zip(grid.flat, titles.items(), strict=True):
            saved = {name: Saved(self.arguments, kind, name) for name in METHODS}
            self.methods(axes, saved, "relative_error", title)
            for name, one in saved.items():
                setting, about = f"{kind}, {name}", one.about
                self.note(
                    3,
                    setting,
                    "final error",
                    *one.steady("relative_error", share=0.3 * (kind == "noisy")),
                )
                if kind == "exact":
                    self.note(3, setting, "rounds to 1e-6", one.rounds_to("relative_error", 1e-6))
                    self.note(3, setting, "step times L", about["step_size"] * about["smoothness"])
        for quantity in ("gap", "comm_prob"):
            self.note(3, "proxskip", quantity, saved["proxskip"].about[quantity])
        figures.legend_below(figure, grid[0, 0], 3)
        return figure

    def figure_4(self) -> Figure:
        figure, grid = figures.panels(1, 3)
        names = list(runs.SPEEDUPS)[1:]
        for axes, name in zip(grid.flat, names, strict=False):
            saved = {f"n = {n}": one for n, one in self.by_nodes(name, 0.1).items()}
            self.family(axes, saved, "iteration", "grad_norm_sq", f"{name}, p = 0.1")
        self.slopes(4, grid[0, 2], names, "grad_norm_sq", 1)
        return figure

    def comparison(self, number: int, kind: str) -> Figure:
        rows = list(product(runs.PARTITIONS, runs.ERRORS))
        figure, grid = figures.panels(len(rows), 3, height=2.4, sharey="row")
        for row, (partition, error) in zip(grid, rows, strict=True):
            key = (kind, partition) if kind == "same" else (kind, error, partition)
            for axes, k in zip(row, runs.LOCAL_STEPS, strict=True):
                saved = {name: Saved(self.arguments, *key, name, k) for name in METHODS}
                setting = f"{partition} shards, 1/p = {k}"
                self.methods(axes, saved, error, setting)
                axes.set_ylabel(ERROR_LABELS[error])
                for name, one in saved.items():
                    note = partial(self.note, number, f"{setting}, {name}")
                    note(f"final {error}", *one.steady(error, share=0.15))
                    if kind == "tuned":
                        note(f"step size for {error}", one.about["step_size"])
                    else:
                        note(f"rounds to 1e-4 in {error}", one.rounds_to(error, 1e-4))
        figures.legend_below(figure, grid[0, 0])
        return figure


def draw_all(arguments: argparse.Namespace) -> None:
    report, folder = Report(arguments), runs.folder(arguments)
    drawn = [report.figure_1(), report.figure_2(), report.figure_3(), report.figure_4()]
    drawn += [report.comparison(5, "same"), report.comparison(6, "tuned")]
    for number, figure in enumerate(drawn, 1):
        figures.save(figure, folder / f"figure-{number}")
    common.save(folder / "claims", report.rows, files.read_json(folder / "machine.json"))
