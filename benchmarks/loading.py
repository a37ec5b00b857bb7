"""Time and peak memory of loading generated files of 100 MB and 1 GB. Linux only.

Memory is each rank's peak above an empty run, which is the same job on 64 such rows, divided by
the size of its shard's arrays: after loading, and after a whole short run.
"""

import argparse
import gzip
import json
import re
import sys
import tempfile
from pathlib import Path

from helpers import common

import numpy as np

from mpiproxskip.parallel import environment
from mpiproxskip.parallel.group import Group

CASES = (
    ("csv", "iid"),
    ("parquet", "iid"),  # of a CSV of that size
    ("dense libsvm", "sorted"),
    ("dense libsvm, gzip", "contiguous"),
    ("sparse libsvm", "iid"),  # a million features
)


def lines_of(kind: str, count: int) -> bytes:
    random, lines = np.random.default_rng(0), []
    for row in range(count):
        values = random.normal(size=50).round(4).tolist()
        if kind == "csv":
            lines.append(",".join(map(str, [*values, row % 2])))
        else:
            spread = [*np.sort(random.choice(10**6 - 1, 49, replace=False)) + 1, 10**6]
            indices = spread if kind.startswith("sparse") else range(1, 51)
            lines.append(" ".join([str(row % 2), *map("{}:{}".format, indices, values)]))
    return "\n".join([*lines, ""]).encode()


def generate(path: Path, kind: str, size: float) -> None:
    block = lines_of("csv" if kind == "parquet" else kind, 2000 if size else 64)
    if kind == "parquet":
        write_parquet(path, block, max(1, round(size / len(block))))
        return
    packed = gzip.compress(block, 1) if kind.endswith("gzip") else block
    with open(path, "wb") as file:
        file.writelines([packed] * max(1, round(size / len(block))))


def write_parquet(path: Path, block: bytes, times: int) -> None:
    import pyarrow.csv
    import pyarrow.parquet

    unnamed = pyarrow.csv.ReadOptions(autogenerate_column_names=True)
    table = pyarrow.csv.read_csv(pyarrow.BufferReader(block), unnamed)
    whole = pyarrow.concat_tables([table] * times)
    pyarrow.parquet.write_table(whole, path, row_group_size=2**16, use_dictionary=False)


def peak() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(group: Group, arguments: argparse.Namespace) -> None:
    """One job, so that each file starts from fresh processes."""
    task = common.load(group, data=str(arguments.file), partition=arguments.partition)
    loaded = peak()
    common.solve(group, task.problem, iterations=2, tol=0)
    shard = sum(array.nbytes for array in task.shard.arrays())
    ranks, where = group.gather([loaded, peak(), shard]), common.machine(group)
    if group.is_root:
        found = {"seconds": task.load_seconds, "ranks": ranks, "where": where}
        arguments.file.with_suffix(".json").write_text(json.dumps(found))


def compare(arguments: argparse.Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")

        def job(kind: str, partition: str, size: float) -> common.Row:
            generate(path, kind, size)
            if status := common.start(
                arguments.n, __file__, "--file", path, "--partition", partition
            ):
                sys.exit(status)
            return json.loads(path.with_suffix(".json").read_text())

        job(*CASES[0], 0)  # compiling would raise an empty run's peak
        for kind, partition in CASES[: 1 if arguments.quick else None]:
            empty = job(kind, partition, 0)
            jobs = {
                size: job(kind, partition, size)
                for size in ([1e6] if arguments.quick else [1e8, 1e9])
            }
            for size, done in jobs.items():
                ranks = np.array(done["ranks"])
                ratios = ((ranks - empty["ranks"])[:, :2] / ranks[:, 2:]).max(axis=0)
                rows.append(
                    {
                        "file": kind,
                        "partition": partition,
                        "text_mb": round(size / 1e6),
                        "seconds": done["seconds"],
                        "growth": done["seconds"] / jobs[min(jobs)]["seconds"],
                        "shard_mb": ranks[:, 2].max() / 1e6,
                        "memory_loading": ratios[0],
                        "memory_running": ratios[1],
                    }
                )
    common.save(arguments.out / "loading", rows, empty["where"])


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=8)
    parser.add_argument("--file", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--partition", help=argparse.SUPPRESS)
    if parser.parse_args().file:
        common.main(parser, measure)
    elif environment.launch():
        parser.error("this benchmark starts its own ranks: run it without a launcher")
    else:
        with common.reporting():
            compare(parser.parse_args())
