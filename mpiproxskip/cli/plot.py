from pathlib import Path

import click

from ..errors import require
from ..parallel.environment import is_first_task
from . import flags

METRICS = ("relative_error", "grad_norm_sq", "objective", "consensus_error")
COSTS = {"iterations": "iteration", "rounds": "rounds", "bytes": "bytes_sent", "seconds": "seconds"}


@click.command()
@click.argument("folders", metavar="RUN...", nargs=-1, required=True, type=flags.FOLDER)
@click.option("--metric", type=click.Choice(METRICS), help="[relative_error, else grad_norm_sq]")
@click.option("--against", type=click.Choice(list(COSTS)), multiple=True, help="Repeatable. [all]")
@click.option("--out", type=flags.FOLDER, help="A folder, or a .png or .pdf name. [the first RUN]")
def plot(
    folders: tuple[Path, ...], metric: str | None, against: tuple[str, ...], out: Path | None
) -> None:
    """Draw the error of runs against their cost, as PNG and PDF.

    Runs that differ only in their seed are drawn as their median, with their range shaded.
    """
    if not is_first_task():
        return

    from ..report import figures
    from ..report.curves import curves_of, find_runs

    curves = curves_of(find_runs(folders))
    measured = all("relative_error" in trace for curve in curves for trace in curve.traces)
    require(
        measured or metric != "relative_error",
        "only runs made with --reference record relative_error. Choose another --metric.",
    )
    costs = [COSTS[name] for name in against or COSTS]
    figure = figures.cost_figure(curves, metric or METRICS[not measured], costs)
    out = out or folders[0]
    stem = out.with_suffix("") if out.suffix in (".png", ".pdf") else out / "convergence"
    click.echo("saved " + " and ".join(map(str, figures.save(figure, stem))))
