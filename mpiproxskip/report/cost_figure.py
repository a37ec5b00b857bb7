"""The figure of ``compare`` and ``plot``: errors against costs."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from ..errors import require
from ..options import COSTS, Options, flag
from .figures import Curve, draw_curves, panels

# For runs of earlier releases, whose traces have fewer columns.
NEXT_BEST = {"exchanges": "rounds", "total_bytes": "bytes_sent", "gradients": "iteration"}


@dataclass(frozen=True)
class Look(Options):
    metric: tuple[str, ...] = ()
    against: tuple[str, ...] = ()
    x_scale: str | None = None
    y_scale: str = "log"
    x_label: str | None = None
    y_label: str | None = None
    title: str | None = None
    legend: tuple[str, ...] = ()  # NAME=TEXT
    size: tuple[float, float] | None = None  # inches


def _columns(curves: Sequence[Curve], look: Look) -> tuple[list[str], list[str]]:
    """The metrics and the costs."""
    recorded = set.intersection(*(set(trace) for curve in curves for trace in curve.traces))
    errors: list[str] = [
        name for name in ("relative_error", "relative_error_at_nodes") if name in recorded
    ]
    costs = [COSTS[name] for name in look.against or ("exchanges", "bytes", "gradients", "seconds")]
    if not look.against and "modelled_seconds" in recorded:
        costs[-1] = "modelled_seconds"
    if not look.against and not any(
        t.get("exchanges", t["rounds"]).any() for t in curves[0].traces
    ):
        costs[0] = "rounds"  # one node waits for nobody
    for place, cost in enumerate(costs):
        if cost not in recorded and (cost == "total_bytes" or not look.against):
            costs[place] = NEXT_BEST[cost]
    for option, names in (("metric", look.metric), ("against", costs)):
        for name in names:
            needs = (
                "made with --reference" if option == "metric" and not errors else "of this release"
            )
            needs = "made with --link" if name == "modelled_seconds" else needs
            require(
                name in recorded, f"only runs {needs} record {name}. Choose another {flag(option)}."
            )
    return [*look.metric] or errors or ["grad_norm_sq"], costs


def cost_figure(curves: Sequence[Curve], look: Look) -> Figure:
    """A row for each metric, and a panel for each cost."""
    metrics, costs = _columns(curves, look)
    pairs = [(cost, metric) for metric in metrics for cost in costs]
    columns = len(costs) if len(metrics) > 1 or len(costs) < 4 else -(-len(costs) // 2)
    figure, grid = panels(-(-len(pairs) // columns), columns, sharey="row")
    for axes, (cost, metric) in zip(grid.flat, pairs, strict=False):
        draw_curves(axes, curves, cost, metric, look.x_scale, look.y_scale)
        axes.set_xlabel(look.x_label or axes.get_xlabel())
        axes.set_ylabel((look.y_label or axes.get_ylabel()) * axes.get_subplotspec().is_first_col())
    for axes in grid.flat[len(pairs) :]:
        axes.remove()
    if look.title:
        figure.suptitle(look.title)
    if look.size:
        figure.set_figwidth(look.size[0])
    _add_legend(figure, curves)
    if look.size:
        figure.set_figheight(look.size[1])
    return figure


def _add_legend(figure: Figure, curves: Sequence[Curve]) -> None:
    """It says what each was given: once, if all were given the same."""
    given = {curve.given for curve in curves}
    title = f"given: {given.pop()}" if len(given) == 1 else None
    labels = [curve.label if title else f"{curve.label} ({curve.given})" for curve in curves]
    longest, width = max(map(len, labels)), figure.get_figwidth()
    points = min(9, max(5, 130 * width / (longest + 9)))
    columns = max(1, int(130 * width / points / (longest + 9)))
    style = {"fontsize": points, "title_fontsize": points, "handlelength": 3.5, "frameon": False}
    handles = figure.axes[0].get_legend_handles_labels()[0]
    figure.legend(handles, labels, title=title, loc="outside lower center", ncols=columns, **style)
    lines = (len(labels) - 1) // columns + bool(title)
    figure.set_figheight(figure.get_figheight() + 0.022 * points * lines)
