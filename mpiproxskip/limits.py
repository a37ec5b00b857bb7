"""Sizes past which input is refused before anything large is allocated."""

from pathlib import Path

from .errors import require

FEATURES = 100_000_000
PARAMETERS = 500_000_000  # features x classes
CLASSES = 2_000
CATEGORIES = 10_000  # in one text column
COLUMNS = 200_000  # in a table
LINE_BYTES = 64 * 2**20
EDGES = 30_000_000
MAGNITUDE = 1e100  # of a value
EXPANSION = 100  # of a packed file that is also large for the memory


def check_columns(path: Path, width: int) -> None:
    require(
        width <= COLUMNS,
        f"{path} has {width:,} columns, past the limit of {COLUMNS:,} for a table. Save it as .npz "
        "or in LIBSVM format.",
    )
