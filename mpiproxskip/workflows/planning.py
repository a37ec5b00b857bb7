"""What the theory says about a graph and a problem, worked out in one process."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import theory
from ..data.partition import owners
from ..errors import InputError, require
from ..network.alternatives import alternatives
from ..network.graph import Graph
from ..network.hosts import HostGraph, in_blocks
from ..network.layout import Layout
from ..network.spectrum import EXACT_AVERAGING, spectrum_of
from ..network.topologies import HOSTS, Wiring, build_graph, takes_turns
from ..options import Options, check_count, check_number
from ..parallel.group import Group
from ..problems.smoothness import smoothness
from .dataset import Dataset
from .settings import Settings


@dataclass(frozen=True)
class Constants(Options):
    """A problem as the theory sees it."""

    smoothness: float = 1.0
    strong_convexity: float = 0.01
    heterogeneity: float = 1.0
    initial_gap: float = 1.0
    initial_distance: float = 1.0
    parameters: int = 100
    convex: bool = True

    def __post_init__(self) -> None:
        check_number("smoothness", self.smoothness, positive=True)
        check_number("strong_convexity", self.strong_convexity, most=self.smoothness * (1 + 1e-6))
        for name in ("heterogeneity", "initial_gap", "initial_distance"):
            check_number(name, getattr(self, name))
        check_count("parameters", self.parameters)


def survey_graph(wiring: Wiring, nodes: int | None, seed: int) -> tuple[Layout, Graph | None]:
    topology = wiring.topology
    require(
        not takes_turns(topology),
        "the paper's bounds are for a graph that does not change. Plan for one that is like "
        "one-peer's links taken together, with --topology exponential.",
    )
    if topology in ("complete", "allreduce") and nodes and nodes > 100:
        return Layout(topology, nodes, nodes * (nodes - 1) // 2, EXACT_AVERAGING), None
    if topology.startswith(HOSTS):
        if not (nodes and wiring.ranks_per_host):
            raise InputError(f"to plan for {topology}, give --nodes and --ranks-per-host.")
        grouped = HostGraph(topology, in_blocks(nodes, wiring.ranks_per_host), seed)
        wires, hosts = grouped.wires(), len(grouped.hosts)
        return Layout(topology, nodes, wires.edges, grouped.spectrum(), hosts=hosts), wires
    graph = build_graph(topology, nodes, seed)
    layout = Layout(
        topology, graph.nodes, graph.edges, spectrum_of(graph), graph.names, graph.notes
    )
    return layout, graph


def measure_constants(settings: Settings, nodes: int) -> Constants:
    """From the data, split as a run on that many nodes would split it."""
    require(
        "{rank}" not in settings.data.name,
        "plan reads one pooled file. Give one, or the constants.",
    )
    require(not settings.model.l1, "the paper's bounds are for smooth problems. Leave out --l1.")
    require(
        settings.model.loss != "poisson",
        "the paper's bounds need a largest curvature, and --loss poisson has none. Give the "
        "constants instead of --data.",
    )
    settings.refuse_cv("plan")
    dataset = Dataset(Group(), settings)
    pooled, shard = dataset.problem, dataset.shard
    require(
        pooled.rows >= nodes,
        f"{settings.data.name} has fewer rows than {nodes:,} nodes. Use fewer.",
    )
    variables = pooled.plain_variables
    value, gradient = pooled.evaluate(pooled.start)
    classes = 0 if shard.classes is None else len(shard.classes)
    owner = owners(dataset.group, nodes, shard.targets, classes, settings.data)
    largest, spread = 0.0, 0.0
    for rows in np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1]):
        node = pooled.on_rows(rows)
        uniform = settings.model.node_weights == "uniform"
        node.weight = 1 / node.loss.weights.sum() if uniform else nodes / pooled.rows
        largest = max(largest, smoothness(node, variables, node.loss.first_curvature()))
        spread += float((variables.pull_back(node.evaluate(node.start)[1] - gradient) ** 2).sum())
    return Constants(
        smoothness=largest,
        # An unpenalised intercept leaves the f_i without a guaranteed μ.
        strong_convexity=0.0 if settings.model.intercept else max(pooled.modulus, 0.0),
        heterogeneity=spread / nodes,
        initial_gap=max(value - pooled.evaluate(dataset.optimum)[0], 0.0),
        initial_distance=float((variables.from_point(dataset.optimum) ** 2).sum()),
        parameters=len(pooled.start),
        convex=pooled.modulus >= 0,
    )


def make_plan(
    layout: Layout, constants: Constants, settings: Settings, accuracy: float
) -> dict[str, Any]:
    gap, smooth, mu = layout.spectrum.gap, constants.smoothness, constants.strong_convexity
    suggested = theory.best_comm_prob(gap, smooth / mu) if mu else 0.2
    shared = {
        name: v for name, v in vars(constants).items() if name not in ("parameters", "convex")
    }
    setting = theory.Setting(
        nodes=layout.nodes,
        gap=gap,
        comm_prob=settings.method.probability or suggested,
        chi=max(theory.THEOREM_CHI, settings.method.chi or 0),
        noise=settings.method.noise_variance * constants.parameters,
        **shared,
    )
    round_bytes = layout.messages * 8 * constants.parameters
    cases = theory.CASES[: 1 + constants.convex + (constants.convex and mu > 0)]
    horizon = settings.stop.iterations or 1_000_000
    return {
        "format_version": 1,
        "network": layout.describe(),
        "problem": vars(constants) | {"noise": setting.noise},
        "accuracy": accuracy,
        "bytes_per_round": round_bytes,
        "practical": _practical(setting, layout, accuracy, round_bytes),
        "guaranteed": {
            "step_size": theory.step_limit(setting),
            "chi": setting.chi,
            "iterations": horizon,
            "cases": {
                case: _guarantee(setting, case, horizon, accuracy, round_bytes) for case in cases
            },
        },
        "hints": alternatives(layout, smooth / mu if mu else None, has_gossip_steps=True),
        "orders": {case: theory.table2_orders(setting, case, accuracy) for case in cases},
    }


def _practical(
    setting: theory.Setting, layout: Layout, accuracy: float, round_bytes: int
) -> dict[str, Any]:
    step_size = 1 / setting.smoothness
    plan = {
        "step_size": step_size,
        "comm_prob": setting.comm_prob,
        "chi": layout.spectrum.least_chi,
    }
    if not setting.strong_convexity:
        return plan
    lemma = replace(setting, chi=1.0)
    shrink = 1 - theory.lemma1_rate(lemma, step_size)
    iterations = math.ceil(math.log(1 / accuracy) / -math.log1p(-shrink)) if shrink else math.inf
    rounds = setting.comm_prob * iterations
    return plan | {
        "lemma1": {
            "rate": 1 - shrink,
            "noise_floor": step_size**2 * setting.noise / shrink if shrink else math.inf,
            "iterations": iterations,
            "rounds": rounds,
            "bytes": rounds * round_bytes,
        }
    }


def _guarantee(
    setting: theory.Setting, case: theory.Case, horizon: int, accuracy: float, round_bytes: int
) -> dict[str, float]:
    step_size = theory.corollary1_step(setting, case, horizon)
    rounds = setting.comm_prob * theory.corollary2_iterations(setting, case, accuracy)
    return {
        "step_size": step_size,
        "bound": theory.theorem1_bound(setting, case, step_size, horizon),
        "rounds": rounds,
        "bytes": rounds * round_bytes,
    }
