"""The paper's experiments for one number of nodes. docs/paper.md explains the choices."""

import argparse
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from helpers import common

import numpy as np

from mpiproxskip import files, theory
from mpiproxskip.algorithms import METHODS
from mpiproxskip.network.spectrum import spectrum_of
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.options import ModelOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.custom import CustomProblem, LeastSquares
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.solver.reference import reference_optimum
from mpiproxskip.solver.result import Result

SPREADS = (0, 10, 100)  # ς²
LOCAL_STEPS = (1, 5, 10)
CONNECTIVITIES = (0.2, 0.5, 0.9)
COMM_PROBS = (1, 0.5, 0.2, 0.1)
NOISE = {"noise_variance": 1e-3}
STRONGLY_CONVEX, NON_CONVEX = {"l2": 1}, {"l2": 0, "nonconvex": 1}
SPEEDUPS = {
    "strongly convex, ring": (STRONGLY_CONVEX, "ring"),
    "non-convex, ring": (NON_CONVEX, "ring"),
    "non-convex, ι = 0.5": (NON_CONVEX, "random:0.5"),
}
TUNING_SEEDS = range(1000, 1003)
PARTITIONS = ("iid", "sorted")
ERRORS = ("grad_norm_sq", "node_error")  # at the mean, and at the nodes

Runner = Callable[..., Result]


def options(doc: str | None) -> argparse.ArgumentParser:
    parser = common.options(doc, ranks=10)
    parser.add_argument("--data", default="ijcnn1", help="for figures 2 to 6")
    return parser


def node_counts(arguments: argparse.Namespace) -> tuple[int, ...]:
    return (2, 4) if arguments.quick else (2, 4, 8, 16, 32)


def nodes_compared(arguments: argparse.Namespace) -> int:
    return 4 if arguments.quick else arguments.n


def folder(arguments: argparse.Namespace) -> Path:
    return arguments.out / f"paper-{Path(arguments.data).name}{'-quick' * arguments.quick}"


def path_of(arguments: argparse.Namespace, nodes: int, *key: object) -> Path:
    return folder(arguments) / "traces" / f"{nodes}_{'_'.join(map(str, key))}.npz".replace(" ", "")


