"""From a saved model and a file to a file of predictions."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import files
from ..arrays import Array
from ..data.load import read_piece
from ..data.piece import Piece
from ..errors import require
from ..options import ReadOptions
from ..parallel.group import Group
from ..report.model import Model
from ..report.tables import write_csv, write_rows


def write_predictions(
    model: Model, data: Sequence[str], options: ReadOptions, probabilities: bool, out: str | None
) -> tuple[Piece, Array]:
    """Returns the rows and their scores. Local."""
    require(
        not out or all(Path(out).resolve() != Path(source).resolve() for source in data),
        "--out is the --data file. Choose another.",
    )
    require(
        model.classes is not None or not probabilities,
        "a regression has no --probabilities. Leave it out.",
    )
    piece = read_piece(Group(), data, options, model.loss, model.schema)
    require(len(piece.labels), f"{', '.join(data)} has no rows of data. Check the file.")
    scores = model.scores(piece)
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
            f"{piece.incomplete.sum():,} rows with missing values or totals have no prediction"
        )
    if out:
        with files.writing(Path(out)):
            write_csv(Path(out), header, rows)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):  # it is data, so no locale may change it
            sys.stdout.reconfigure(encoding="utf-8")
        write_rows(sys.stdout, header, rows)
    return piece, scores
