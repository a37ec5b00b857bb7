"""The paper's linear speedup on 4 to 256 simulated nodes, beside Theorem 1.

The error that noise leaves at the nodes' mean, on a strongly convex problem: at the paper's step
size on a ring, and at the largest that the theorem covers on every exponential graph here.
"""

import argparse
from functools import partial

from helpers import common

import numpy as np

from mpiproxskip import theory
from mpiproxskip.network.spectrum import spectrum_of
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.simulation import simulate
from mpiproxskip.report import figures

L2, NOISE = 1.0, 1e-3
ROOM = 1.25  # L over μ is taken to be at least this
MODEL = {"l2": L2, "no_intercept": True, "node_weights": "uniform"}
PAPERS, THEOREMS = "the paper's step, ring", "the theorem's step, exponential graph"


def smoothness(group: Group, data: str) -> float:
    problem = common.load(group, data=data, **MODEL).problem
    return common.solve(group, problem, step_size=1e-9, iterations=0, tol=0).parameters[
        "smoothness"
    ]


def settings(most_nodes: int, data: str) -> dict[str, common.Row]:
    bound = max(ROOM * L2, 1.05 * simulate(most_nodes, partial(smoothness, data=data)))
    gap = spectrum_of(build_graph("exponential", most_nodes)).gap
    limit = theory.step_limit(theory.Setting(nodes=1, gap=gap, comm_prob=1, smoothness=bound))
    return {
        PAPERS: {"step_size": 0.01, "comm_prob": 0.1, "chi": 1, "iterations": 2000},
        THEOREMS: {
            **{"step_size": limit, "comm_prob": 1, "chi": theory.THEOREM_CHI},
            **{"topology": "exponential", "iterations": round(2 / (limit * L2))},
        },
    }


def measure(group: Group, name: str, own: common.Row, arguments: argparse.Namespace) -> common.Row:
    """From the optimum, so that only the noise is left. The last half of the run counts."""
    dataset = common.load(group, data=arguments.data, **MODEL)
    problem, length = dataset.problem, 200 if arguments.quick else own["iterations"]
    problem.start = optimum = dataset.optimum
    own = own | {"iterations": length, "record_every": length // 40, "tol": 0}
    results = [
        common.solve(group, problem, optimum, noise_variance=NOISE, seed=group.size + seed, **own)
        for seed in range(1 if arguments.quick or name == THEOREMS else 3)
    ]
    errors = [result.trace["relative_error"][-20:] * np.linalg.norm(optimum) for result in results]
    setting = theory.Setting(
        nodes=group.size,
        gap=results[0].network["spectral_gap"],
        comm_prob=own["comm_prob"],
        smoothness=results[0].parameters["smoothness"],
        strong_convexity=L2,
        noise=NOISE * len(optimum),
        heterogeneity=float(group.sum(np.square(problem.evaluate(optimum)[1]).sum())) / group.size,
        initial_distance=0.0,
    )
    step, bound = own["step_size"], None
    if name == THEOREMS:
        bound = theory.theorem1_bound(setting, "strongly convex", step, length // 2)
    return {
        **{"setting": name, "nodes": group.size, "step_size": step},
        "mean_square_error": float(np.square(errors).mean()),
        "term_in_1_over_n": 2 * step * setting.noise / (L2 * group.size),
        "theorem_1": bound,
    }


def draw(rows: list[common.Row], arguments: argparse.Namespace) -> None:
    figure, grid = figures.panels(1, 2)
    lines = {
        "mean_square_error": ("measured", "o-", "#D55E00"),
        "term_in_1_over_n": ("Theorem 1's term in 1/n", ":", "#332288"),
        "theorem_1": ("Theorem 1", "--", "#332288"),
    }
    for axes, name in zip(grid.flat, (PAPERS, THEOREMS), strict=True):
        own = [row for row in rows if row["setting"] == name]
        nodes = [row["nodes"] for row in own]
        for column, (label, style, colour) in lines.items():
            if own[0][column]:
                axes.loglog(nodes, [row[column] for row in own], style, color=colour, label=label)
        slope = np.polyfit(np.log(nodes), np.log([row["mean_square_error"] for row in own]), 1)[0]
        axes.set_title(f"{name}\nα = {own[0]['step_size']:.2g}: slope {slope:.2f}", size=9)
        axes.set_xticks(nodes, map(str, nodes))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="simulated nodes", ylabel=r"$\|\bar x - x^\star\|^2$")
    figures.legend_below(figure, grid[0, 1], 3)
    figures.save(figure, arguments.out / "speedup")


def main() -> None:
    parser = common.options(__doc__, ranks=256)
    parser.add_argument("--data", default="ijcnn1")
    arguments = parser.parse_args()
    counts = common.doublings(4, 8 if arguments.quick else arguments.n)
    rows = [
        simulate(nodes, partial(measure, name=name, own=own, arguments=arguments))
        for name, own in settings(counts[-1], arguments.data).items()
        for nodes in counts[:: 2 if name == THEOREMS and len(counts) % 2 else 1]
    ]
    common.save(arguments.out / "speedup", rows, common.machine(Group()))
    draw(rows, arguments)


if __name__ == "__main__":
    with common.reporting():
        main()
