from pathlib import Path
from typing import Any

import click

from ..errors import require
from ..options import ReadOptions
from ..parallel.environment import launch
from . import flags


@click.command()
@click.argument("folder", metavar="RUN", type=flags.FOLDER)
@click.option(
    "--data",
    required=True,
    multiple=True,
    metavar="SOURCE",
    help="The rows to predict; labels optional.",
)
@click.option("--probabilities", is_flag=True, help="Add a column for each class.")
@click.option("--out", metavar="FILE", help="Where to write the CSV. [standard output]")
@click.option("--pool", is_flag=True, help="Score all ranks' {rank} files together, over MPI.")
@flags.with_flags(flags.FORMAT)
def predict(
    folder: Path, data: tuple[str, ...], probabilities: bool, out: str | None, **values: Any
) -> None:
    """Predict with a run's model, and score it if the file has labels. Needs no MPI."""
    started = launch()
    rank = started.task if started else 0
    if own_files := any("{rank}" in source for source in data):
        require(out and "{rank}" in out, "with {rank} in --data, give an --out with {rank} too.")
    elif rank > 0:
        return
    data = tuple(source.replace("{rank}", str(rank)) for source in data)
    out = out and out.replace("{rank}", str(rank))

    from ..parallel.failure import guarded
    from ..parallel.runtime import default_comm
    from ..report.folder import SavedRun
    from ..report.tables import in_words
    from ..workflows.predicting import write_predictions

    with guarded(default_comm() if own_files and values["pool"] else None) as group:
        with group.together():
            model, options = SavedRun.open(folder).model(), ReadOptions.pick(values)
            piece, scores = write_predictions(model, data, options, probabilities, out)
        targets = piece.targets(model.classes)
        for note in piece.notes:
            click.echo(f"note: {note}", err=True)
        if (score := model.score(group, scores, targets, piece.weights)) and group.is_root:
            click.echo(in_words(score), err=not out)
