import sys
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
@flags.with_flags(flags.FORMAT)
def predict(
    folder: Path, data: tuple[str, ...], probabilities: bool, out: str | None, **values: Any
) -> None:
    """Predict with a run's model, and score it if the file has labels. Needs no MPI."""
    started = launch()
    rank = started.task if started else 0
    if any("{rank}" in source for source in data):
        require(out and "{rank}" in out, "with {rank} in --data, give an --out with {rank} too.")
    elif rank > 0:
        return
    data = tuple(source.replace("{rank}", str(rank)) for source in data)
    out = out and out.replace("{rank}", str(rank))
    require(
        not out or all(Path(out).resolve() != Path(source).resolve() for source in data),
        "--out is the --data file. Choose another.",
    )

    from .. import files
    from ..data.load import read_piece
    from ..parallel.group import Group
    from ..report.folder import SavedRun
    from ..report.tables import in_words, write_csv, write_rows

    model = SavedRun.open(folder).model()
    regression = model.classes is None
    require(
        not (probabilities and regression), "a regression has no --probabilities. Leave it out."
    )
    piece = read_piece(Group(), data, ReadOptions.pick(values), regression, model.schema)
    require(len(piece.labels), f"{', '.join(data)} has no rows of data. Check the file.")
    scores = model.scores(piece.features)
    header, columns = ["prediction"], [model.predict(scores).tolist()]
    if probabilities and model.classes is not None:
        header += [f"probability_{name}" for name in model.classes.tolist()]
        columns += model.probabilities(scores).T.tolist()
    rows: list[Any] = list(zip(*columns, strict=True))
    if piece.incomplete is not None and piece.incomplete.any():
        # An empty row keeps the others in step with the file.
        rows = [
            [""] * len(row) if gap else row for row, gap in zip(rows, piece.incomplete, strict=True)
        ]
        piece.notes.append(
            f"{piece.incomplete.sum():,} rows with missing values have no prediction"
        )
    if out:
        with files.writing(Path(out)):
            write_csv(Path(out), header, rows)
    else:
        write_rows(sys.stdout, header, rows)
    targets = piece.targets(model.classes)
    for note in piece.notes:
        click.echo(f"note: {note}", err=True)
    if score := model.score(Group(), scores, targets):
        click.echo(in_words(score), err=not out)
