"""From a file to its model, in whole processes: ours beside pandas and scikit-learn.

Each of scikit-learn's solvers gets its loosest tolerance that comes within 1e-5 of the optimum,
and all cores. The quickest of them then takes turns with us.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

ENVIRONMENT = dict(os.environ)  # before common limits BLAS to one thread

from helpers import common  # noqa: E402

import numpy as np  # noqa: E402

from mpiproxskip.parallel import environment, launcher, runtime  # noqa: E402

RIVAL = Path(__file__).with_name("peers") / "with_scikit_learn.py"
ACCURACY = 1e-5


def write_tables(folder: Path, size: float) -> list[Path]:
    """Columns on scales of their own and somewhat correlated, as measurements are."""
    import pandas as pd
    import pyarrow as pa
    import pyarrow.csv

    random, rows, width = np.random.default_rng(0), int(size / 375), 50
    base = random.normal(size=(rows, width)) + 0.5 * random.normal(size=(rows, 1))
    values = (base * 10 ** random.uniform(-0.5, 1, width)).round(4)
    frame = pd.DataFrame(values).add_prefix("x")
    chances = base @ random.normal(size=width) / width**0.5 + random.logistic(size=rows)
    frame["label"] = (chances > 0).astype(int)
    pyarrow.csv.write_csv(pa.Table.from_pandas(frame), folder / "table.csv")
    frame.to_parquet(folder / "table.parquet", row_group_size=2**16)
    return [folder / "table.csv", folder / "table.parquet"]


def write_libsvm(folder: Path, size: float) -> Path:
    """Rows of about 60 words out of 20,000, some far more common than others."""
    from scipy import sparse
    from sklearn.datasets import dump_svmlight_file

    random, rows, width = np.random.default_rng(0), int(size / 690), 20_000
    columns = (width * random.random((rows, 60)) ** 3).astype(np.int32).ravel()
    starts = np.arange(rows + 1, dtype=np.int32) * 60
    words = sparse.csr_matrix((random.uniform(0.02, 0.2, len(columns)), columns, starts))
    words.sum_duplicates()
    words.data = np.round(words.data * 64) / 64  # short in decimals
    labels = words @ random.normal(0, 2, words.shape[1]) + random.logistic(size=rows) > 0
    dump_svmlight_file(words, labels, str(folder / "words.svm"), zero_based=False)
    return folder / "words.svm"


def seconds_of(*command: object) -> float:
    began = perf_counter()
    subprocess.run([sys.executable, *map(str, command)], check=True, env=ENVIRONMENT, timeout=1200)
    return perf_counter() - began


def race(path: Path, arguments: argparse.Namespace) -> common.Row:
    out = path.with_name("out")
    ours = ["-m", "mpiproxskip", "run", "-n", arguments.n, "--data", path, "--out", out]
    ours += ["--overwrite", "--quiet"]
    seconds_of(RIVAL, path, "search", ACCURACY)
    search = json.loads(path.with_name("search.json").read_text())
    theirs, optimum = [RIVAL, path, search["solver"], search["tol"]], np.array(search["optimum"])
    seconds_of(*ours)  # so that the kernels are compiled
    turns = [(seconds_of(*ours), seconds_of(*theirs)) for _ in range(1 if arguments.quick else 3)]
    models = np.load(out / "model.npz")["coef"], np.load(path.with_name("theirs.npy"))
    errors = [float(np.linalg.norm(w - optimum) / np.linalg.norm(optimum)) for w in models]
    return {
        "file": path.name,
        "mb": path.stat().st_size / 1e6,
        "ours_s": median(turn[0] for turn in turns),
        "of_it_loading_s": json.loads((out / "summary.json").read_text())["seconds"]["load"],
        "theirs_s": median(turn[1] for turn in turns),
        "ratio": median(turn[1] / turn[0] for turn in turns),
        "their_solver": f"{search['solver']}, tol {search['tol']:g}",
        "our_error": errors[0],
        "their_error": errors[1],
    }


def main(arguments: argparse.Namespace) -> None:
    from mpiproxskip.parallel.group import Group

    scale = 0.005 if arguments.quick else 1
    with tempfile.TemporaryDirectory() as name:
        paths = [*write_tables(Path(name), 2e8 * scale), write_libsvm(Path(name), 1.5e8 * scale)]
        rows = [race(path, arguments) for path in paths]
    more = {
        "ranks": arguments.n,
        "more_ranks_than_cores": arguments.n > len(launcher.usable_cores()),
    }
    common.save(
        arguments.out / "whole-runs",
        rows,
        common.machine(Group()) | more | {"mpi": runtime.library()},
    )


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=2)
    if environment.launch():
        parser.error("this benchmark starts its own ranks: run it without a launcher")
    with common.reporting():
        main(parser.parse_args())
