from pathlib import Path
from typing import Any

import click

from ..parallel.environment import is_first_task
from . import flags


@click.command()
@click.argument("folders", metavar="RUN...", nargs=-1, required=True, type=flags.FOLDER)
@flags.with_flags(flags.FIGURE)
@click.option("--out", type=flags.FOLDER, help="A folder, or a figure's name. [the first RUN]")
def plot(folders: tuple[Path, ...], out: Path | None, **values: Any) -> None:
    """Draw the error of runs against their cost, as PNG, PDF and SVG.

    Runs that differ only in their seed are drawn as their median, with their range shaded.
    """
    if not is_first_task():
        return

    from ..report import figures
    from ..report.cost_figure import Look, cost_figure
    from ..report.curves import curves_of, find_runs

    look, out = Look.pick(values), out or folders[0]
    figure = cost_figure(curves_of(find_runs(folders), look.legend), look)
    stem = out.with_suffix("") if out.suffix[1:] in figures.FOR_PAPERS else out / "convergence"
    click.echo("saved " + ", ".join(map(str, figures.save(figure, stem, figures.FOR_PAPERS))))
