"""Wall-clock time and bytes to a target accuracy, over p and over methods.

A first pass finds the iteration at which each case meets the target. A second, with nothing
recorded, is timed up to there: its seconds and bytes include set-up and monitoring.
"""

import argparse
import math
from time import perf_counter
from typing import Any

import common
import numpy as np
from scipy.optimize import minimize

from mpiproxskip.network.network import Network
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.curvature import change_of_variables, choose_kind
from mpiproxskip.solver.loop import Run, Watch
from mpiproxskip.workflows.dataset import Dataset
from mpiproxskip.workflows.settings import Settings

LBFGS = "all-reduce L-BFGS"
CASES: dict[str, dict[str, Any]] = {
    "proxskip": {},
    **{f"proxskip p={p}": {"comm_prob": p} for p in (1, 0.5, 0.2, 0.1, 0.05)},
    "proxskip quantize:4": {"compress": "quantize:4"},
    **{
        name: {"algorithm": name}
        for name in ("led", "local-gt", "k-gt", "periodical-gt", "local-dsgd")
    },
    # With whole shards as its batches: smaller ones never reach the target.
    "all-reduce SGD": {"algorithm": "local-dsgd", "topology": "allreduce"},
    LBFGS: {},
}


class UntilTarget:
    """Stands in for the solver's supervisor, to end the first pass."""

    next_poll = 2**62

    def __init__(self, run: Run, target: float) -> None:
        self._run, self._target = run, target

    def must_stop(self, *_: object) -> bool:
        error = self._run.trace.rows[-1][self._run.trace.COLUMNS.index("relative_error")]
        return bool(self._run.group.agree(error <= self._target)[0])


def gossip_case(
    dataset: Dataset, values: dict[str, Any], arguments: argparse.Namespace
) -> common.Row:
    settings = Settings.from_options(values | {"tol": 0, "iterations": arguments.iterations})
    with Network(dataset.group, settings.topology) as network:
        run = Run(dataset.group.fork(), network, dataset.problem, settings.method, settings.stop)
        first = run.solve(Watch(dataset.optimum, 0.03, UntilTarget(run, arguments.target)))
        settings, group = (
            Settings.from_options(values | {"tol": 0, "iterations": first.iterations}),
            dataset.group.fork(),
        )
        group.barrier()
        began = perf_counter()
        result = Run(group, network, dataset.problem, settings.method, settings.stop).solve()
        seconds = float(group.max(perf_counter() - began))
    return {
        "error": error_of(dataset, result.x),
        "iterations": result.iterations,
        "rounds": result.rounds,
        "bytes": sum(result.bytes.values()),
        "seconds": seconds,
        "compute_s": result.seconds["compute"],
        "communicate_s": result.seconds["communicate"],
        "message_bytes": run.node.message_bytes,
        "topology": settings.topology,
    }


def lbfgs_case(dataset: Dataset, arguments: argparse.Namespace) -> common.Row:
    """SciPy's L-BFGS on every rank, after the same change of variables as the others get."""
    group, problem = dataset.group.fork(), dataset.problem
    group.barrier()
    began, waits = perf_counter(), []
    kind = choose_kind(problem, Settings.from_options({}).method)
    variables = change_of_variables(group, problem, kind, np.full(problem.rows, problem.loss.bound))
    started = perf_counter()

    def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem.evaluate(variables.to_point(u))
        sent = perf_counter()
        means = group.sum(np.append(gradient, value)) / group.size
        waits.append(perf_counter() - sent)
        return means[-1], variables.pull_back(means[:-1])

    def stop_at_target(u: np.ndarray) -> None:
        if group.agree(error_of(dataset, variables.to_point(u)) <= arguments.target)[0]:
            raise StopIteration

    limits = {"ftol": 0, "gtol": 0, "maxiter": arguments.iterations}
    found = minimize(
        evaluate,
        problem.start,
        jac=True,
        method="L-BFGS-B",
        callback=stop_at_target,
        options=limits,
    )
    ended = perf_counter()
    return {
        "error": error_of(dataset, variables.to_point(found.x)),
        "iterations": len(waits),
        "rounds": len(waits),
        "bytes": int(dataset.group.sum(sum(group.sent.values()))),
        "seconds": float(dataset.group.max(ended - began)),
        "compute_s": ended - started - sum(waits),
        "communicate_s": sum(waits),
        "message_bytes": problem.start.nbytes + 8,
        "topology": "allreduce",
    }


def error_of(dataset: Dataset, x: np.ndarray) -> float:
    return float(np.linalg.norm(x - dataset.optimum) / np.linalg.norm(dataset.optimum))


def draw(rows: list[common.Row], where: common.Row, arguments: argparse.Namespace) -> None:
    from mpiproxskip.report import figures

    figure, ((times, traffic),) = figures.panels(1, 2, height=0.8 + 0.22 * len(rows), sharey=True)
    names = [row["case"] + " (not reached)" * (not row["reached"]) for row in rows]
    compute, communicate, total = (
        np.array([r[k] for r in rows]) for k in ("compute_s", "communicate_s", "seconds")
    )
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
    dataset.optimum  # noqa: B018 - solved here, before any clock starts
    rows = []
    for name in arguments.cases:
        row = (
            lbfgs_case(dataset, arguments)
            if name == LBFGS
            else gossip_case(dataset, CASES[name], arguments)
        )
        rows.append({"case": name, "reached": row["error"] <= arguments.target, **row})
        if group.is_root:
            print(f"{name}: {row['seconds']:.3g} s", flush=True)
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
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    common.main(parser, work)