class Experiments:
    def __init__(self, group: Group, arguments: argparse.Namespace) -> None:
        self.group, self.arguments = group, arguments
        self.shards = {
            how: common.load(group, data=arguments.data, partition=how).shard for how in PARTITIONS
        }

    def runner(self, model: dict[str, float], partition: str = "iid", **fixed: Any) -> Runner:
        """Runs on the real data, with the distance to the optimum recorded."""
        options = ModelOptions(intercept=False, node_weights="uniform", **model)
        problem = LinearProblem(self.group, self.shards[partition], options)
        optimum = reference_optimum(self.group, problem)
        return lambda **values: self.solve(problem, optimum, **fixed | values)

    def solve(
        self, problem: Any, optimum: np.ndarray | None, iterations: int, **values: Any
    ) -> Result:
        rows = 5 if self.arguments.quick else 100
        iterations = max(iterations // 50, 10) if self.arguments.quick else iterations
        length = {"iterations": iterations, "record_every": max(iterations // rows, 1), "tol": 0}
        result = common.solve(self.group, problem, optimum, **length, **values)
        if optimum is not None:  # the mean over nodes of ‖x_i − x*‖²
            at_mean = result.trace["relative_error"] * np.linalg.norm(optimum)
            result.trace["node_error"] = at_mean**2 + result.trace["consensus_error"]
        return result

    def record(
        self,
        key: tuple[object, ...],
        run: Runner,
        steps: Any = (),
        error: str = "grad_norm_sq",
        **values: Any,
    ) -> None:
        """Save the traces of all seeds; with ``steps``, at the best of those for that error."""
        path = path_of(self.arguments, self.group.size, *key)
        if self.group.on_root(path.exists):
            return
        if len(steps):
            values["step_size"] = self.tune(run, steps, error, values)
        results = [run(seed=seed, **values) for seed in range(2 if self.arguments.quick else 10)]
        saved = {f"{s}.{name}": v for s, r in enumerate(results) for name, v in r.trace.items()}
        about = {
            name: results[0].parameters[name] for name in ("step_size", "comm_prob", "smoothness")
        }
        if self.group.is_root:
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write_arrays(path, saved | about | {"gap": results[0].network["spectral_gap"]})

    def tune(self, run: Runner, steps: Any, error: str, values: dict[str, Any]) -> float:
        """The same grid, length and seeds for every method; the least final error wins."""

        def final(step_size: float) -> float:
            seeds = TUNING_SEEDS[: 1 if self.arguments.quick else None]
            runs = [run(seed=seed, step_size=step_size, **values) for seed in seeds]
            if any(result.status == "diverged" for result in runs):
                return np.inf
            return float(np.mean([result.trace[error][-15:] for result in runs]))

        return self.group.broadcast(
            float(min(steps[:: 4 if self.arguments.quick else 1], key=final))
        )

    def synthetic(self, spread: float, seed: int, **values: Any) -> Result:
        choices = (("dimension", 10), ("heterogeneity", spread))
        problem = CustomProblem(self.group, LeastSquares, choices, seed)
        fixed = {"step_size": 0.001, "noise_variance": 1 / 10, "iterations": 30_000}
        return self.solve(problem, None, seed=seed, **fixed, **values)

    def speedup(self) -> None:
        for name, (model, topology) in SPEEDUPS.items():
            run = self.runner(model, topology=topology, step_size=0.01, iterations=2000, **NOISE)
            for p in (1, 0.1):
                self.record(("speedup", name, p), run, comm_prob=p)

    def figure_1(self) -> None:
        for name in METHODS:
            for spread in SPREADS:
                for k in (1, 10):
                    key = ("synthetic", name, spread, k)
                    self.record(key, self.synthetic, spread=spread, algorithm=name, local_steps=k)

    def figure_2(self) -> None:
        run = self.runner(STRONGLY_CONVEX, step_size=0.01, iterations=1000, **NOISE)
        for iota in CONNECTIVITIES:
            self.record(("connectivity", iota), run, topology=f"random:{iota}", comm_prob=0.1)
        for p in COMM_PROBS:
            self.record(("skipping", p), run, comm_prob=p)

    def figure_3(self) -> None:
        gaps = [spectrum_of(build_graph("random:0.4", self.group.size, s)).gap for s in range(100)]
        seed = self.group.broadcast(int(np.abs(np.subtract(gaps, 0.25)).argmin()))
        loss = self.runner({"l2": 1e-12})(step_size=1e-9, iterations=1).parameters["smoothness"]
        p, smoothness = theory.best_comm_prob(gaps[seed], 101), 1.01 * loss
        run = self.runner({"l2": loss / 100}, topology="random:0.4", graph_seed=seed, comm_prob=p)
        for name in METHODS:
            grid = 2.0 ** np.arange(-4, 1) / smoothness  # up to the paper's largest, 1/L
            self.record(("exact", name), run, grid, algorithm=name, iterations=1500)
            noisy = {"step_size": 0.1 / smoothness, "iterations": 4000, **NOISE}
            self.record(("noisy", name), run, algorithm=name, **noisy)

    def figures_5_and_6(self) -> None:
        grid = 0.01 * 2.0 ** np.arange(-3, 5)
        for partition in PARTITIONS:
            run = cache(self.runner(NON_CONVEX, partition, **NOISE))  # both errors share the trials
            for name, k in product(METHODS, LOCAL_STEPS):
                own, key = {"algorithm": name, "local_steps": k}, (partition, name, k)
                self.record(("same", *key), run, step_size=0.01, iterations=300 * k, **own)
                for error in ERRORS:
                    self.record(("tuned", error, *key), run, grid, error, iterations=100 * k, **own)


def work(group: Group, arguments: argparse.Namespace) -> None:
    experiments = Experiments(group, arguments)
    if group.size in node_counts(arguments):
        experiments.speedup()
    if group.size == nodes_compared(arguments):
        experiments.figure_1()
        experiments.figure_2()
        experiments.figure_3()
        experiments.figures_5_and_6()
        where = common.machine(group)
        if group.is_root:
            files.write_json(folder(arguments) / "machine.json", where)


if __name__ == "__main__":
    common.main(options(__doc__), work)
