"""Figures fit for a paper: one colour per method, the median over seeds, and their range."""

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
    "dgd": ("DGD", "#999999"),
    "extra": ("EXTRA", "#117733"),
    "nids": ("NIDS", "#E69F00"),
    "choco-sgd": ("CHOCO-SGD", "#AA4499"),
    "opapc": ("OPAPC", "#CC6677"),
}
OTHER_COLOURS = ("#000000", "#663333", "#225555", "#EE3377", "#666633", "#0099BB")
# In grey, curves differ in their marker, its filling and their dashes.
MARKERS = "osD^vPX*"
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MARKS = 4  # on each curve
FOR_PAPERS = ("png", "pdf", "svg")
AXIS_LABELS = {
    "iteration": "iterations",
    "rounds": "communication rounds",
    "exchanges": "exchanges",
    "gradients": "gradients per node",
    "bytes_sent": "gossip bytes",
    "total_bytes": "all bytes",
    "seconds": "measured seconds",
    "modelled_seconds": "modelled seconds",
    "relative_error": r"$\|\bar x - x^\star\| \,/\, \|x^\star\|$",
    "relative_error_at_nodes": r"mean of $\|x_i - x^\star\| \,/\, \|x^\star\|$",
    "grad_norm_sq": r"$\|\nabla f(\bar x)\|^2$",
    "objective": r"$f(\bar x)$",
    "consensus_error": "consensus error",
}

Trace = Mapping[str, Array]


@dataclass(frozen=True)
class Curve:
    label: str
    colour: Any
    traces: Sequence[Trace]  # one per seed
    dashes: Any = "-"
    given: str = ""  # beyond the published rule


def panels(rows: int, columns: int, height: float = 2.7, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.3 * columns + 0.4, height * rows + 0.5), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _on_common_grid(traces: Sequence[Trace], x: str, y: str, in_logs: bool) -> tuple[Array, Array]:
    """y of each seed; a seed that has stopped keeps its last value."""
    grid = np.unique(np.concatenate([trace[x] for trace in traces]))
    # Dense on either scale, since markers sit on its points.
    low = grid[grid > 0].min(initial=grid[-1]) or 1.0
    fill = np.linspace(grid[0], grid[-1], 250), np.geomspace(low, grid[-1] or 1.0, 250)
    grid = np.union1d(
        grid[np.linspace(0, len(grid) - 1, 500).astype(int)], np.minimum(fill, grid[-1])
    )
    rows = []
    for trace in traces:
        values = np.clip(np.nan_to_num(trace[y], nan=1e100), 1e-300 if in_logs else -1e100, 1e100)
        row = np.interp(grid, trace[x], np.log(values) if in_logs else values)
        rows.append(np.exp(row) if in_logs else row)
    return grid, np.array(rows)


def _marker(index: int, colour: Any) -> dict[str, Any]:
    is_hollow = index // len(MARKERS) % 2
    return {
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": (8 if MARKERS[index % len(MARKERS)] == "*" else 5.5) - is_hollow / 2,
        "markerfacecolor": "white" if is_hollow else colour,
        "markeredgecolor": colour if is_hollow else "white",
        "markeredgewidth": 0.9 if is_hollow else 0.4,
    }


def draw_curves(
    axes: Axes,
    curves: Sequence[Curve],
    x: str,
    y: str,
    x_scale: str | None = None,
    y_scale: str = "log",
) -> None:
    ends, starts, marked = [], [], []
    for index, curve in enumerate(curves):
        grid, values = _on_common_grid(curve.traces, x, y, y_scale == "log")
        style = _marker(index, curve.colour)
        style |= {"color": curve.colour, "linestyle": curve.dashes, "linewidth": 1.2}
        median = np.median(values, axis=0)
        axes.plot(grid, median, label=curve.label, markevery=[], **style)
        style["linestyle"] = ""
        marked += axes.plot(grid, median, zorder=3, **style)  # the markers, above all lines
        if len(values) > 1:
            low, high = values.min(axis=0), values.max(axis=0)
            axes.fill_between(grid, low, high, color=curve.colour, alpha=0.15, linewidth=0)
        ends.append(max(grid[-1], 1e-9))
        starts.append((values[:, 0].max(), values.min(), values.max()))
    first, lowest, highest = np.array(starts).T
    if highest.max() > 1e3 * first.max() > 1e-200:  # a diverged run must not flatten the others
        axes.set_ylim(lowest.min() / 3, (1e2 if y_scale == "log" else 2) * first.max())
    axes.set(yscale=y_scale, xlabel=AXIS_LABELS.get(x, x), ylabel=AXIS_LABELS.get(y, y))
    if x_scale == "log" or (not x_scale and max(ends) > 20 * min(ends)):
        axes.set_xscale("log")
        axes.set_xlim(left=max(min(ends) / 30, 0 if x.endswith("seconds") else 1))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5))
        if not x.endswith("seconds"):
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for index, line in enumerate(marked):
        line.set_markevery(_places(axes, line.get_xydata(), (index + 0.5) / len(marked)))


def _places(axes: Axes, points: Any, turn: float) -> list[int]:
    """For markers, mostly where the curve falls. Curves that coincide take turns."""
    axes.autoscale_view()
    with np.errstate(all="ignore"):
        shown = np.clip(np.nan_to_num((axes.transScale + axes.transLimits).transform(points)), 0, 1)
    way = np.append(0, np.cumsum(np.abs(np.diff(shown, axis=0)) @ [0.25, 1]))
    places = np.searchsorted(way, way[-1] * (np.arange(MARKS) + turn) / MARKS)
    return np.minimum(places, len(way) - 1).tolist()


def legend_below(figure: Figure, axes: Axes, columns: int = 6) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.set_figheight(figure.get_figheight() + 0.22 * ((len(labels) - 1) // columns))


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


def save(figure: Figure, stem: Path, kinds: Sequence[str] = ("png", "pdf")) -> list[Path]:
    from matplotlib import rc_context

    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in kinds]
    # Publishers refuse the default Type 3 fonts. An SVG's text stays text, to be edited.
    with files.writing(stem), rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        stem.parent.mkdir(parents=True, exist_ok=True)
        for path in paths:
            with files.replacing(path) as file:
                figure.savefig(file, format=path.suffix[1:], dpi=150)
    return paths
