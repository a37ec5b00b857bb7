"""What the benchmarks share: their options, starting ranks, and recording where they ran.

Import it first: it limits BLAS to one thread, which works only before NumPy is loaded.
"""

from __future__ import annotations

import argparse
import csv
import json
import os
import platform
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpiproxskip.cli.streams import prepare_streams
from mpiproxskip.errors import EXPECTED
from mpiproxskip.parallel import environment, launcher, runtime

runtime.preset_one_thread()
prepare_streams()

if TYPE_CHECKING:
    from mpiproxskip.arrays import Array
    from mpiproxskip.data.shard import Shard
    from mpiproxskip.parallel.group import Group
    from mpiproxskip.problems.linear import LinearProblem
    from mpiproxskip.solver.result import Result
    from mpiproxskip.workflows.dataset import Dataset

Row = dict[str, Any]
LINK = "MPIPROXSKIP_EMULATED_LINK"  # set by cluster.py


def options(doc: str | None, ranks: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    text = f"ranks to start, unless a launcher already has (default {ranks})"
    parser.add_argument("-n", type=int, default=ranks, help=text)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    return parser


def main(
    parser: argparse.ArgumentParser, work: Callable[[Group, argparse.Namespace], None]
) -> None:
    """Run ``work`` on the launcher's ranks, or else on ``-n`` new ones."""
    arguments = parser.parse_args()
    with reporting():
        if environment.launch() is None:
            sys.exit(start(arguments.n, *sys.argv))
        from mpiproxskip.parallel.failure import guarded

        with guarded(runtime.world()) as group:
            work(group, arguments)


def start(ranks: int, *words: object) -> int:
    """Run a script on new ranks, and return its exit status."""
    command = [*launcher.launch_command(ranks), sys.executable, *map(str, words)]
    return subprocess.call(command, stdin=subprocess.DEVNULL)


@contextmanager
def reporting() -> Iterator[None]:
    try:
        yield
    except EXPECTED as error:
        if environment.is_first_task():
            print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


def subgroups(group: Group, sizes: Sequence[int]) -> Iterator[Group]:
    """The first ranks, in each size; the others sleep meanwhile."""
    from mpiproxskip.parallel.group import Group
    from mpiproxskip.parallel.mpi import MPITransport

    for size in sizes:
        comm = runtime.world().Split(int(group.rank >= size), group.rank)
        if group.rank < size:
            yield Group(MPITransport(comm))
        comm.Free()
        everyone = runtime.world().Ibarrier()
        while not everyone.Test():
            time.sleep(0.02)


def doublings(first: int, last: int) -> list[int]:
    return sorted({first << k for k in range(last.bit_length()) if first << k < last} | {last})


def solve(
    group: Group, problem: LinearProblem, reference: Array | None = None, **values: Any
) -> Result:
    """One run on loaded data, with the command line's option names."""
    from mpiproxskip.network.network import Network
    from mpiproxskip.solver.assembly import build_solver
    from mpiproxskip.workflows.settings import Settings

    settings, group = Settings.from_options(values), group.fork()
    with Network(group, settings.wiring, values.get("graph_seed", 0)) as network:
        network.confine(group)
        solver = build_solver(group, network, problem, settings.method, settings.stop)
        solver.trace.reference = reference
        return solver.solve()


def load(group: Group, **values: Any) -> Dataset:
    from mpiproxskip.workflows.dataset import Dataset
    from mpiproxskip.workflows.settings import Settings

    return Dataset(group, Settings.from_options(values))


def machine(group: Group) -> Row:
    """The hardware and software, and whether ranks had to share cores. Collective."""
    from mpiproxskip.report.folder import versions

    cpu, boot = platform.processor(), Path("/proc/sys/kernel/random/boot_id")
    if sys.platform == "linux":
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next((line.partition(":")[2].strip() for line in lines if "model name" in line), cpu)
    # Network namespaces have host names of their own, but share one kernel and its cores.
    kernel = boot.read_text() if boot.exists() else socket.gethostname()
    places = group.merge((socket.gethostname(), kernel, launcher.usable_cores()), list)
    cores = len({(kernel, core) for _, kernel, own in places for core in own})
    return {
        "cpu": cpu,
        "cores": cores,
        "hosts": len({host for host, *_ in places}),
        "emulated_link": os.environ.get(LINK),
        "ranks": group.size,
        "more_ranks_than_cores": group.size > cores,
        **versions(),
    }


def caption(where: Row) -> str:
    shared = "\nMore ranks than cores: times include waiting for a core"
    text = "{ranks} ranks, {hosts} host(s), {cores} cores of {cpu}".format(**where)
    text += f", emulated {where['emulated_link']} links" if where["emulated_link"] else ""
    return f"{text}, {where['mpi'] or 'no MPI'}{shared * where['more_ranks_than_cores']}"


def as_text(rows: Sequence[Row]) -> str:
    from mpiproxskip.report.tables import aligned

    cells = [[f"{v:.4g}" if isinstance(v, float) else v for v in row.values()] for row in rows]
    return aligned(list(rows[0]), cells)


def save(stem: Path, rows: Sequence[Row], where: Row) -> None:
    """Write and print a table, with a record of the machine beside it."""
    from mpiproxskip.report.tables import write_csv

    stem.parent.mkdir(parents=True, exist_ok=True)
    write_csv(stem.with_suffix(".csv"), list(rows[0]), [row.values() for row in rows])
    stem.with_suffix(".json").write_text(json.dumps(where | {"command": sys.argv}, indent=2))
    print(f"{as_text(rows)}\n{caption(where)}\nsaved {stem}.csv\n", flush=True)


def read(stem: Path) -> tuple[list[Row], Row]:
    def parsed(cell: str) -> Any:
        try:
            return json.loads(cell)
        except ValueError:
            return cell or None

    with open(stem.with_suffix(".csv"), newline="", encoding="utf-8") as file:
        rows = [{name: parsed(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    return rows, json.loads(stem.with_suffix(".json").read_text())


def generated(group: Group, rows: int, features: int) -> Shard:
    """Dense rows with two classes, for when the content does not matter."""
    import numpy as np

    from mpiproxskip.data.shard import Shard

    random = np.random.default_rng(group.rank)
    data = random.normal(size=(rows, features)) / features**0.5
    labels = data.sum(axis=1) + random.logistic(size=rows) > 0
    return Shard(data, labels.astype(float), np.arange(2), rows * group.size)
