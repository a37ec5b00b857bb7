"""Wall-clock time and bytes to a target accuracy, over p and over methods.

Each case runs to its own stop, so its seconds and bytes include set-up, checks and the proof
that it has arrived. The cases take turns, and the median time counts.
"""

import argparse
import math
from statistics import median
from time import perf_counter
from typing import Any

from helpers import common

import numpy as np

from mpiproxskip.algorithms import RELATIVES
from mpiproxskip.network.network import Network
from mpiproxskip.parallel import runtime
from mpiproxskip.parallel.group import Group
from mpiproxskip.solver.assembly import build_solver
from mpiproxskip.workflows.dataset import Dataset
from mpiproxskip.workflows.settings import Settings

CASES: dict[str, dict[str, Any]] = {
    "proxskip": {},
    **{f"proxskip p={p}": {"comm_prob": p} for p in (1, 0.5, 0.2, 0.1, 0.05)},
    "proxskip quantize:4": {"compress": "quantize:4"},
    "proxskip unaccelerated": {"accelerate": "none"},
    **{
        name: {"algorithm": name}
        for name in ("led", "local-gt", "k-gt", "periodical-gt", "local-dsgd")
    },
    **{name: {"algorithm": name} for name in RELATIVES},
    # With whole shards as its batches: smaller ones never reach the target.
    "all-reduce SGD": {"algorithm": "local-dsgd", "topology": "allreduce"},
    "all-reduce L-BFGS": {"algorithm": "lbfgs"},
    "all-reduce L-BFGS, plain": {"algorithm": "lbfgs", "precondition": "none"},
}
TIMES = ("seconds", "compute_s", "communicate_s")
LONG_SECONDS = 3  # a case that takes longer gets one turn


def timed(dataset: Dataset, values: dict[str, Any], arguments: argparse.Namespace) -> common.Row:
    length = {"tol": arguments.target, "iterations": arguments.iterations}
    if arguments.neighbours_only:
        values = values | {"neighbours_only": True}
    settings, group = Settings.from_options(values | length), dataset.group.fork()
    with Network(dataset.group, settings.wiring) as network:
        network.confine(group)
        dataset.group.transport.barrier()
        began = perf_counter()
        solver = build_solver(group, network, dataset.problem, settings.method, settings.stop)
        result = solver.solve()
        seconds = float(dataset.group.max(perf_counter() - began))
    return {
        "reached": result.status == "converged",
        "error": None if arguments.no_reference else error_of(dataset, result.x),
        "iterations": result.iterations,
        "rounds": result.rounds,
        "exchanges": result.exchanges,
        "collectives": sum(result.collectives.values()),
        "bytes": sum(result.bytes.values()),
        "seconds": seconds,
        "compute_s": result.seconds["compute"],
        "communicate_s": result.seconds["communicate"],
        "message_bytes": solver.node.message_bytes,
        "topology": settings.topology,
    }


def error_of(dataset: Dataset, x: np.ndarray) -> float:
    return float(np.linalg.norm(x - dataset.optimum) / np.linalg.norm(dataset.optimum))


def draw(rows: list[common.Row], where: common.Row, arguments: argparse.Namespace) -> None:
    from mpiproxskip.report import figures

    figure, ((times, traffic),) = figures.panels(1, 2, height=0.8 + 0.22 * len(rows), sharey=True)
    names = [row["case"] + " (not reached)" * (not row["reached"]) for row in rows]
    total, compute, communicate = (np.array([r[k] for r in rows]) for k in TIMES)
    times.barh(names, compute, color="#444444", label="computing")
    times.barh(names, communicate, left=compute, color="#E69F00", label="communicating")
    rest = np.maximum(total - compute - communicate, 0)
    times.barh(
        names, rest, left=compute + communicate, color="#BBBBBB", label="set-up and monitoring"
    )
    traffic.barh(names, [row["bytes"] for row in rows], color="#E69F00", log=True)
    times.set(xlabel=f"seconds to {arguments.target:g}")
    times.invert_yaxis()
    traffic.set(
        xlabel="total bytes", xlim=10 ** math.floor(math.log10(min(r["bytes"] for r in rows) or 1))
    )
    figures.legend_below(figure, times)
    figure.suptitle(common.caption(where), fontsize=7, wrap=True)
    figures.save(figure, arguments.out / "time-to-target")


def work(group: Group, arguments: argparse.Namespace) -> None:
    dataset = common.load(group, data=arguments.data, l2=arguments.l2)
    arguments.target = 1e-3 if arguments.quick else arguments.target
    turns: dict[str, list[common.Row]] = {
        name: []
        for name in arguments.cases
        if not (arguments.neighbours_only and "topology" in CASES[name])
    }
    for name in turns:  # so that nothing is compiled on the clock
        common.solve(Group(), dataset.problem, **CASES[name], iterations=1, tol=0)
    runtime.world().alltoall([0] * group.size)  # nor any connection opened
    for _ in range(1 if arguments.quick else arguments.turns):
        for name, done in turns.items():
            if not done or done[0]["seconds"] < LONG_SECONDS:
                done.append(timed(dataset, CASES[name], arguments))
    rows = [
        {"case": name, **done[0], **{key: median(turn[key] for turn in done) for key in TIMES}}
        for name, done in turns.items()
    ]
    where = common.machine(group)
    if group.is_root:
        common.save(arguments.out / "time-to-target", rows, where)
        draw(rows, where, arguments)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=4)
    parser.add_argument("--data", default="ijcnn1")
    parser.add_argument("--l2", type=float, default=1e-4)
    parser.add_argument("--target", type=float, default=1e-6, help="relative error")
    parser.add_argument("--iterations", type=int, default=4000, help="before a case is given up")
    parser.add_argument("--turns", type=int, default=7, help="timings to take the median of")
    parser.add_argument("--no-reference", action="store_true", help="do not measure the error")
    parser.add_argument("--neighbours-only", action="store_true", help="all traffic on the ring")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    common.main(parser, work)
