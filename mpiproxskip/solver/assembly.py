"""Settling the options, once, into a solver's parts."""

from time import perf_counter

import numpy as np

from ..algorithms import algorithm_named, completed
from ..algorithms.base import Algorithm, Method, Rates
from ..arrays import Array
from ..errors import require
from ..network.links import Links
from ..network.network import Network
from ..options import MethodOptions, StopOptions
from ..parallel.group import Group
from ..problems.centring import recentred
from ..problems.linear import LinearProblem
from ..problems.steps import Problem
from .loop import Solver
from .nodes.all_reduce import AllReduceNode
from .nodes.base import Node
from .nodes.explicit import ExplicitNode
from .nodes.implicit import ImplicitNode
from .nodes.tracking import ExtrapolatingNode
from .records import observe
from .stopping.advice import Brief
from .stopping.criteria import criterion_for
from .stopping.patience import Patience
from .stopping.rule import StoppingRule
from .trace import Trace
from .tuning.base import Given, Tuner
from .tuning.explicit import ExplicitTuner
from .tuning.implicit import ImplicitTuner
from .tuning.preconditioner import PreconditioningTuner

ITERATIONS = 1_000_000
ITERATIONS_WHEN_INEXACT = 50_000  # full gradients that cannot reach the optimum anyway
HORIZON = 3  # a run has stalled if it would take this many times the iteration limit
CHI_FOR_COARSE_ROUNDING = {"quantize:2": 4.0, "quantize:3": 1.5}  # times the least χ, if at random


def build_solver(
    group: Group,
    network: Network,
    problem: Problem,
    options: MethodOptions,
    stop: StopOptions,
    warm: Array | None = None,
) -> Solver:
    """Collective. ``warm`` is a point near the optimum, in the data's units, on every rank."""
    began, options, seen = perf_counter(), completed(options), None
    kind = algorithm_named(options.algorithm)
    links = Links(network, group.ledger, options.link_loss, options.seed)
    # A given step size and added noise are stated in the problem's own variables.
    plain = options.step_size or options.noise_variance or options.precondition == "none"
    change = "none" if plain and options.precondition == "auto" else options.precondition
    with np.errstate(all="ignore"):
        if isinstance(problem, LinearProblem) and not plain:
            problem = recentred(group, problem)
        criterion = criterion_for(group, problem, stop.tol, options.noisy)
        if warm is not None and isinstance(problem, LinearProblem):
            points = problem.start, problem.from_data_units(warm)
            cold, near = (observe(group, problem, x, agreed=True) for x in points)
            criterion.begin(cold)  # progress is measured from the usual start
            seen = near if near.objective < cold.objective else None
        node, tune = _node_and_tuner(group, links, problem, kind, options)
        gradients = options.batch_size or 0, options.noisy, options.adapts
        given = Given(options.step_scale, change, *gradients, seen.x if seen else None)
        if issubclass(kind, Method):
            given = _with_rates(given, node, kind, options)
        tuner = tune(given, group, problem) if isinstance(problem, LinearProblem) else Tuner(given)
        node.start(tuner.plan._replace(restart=seen))
    drifts = not (kind.exact or given.gap == tuner.rates.comm_prob == 1 or group.size == 1)
    inexact = (drifts or options.noise_variance) and not options.batch_size
    usual = ITERATIONS_WHEN_INEXACT if inexact else ITERATIONS
    limit = int(usual if stop.iterations is None else stop.iterations)
    horizon = HORIZON * max(limit, ITERATIONS) if stop.tol and options.adapts and not drifts else 0
    patience = Patience(max(100, round(20 / links.gap)), horizon)
    brief, trace = Brief(options, stop.tol, limit, drifts), Trace(node, stop.record_every)
    rule = StoppingRule(criterion, patience, trace.observe, node.observation_cost)
    return Solver(node, tuner, rule, trace, brief, perf_counter() - began)


def _node_and_tuner(
    group: Group, links: Links, problem: Problem, kind: type[Algorithm], options: MethodOptions
) -> tuple[Node, type[PreconditioningTuner]]:
    """As much acceleration as the method allows."""
    if not issubclass(kind, Method):
        require(
            isinstance(problem, LinearProblem),
            f"minimize runs the gossip methods. {kind.name} is for run and the estimators.",
        )
        return AllReduceNode(group, links, problem), PreconditioningTuner
    parts = group, links, problem, kind, options
    if options.accelerated and isinstance(problem, LinearProblem):
        if kind.acceleration == "implicit":
            return ImplicitNode(*parts), ImplicitTuner
        same_rounds = not (kind.random_rounds or links.vary)
        if kind.acceleration == "extrapolation" and same_rounds and problem.modulus >= 0:
            return ExtrapolatingNode(*parts), ExplicitTuner
    return ExplicitNode(*parts), ExplicitTuner


def _with_rates(given: Given, node: Node, kind: type[Method], options: MethodOptions) -> Given:
    layout = node.links.network.layout
    least, is_explicit = layout.spectrum.least_chi, isinstance(node, ExplicitNode)
    coarse = CHI_FOR_COARSE_ROUNDING.get(options.compress, 1) if is_explicit else 1
    chi = options.chi or (1.0 if options.step_size else least * coarse)
    require(
        chi >= least * (1 - 1e-3) or not kind.relaxed,
        f"--chi {options.chi} is unstable on this graph. Use {least:.4g} or more.",
    )
    require(
        options.compress == "none" or layout.topology != "allreduce",
        "an all-reduce cannot add up compressed messages. Use --topology complete.",
    )
    rates = Rates(float(options.step_size or 0), float(options.probability or 0), float(chi))
    rates, narrowing = kind.settle(options, layout.nodes, rates)
    steps = 1 / (rates.comm_prob or 1)
    return given._replace(
        rates=rates,
        gap=node.links.gap * narrowing,
        safe_step=kind.safe_step(steps if kind.random_rounds else round(steps), layout.spectrum),
        skips=kind.relaxed or kind.served,
        random_rounds=kind.random_rounds,
    )
