"""The data sets that come with scikit-learn."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import require
from ..labels import Labels
from ..piece import Piece, Request
from ..shard import Schema

# Importing scikit-learn takes a second, so these are read from its files: name, and lines to skip.
_FILES = {"breast-cancer": ("breast_cancer.csv", 1), "digits": ("digits.csv.gz", 0)}


def read_bundled(request: Request, name: str) -> Piece:
    """Rank 0 gets all the rows. Collective."""
    request.refuse_table_options("weights", "exposure", "site_effects")
    require(
        request.options.label is None and not request.options.drop,
        f"{name} is not a table. Leave out --label and --drop.",
    )
    group, labels, features = request.group, Labels(request.loss), np.empty((0, 0))
    with group.together(wait=False):
        if group.is_root:
            features, targets = _load(name)
            labels.extend(targets.astype(str).tolist(), lambda row: f"{name}, row {row + 1}")
    width = int(group.max(features.shape[1]))
    schema = request.stored or Schema(width)
    require(
        schema.features == width,
        f"{name} has {width} features, and the model has {schema.features}. Give other --data.",
    )
    return Piece(np.ascontiguousarray(features).reshape(-1, width), labels, schema)


def _load(name: str) -> tuple[Array, Array]:
    if name in _FILES and (package := find_spec("sklearn")) and package.origin:
        path = Path(package.origin).with_name("datasets") / "data" / _FILES[name][0]
        if path.is_file():
            rows = np.loadtxt(path, delimiter=",", skiprows=_FILES[name][1])
            return rows[:, :-1], rows[:, -1].astype(int)
    from sklearn import datasets

    return getattr(datasets, f"load_{name.replace('-', '_')}")(return_X_y=True)
