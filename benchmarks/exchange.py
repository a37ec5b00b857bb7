"""Time per round over message size, topology and ranks, beside MPI's bare collectives.

Fits seconds = latency + bytes per rank / bandwidth to each topology and number of ranks.
"""

import argparse
import math
from collections.abc import Callable
from itertools import groupby
from time import perf_counter

from helpers import common

import numpy as np

from mpiproxskip.algorithms import ProxSkip
from mpiproxskip.algorithms.peer import Curvature, Peer, Rates
from mpiproxskip.network.gossip import Gossip
from mpiproxskip.network.links import Links
from mpiproxskip.network.network import Network
from mpiproxskip.options import MethodOptions, ModelOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.problems.compiled import CompiledSteps, sampling_for
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.problems.variables import Variables
from mpiproxskip.solver.nodes.explicit import ExplicitNode
from mpiproxskip.solver.records import Plan

# Doubles, from 8 B to 8 MB. None is 64 kB, where MPI libraries change their protocols.
SIZES = (1, 22, 128, 1024, 10_000, 30_000, 100_000, 2**20)
Repeater = Callable[[int], None]


def repeated(call: Callable[..., object], *arguments: object) -> Repeater:
    def repeat(times: int) -> None:
        for _ in range(times):
            call(*arguments)

    return repeat


def race(
    group: Group, runners: dict[str, Repeater], seconds: float, turns: int
) -> dict[str, np.ndarray]:
    """Seconds per call of the slowest rank, in each of the turns that the runners take."""

    def timed(runner: Repeater, times: int) -> float:
        group.transport.barrier()
        began = perf_counter()
        runner(times)
        return float(group.max(perf_counter() - began)) / times

    counts = {}
    for name, runner in runners.items():
        runner(1)
        # On a slow link the first calls after a barrier are faster than those that follow.
        each = timed(runner, 2)
        counts[name] = min(20_000, math.ceil(max(seconds / each, min(10, 10 * seconds / each))))
    laps = [[timed(runner, counts[name]) for name, runner in runners.items()] for _ in range(turns)]
    return dict(zip(runners, np.transpose(laps), strict=True))


def measure(group: Group, network: Network, size: int, arguments: argparse.Namespace) -> common.Row:
    random = np.random.default_rng(group.rank)
    shard = common.generated(group, 1, size)
    problem = LinearProblem(group, shard, ModelOptions(intercept=False))
    sampling, rates = sampling_for(problem, MethodOptions(), group.rank, 0), Rates(0.1, 1.0, 1.0)
    steps = CompiledSteps(problem, Variables(), sampling, rates.step_size)
    links, x = Links(network, group.ledger), random.normal(size=size)
    gossip, graph = Gossip(links, "none", 0), links.transport.comm
    method, peer = ProxSkip(), Peer(steps, gossip, rates, Curvature(), 0)
    method.x, method.correction = x.copy(), np.zeros(size)
    method.start(peer)
    node = ExplicitNode(group, links, problem, ProxSkip, MethodOptions())
    node.start(Plan(Variables(), rates))
    inbox, total = np.zeros((len(network.neighbours), size)), np.zeros(size)

    def rewrite_and_send() -> None:
        np.negative(x, out=x)
        graph.Neighbor_allgather(x, inbox)

    runners = {
        "neighbor_allgather": repeated(graph.Neighbor_allgather, x, inbox),
        # An unchanged buffer may sit in the receiver's cache already; a method's never does.
        "rewritten": repeated(rewrite_and_send),
        "allreduce": repeated(group.transport.comm.Allreduce, x, total),
        "round": repeated(method.round, peer),  # exchange, mixing and correction
        # The solver's whole loop at p = 1: the coin, a step on one row, the round, the accounts.
        "iteration": lambda times: node.advance(node.counts.iterations + times, 2**62),
    }
    laps = race(group, runners, *((0.002, 1) if arguments.quick else (0.03, arguments.turns)))
    gossip.close()
    node.close()
    bare = laps["neighbor_allgather"]
    return {
        "topology": network.layout.topology,
        "ranks": group.size,
        "message_bytes": 8 * size,
        "bytes_per_rank": 8 * size * int(group.max(len(network.neighbours) or 2)),
        **{f"{name}_us": 1e6 * float(np.median(lap)) for name, lap in laps.items()},
        "round_ratio": float(np.median(laps["round"] / bare)),
        "round_to_rewritten": float(np.median(laps["round"] / laps["rewritten"])),
        "iteration_ratio": float(np.median(laps["iteration"] / bare)),
    }


def fit(rows: list[common.Row]) -> common.Row:
    """Least squares on relative errors, so that small messages count as much as large ones."""
    from scipy.optimize import nnls

    sent = np.array([row["bytes_per_rank"] for row in rows], float)
    seconds = np.array([row["round_us"] for row in rows]) / 1e6
    (latency, per_byte), _ = nnls(
        np.column_stack([1 / seconds, sent / seconds]), np.ones(len(rows))
    )
    return {
        "topology": rows[0]["topology"],
        "ranks": rows[0]["ranks"],
        "latency_us": 1e6 * float(latency),
        "bandwidth_mb_s": 1e-6 / max(float(per_byte), 1e-15),
        "worst_misfit": float(np.abs((latency + per_byte * sent) / seconds - 1).max()),
    }


def draw(series: list[list[common.Row]], where: common.Row, arguments: argparse.Namespace) -> None:
    from mpiproxskip.report import figures

    columns = min(3, len(series))
    figure, grid = figures.panels(-(-len(series) // columns), columns, sharex=True, sharey=True)
    lines = {
        "round": "ProxSkip round",
        "neighbor_allgather": "Neighbor_allgather",
        "allreduce": "Allreduce",
    }
    for axes, rows in zip(grid.flat, series, strict=False):
        sizes = [row["message_bytes"] for row in rows]
        styles = [("#D55E00", "o-"), ("#555555", "x-"), ("#332288", "+-")]
        for (name, label), (colour, style) in zip(lines.items(), styles, strict=True):
            times = [row[f"{name}_us"] for row in rows]
            axes.loglog(sizes, times, style, mfc="none", label=label, color=colour)
        title = f"{rows[0]['topology']}, {rows[0]['ranks']} ranks"
        axes.set(title=title, xlabel="message (bytes)", ylabel="µs")
    for axes in grid.flat[len(series) :]:
        axes.remove()
    figures.legend_below(figure, grid[0, 0], columns)
    figure.suptitle(common.caption(where), fontsize=7, wrap=True)
    figures.save(figure, arguments.out / "exchange")


def work(group: Group, arguments: argparse.Namespace) -> None:
    rows = []
    for part in common.subgroups(group, common.doublings(2, group.size)):
        for topology in arguments.topologies if part.size > 3 else arguments.topologies[:1]:
            with Network(part, topology) as network:
                sizes = [size for size in SIZES if 8 * size <= arguments.most_bytes]
                rows += [measure(part, network, size, arguments) for size in sizes]
    where = common.machine(group)
    if group.is_root:
        series = [
            list(each) for _, each in groupby(rows, lambda row: (row["topology"], row["ranks"]))
        ]
        common.save(arguments.out / "exchange", rows, where)
        common.save(arguments.out / "exchange-fit", [fit(each) for each in series], where)
        draw(series, where, arguments)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=2)
    parser.add_argument("--topologies", nargs="+", default=["ring", "star", "complete"])
    parser.add_argument("--most-bytes", type=int, default=2**23, help="the largest message")
    parser.add_argument("--turns", type=int, default=9, help="timings to take the median of")
    common.main(parser, work)
