"""Wide, stiff data: news20, whose few long rows have most of the curvature.

First half of its classes against the rest, to the run's own stop. Then all classes on 2 ranks,
until the objective meets --objective or --seconds have passed.
"""

import argparse
from dataclasses import replace
from time import perf_counter

from helpers import common

import numpy as np

from mpiproxskip.network.network import Network
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.signals import StopRequest
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.solver.assembly import build_solver
from mpiproxskip.solver.interrupts import Supervisor
from mpiproxskip.solver.loop import Solver
from mpiproxskip.workflows.settings import Settings

ALGORITHMS = ("proxskip", "lbfgs")


class Until(StopRequest):
    """Ends the run at a trace row."""

    def __init__(self, solver: Solver, objective: float, seconds: float) -> None:
        super().__init__()
        self._trace, self._objective, self.max_seconds = solver.trace, objective, seconds

    @property
    def pending(self) -> bool:
        seen = self._trace.latest
        return bool(seen and seen.objective <= self._objective) or super().pending


def timed(
    group: Group, problem: LinearProblem, objective: float, seconds: float, **values: object
) -> common.Row:
    settings, group = Settings.from_options(values), group.fork()
    with Network(group, settings.topology) as network:
        began = perf_counter()
        solver = build_solver(group, network, problem, settings.method, settings.stop)
        result = solver.solve(Supervisor(group, Until(solver, objective, seconds)))
    return {
        "classes": len(problem.shard.classes),
        "ranks": group.size,
        "algorithm": settings.method.algorithm,
        "reached": result.status == "converged" or result.objective <= objective,
        "objective": f"{result.objective:.8f}",
        "iterations": result.iterations,
        "rounds": result.rounds,
        "bytes": sum(result.bytes.values()),
        "seconds": perf_counter() - began,
    }


def work(group: Group, arguments: argparse.Namespace) -> None:
    loaded = common.load(group, data=arguments.data).problem
    shard = loaded.shard
    halves = (shard.targets < len(shard.classes) / 2).astype(float)
    binary = LinearProblem(
        group, replace(shard, targets=halves, classes=np.arange(2)), loaded.options
    )
    rows = [timed(group, binary, 0, arguments.seconds, algorithm=name) for name in ALGORITHMS]
    for pair in common.subgroups(group, [2]):
        problem, limits = (
            common.load(pair, data=arguments.data).problem,
            (arguments.objective, arguments.seconds),
        )
        rows += [
            timed(pair, problem, *limits, algorithm=name, record_every=every)
            for name, every in zip(ALGORITHMS, (100, 5), strict=True)
        ]
    where = common.machine(group)
    if group.is_root:
        common.save(arguments.out / "stiff", rows, where)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=4)
    parser.add_argument("--data", default="news20")
    parser.add_argument("--objective", type=float, default=0.1697, help="with all classes")
    parser.add_argument("--seconds", type=float, default=600, help="before a case is given up")
    common.main(parser, work)
