"""Figures fit for a paper: one colour per method, the median over seeds, and their range."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from .. import files
from ..arrays import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart.
METHOD_STYLES = {
    "proxskip": ("ProxSkip", "#D55E00"),
    "local-dsgd": ("local-DSGD", "#555555"),
    "local-gt": ("local-GT", "#0072B2"),
    "k-gt": ("K-GT", "#009E73"),
    "periodical-gt": ("Periodical GT", "#56B4E9"),
    "led": ("LED", "#CC79A7"),
    # From Tol's.
    "lbfgs": ("L-BFGS", "#332288"),
    "compressed-scaffnew": ("CompressedScaffnew", "#999933"),
    "tamuna": ("TAMUNA", "#882255"),
    "locodl": ("LoCoDL", "#44AA99"),
}
OTHER_COLOURS = ("#E69F00", "#117733", "#AA4499", "#DDCC77")
MARKERS = "osD^vPX<>p"
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
AXIS_LABELS = {
    "iteration": "iterations",
    "rounds": "communication rounds",
    "bytes_sent": "gossip bytes",
    "seconds": "seconds",
    "relative_error": r"$\|\bar x - x^\star\| \,/\, \|x^\star\|$",
    "grad_norm_sq": r"$\|\nabla f(\bar x)\|^2$",
    "objective": r"$f(\bar x)$",
    "consensus_error": "consensus error",
}
COSTS = ("iteration", "rounds", "bytes_sent", "seconds")

Trace = Mapping[str, Array]


@dataclass(frozen=True)
class Curve:
    label: str
    colour: Any
    traces: Sequence[Trace]  # one per seed
    dashes: Any = "-"


def method_style(algorithm: str) -> tuple[str, str]:
    other = OTHER_COLOURS[zlib.crc32(algorithm.encode()) % len(OTHER_COLOURS)]
    return METHOD_STYLES.get(algorithm, (algorithm, other))


def panels(rows: int, columns: int, height: float = 2.7, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.3 * columns + 0.4, height * rows + 0.5), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _on_common_grid(traces: Sequence[Trace], x: str, y: str) -> tuple[Array, Array]:
    """log y of each seed; a seed that has stopped keeps its last value."""
    grid = np.unique(np.concatenate([trace[x] for trace in traces]))
    # Dense on either scale, since markers sit on its points.
    low = grid[grid > 0].min(initial=grid[-1]) or 1.0
    fill = np.linspace(grid[0], grid[-1], 250), np.geomspace(low, grid[-1] or 1.0, 250)
    grid = np.union1d(
        grid[np.linspace(0, len(grid) - 1, 500).astype(int)], np.minimum(fill, grid[-1])
    )
    logs = [np.log(np.clip(np.nan_to_num(trace[y], nan=1e300), 1e-300, 1e300)) for trace in traces]
    return grid, np.array([np.interp(grid, t[x], log) for t, log in zip(traces, logs, strict=True)])


def staggered_markers(index: int, curves: int) -> dict[str, Any]:
    """Curves that coincide take turns along their common line, so that none is hidden."""
    spacing = max(0.2, 0.045 * curves)  # of the panel's diagonal
    return {
        "marker": MARKERS[index % len(MARKERS)],
        "markevery": (spacing * (index + 0.5) / curves, spacing),
        "markersize": 5,
        "markeredgecolor": "white",
        "markeredgewidth": 0.4,
    }


def draw_curves(axes: Axes, curves: Sequence[Curve], x: str, y: str) -> None:
    ends, starts = [], []
    for index, curve in enumerate(curves):
        grid, logs = _on_common_grid(curve.traces, x, y)
        style = staggered_markers(index, len(curves))
        style |= {"color": curve.colour, "linestyle": curve.dashes, "linewidth": 1.2}
        median = np.exp(np.median(logs, axis=0))
        axes.plot(grid, median, label=curve.label, **style)
        style["linestyle"] = ""
        axes.plot(grid, median, zorder=3, **style)  # the markers again, above all lines
        if len(logs) > 1:
            low, high = np.exp(logs.min(axis=0)), np.exp(logs.max(axis=0))
            axes.fill_between(grid, low, high, color=curve.colour, alpha=0.15, linewidth=0)
        ends.append(max(grid[-1], 1e-9))
        starts.append((np.exp(logs[:, 0]).max(), np.exp(logs.min()), np.exp(logs.max())))
    first, lowest, highest = np.array(starts).T
    if highest.max() > 1e3 * first.max() > 1e-200:  # a diverged run must not flatten the others
        axes.set_ylim(lowest.min() / 3, 1e2 * first.max())
    axes.set(yscale="log", xlabel=AXIS_LABELS.get(x, x), ylabel=AXIS_LABELS.get(y, y))
    if max(ends) > 20 * min(ends):
        axes.set_xscale("log")
        axes.set_xlim(left=max(min(ends) / 30, 0 if x == "seconds" else 1))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5))
        if x != "seconds":
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def legend_below(figure: Figure, axes: Axes, columns: int = 6) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.set_figheight(figure.get_figheight() + 0.22 * ((len(labels) - 1) // columns))


def cost_figure(curves: Sequence[Curve], metric: str, costs: Sequence[str] = COSTS) -> Figure:
    columns = min(2, len(costs))
    figure, grid = panels(-(-len(costs) // columns), columns, sharey=True)
    for axes, cost in zip(grid.flat, costs, strict=False):
        draw_curves(axes, curves, cost, metric)
    for axes in grid.flat[len(costs) :]:
        axes.remove()
    longest = max(len(curve.label) for curve in curves)
    legend_below(figure, grid[0, 0], max(1, 46 * columns // (longest + 8)))
    return figure


def cv_figure(search: Mapping[str, Any], loss: str) -> Figure:
    figure, ((axes,),) = panels(1, 1)
    figure.set_figwidth(4.6)
    grid, losses, colour = search["l2"], search["loss"], METHOD_STYLES["proxskip"][1]
    folds = axes.plot(grid, search["loss_by_fold"], color="#999999", linewidth=0.6)
    folds[0].set_label("each fold")
    axes.plot(grid, losses, "o-", color=colour, markersize=3, label="all rows")
    best = grid[int(np.argmin(losses))]
    axes.axvline(best, color=colour, linestyle=":", label=f"chosen: {best:.3g}")
    names = {"logistic": "log loss", "squared": "squared error / 2", "poisson": "deviance / 2"}
    axes.set(xscale="log", xlabel="l2", ylabel=f"held-out {names[loss]}")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, 0), min(high, 1.5 * losses[0] or high))  # an overfit can be far worse
    legend_below(figure, axes, 3)
    return figure


def save(figure: Figure, stem: Path) -> list[Path]:
    """Write a PNG and a PDF."""
    from matplotlib import rc_context

    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in ("png", "pdf")]
    # Publishers refuse the default Type 3 fonts.
    with files.writing(stem), rc_context({"pdf.fonttype": 42}):
        stem.parent.mkdir(parents=True, exist_ok=True)
        for path in paths:
            with files.replacing(path) as file:
                figure.savefig(file, format=path.suffix[1:], dpi=150)
    return paths
