"""Settling the options, once, into a solver's parts."""

from time import perf_counter

import numpy as np

from ..algorithms import algorithm_named, completed
from ..algorithms.base import (
    EXTRAPOLATION,
    IMPLICIT_STEPS,
    PRECONDITIONING,
    RESTARTS,
    Algorithm,
    Method,
)
from ..algorithms.local_dsgd import LocalDSGD
from ..algorithms.peer import Rates
from ..arrays import Array
from ..errors import require
from ..network.costs import check_slow_nodes, clock_for, link_in
from ..network.links import Links
from ..network.network import Network
from ..options import MethodOptions, StopOptions
from ..parallel.clock import Clock
from ..parallel.group import Group
from ..parallel.modelled import Modelled
from ..plugins.base import is_built_in
from ..problems.centring import recentred
from ..problems.function import FunctionProblem
from ..problems.linear import ENTRY_SECONDS, LinearProblem
from ..problems.steps import NodeProblem
from .footprint import check_room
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
from .tuning.base import Given, SetUp, Tuner
from .tuning.explicit import ExplicitTuner
from .tuning.implicit import ImplicitTuner
from .tuning.preconditioner import PreconditioningTuner
from .tuning.stated import StatedTuner

ITERATIONS = 1_000_000
ITERATIONS_WHEN_INEXACT = 50_000  # full gradients that cannot reach the optimum anyway
HORIZON = 3  # a run has stalled if it would take this many times the iteration limit
STEP_SECONDS, SPARSE_ROW = 1e-4, 200  # besides the rows; the entries of a wide one
CHI_FOR_COARSE_ROUNDING = {"quantize:2": 4.0, "quantize:3": 1.5}  # times the least χ


def build_solver(
    group: Group,
    network: Network,
    problem: LinearProblem | FunctionProblem,
    options: MethodOptions,
    stop: StopOptions,
    warm: Array | None = None,
    stored: SetUp | None = None,
) -> Solver:
    """Collective. ``warm`` is a point near the optimum, in the data's units, on every rank."""
    check_slow_nodes(options.slow_node, group.size)
    began = perf_counter()
    clock = clock_for(group.rank, options.link, options.slow_node, network.costs, network.near)
    if clock.is_modelled:
        group.transport = group.transport.over(Modelled(group.transport.carrier, clock))
    with clock:
        parts = _parts(group, network, problem, options, stop, warm, stored, clock)
    return Solver(*parts, clock, perf_counter() - began)


def _parts(
    group: Group,
    network: Network,
    problem: LinearProblem | FunctionProblem,
    options: MethodOptions,
    stop: StopOptions,
    warm: Array | None,
    stored: SetUp | None,
    clock: Clock,
) -> tuple[Node, Tuner, StoppingRule, Trace, Brief]:
    seen, has_l1 = None, isinstance(problem, LinearProblem) and problem.l1 > 0
    options = completed(options, network.layout.topology, has_l1)
    kind = algorithm_named(options.algorithm)
    links = Links(
        network, group.ledger, options.link_loss, options.seed, options.gossip_steps, clock
    )
    # A given step size and added noise are stated in the problem's own variables.
    plain = options.is_plain or options.noise_variance or options.precondition == "none"
    plain = plain or PRECONDITIONING not in kind.allows
    change = "none" if plain and options.precondition == "auto" else options.precondition
    if group.transport.is_simulated:
        check_room(problem, network.graph, options, change)
    with np.errstate(all="ignore"):
        if isinstance(problem, LinearProblem) and not plain:
            problem = recentred(group, problem)
        criterion = criterion_for(group, problem, stop.tol, options.noisy)
        if warm is not None and isinstance(problem, LinearProblem):
            points = problem.start, problem.from_data_units(warm)
            cold, near = (observe(group, problem, x, agreed=True) for x in points)
            criterion.begin(cold)  # progress is measured from the usual start
            seen = near if near.objective < cold.objective else None
        elif warm is not None:
            criterion.begin(observe(group, problem, problem.start, agreed=True))
            seen = observe(group, problem, warm, agreed=True)
        node, tune = _node_and_tuner(group, links, problem, kind, options)
        gradients = options.batch_size or 0, options.noisy, options.adapts
        given = Given(options.step_scale, change, *gradients, seen.x if seen else None, stored)
        if issubclass(kind, Method):
            given = _with_rates(given, node, kind, options)
        if isinstance(problem, LinearProblem):
            tuner: Tuner = tune(given, group, problem)
        else:
            tuner = StatedTuner(given, problem)
        node.start(tuner.plan._replace(restart=seen))
    # Where each step ends in exact averaging, the nodes have no time to drift.
    averages = given.gap == tuner.rates.comm_prob == 1 and issubclass(kind, LocalDSGD)
    drifts = not (kind.exact or averages or group.size == 1)
    inexact = (drifts or options.noise_variance) and not options.batch_size
    usual = ITERATIONS_WHEN_INEXACT if inexact else ITERATIONS
    limit = int(usual if stop.iterations is None else stop.iterations)
    horizon = HORIZON * max(limit, ITERATIONS) if stop.tol and options.adapts and not drifts else 0
    patience = Patience(max(100, round(20 / links.gap)), horizon)
    is_ours = is_built_in(kind) and isinstance(problem, LinearProblem)
    has_steps, topology = kind.takes("step_scale"), network.layout.topology
    brief = Brief(options, stop.tol, limit, drifts, has_steps, is_ours, kind.relaxed, topology)
    trace = Trace(node, stop.record_every, clock)
    rule = StoppingRule(criterion, patience, trace.observe, node.observation_cost)
    return node, tuner, rule, trace, brief


def _node_and_tuner(
    group: Group, links: Links, problem: NodeProblem, kind: type[Algorithm], options: MethodOptions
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
        if IMPLICIT_STEPS in kind.allows and is_built_in(kind):
            return ImplicitNode(*parts), ImplicitTuner
        never_skips = options.probability == 1 or not (options.probability or kind.relaxed)
        same_rounds = (never_skips or not kind.follows_coin(options)) and not links.vary
        if EXTRAPOLATION in kind.allows and same_rounds and problem.modulus >= 0:
            return ExtrapolatingNode(*parts), ExplicitTuner
    return ExplicitNode(*parts), ExplicitTuner


def _steps_in_a_round(node: Node, options: MethodOptions) -> float:
    """A guess from sizes that all nodes know. A timing would make the result depend on the load."""
    problem, layout = node.problem, node.links.network.layout
    if not (options.link and isinstance(problem, LinearProblem)):
        return 0.0
    link, sent = link_in(options.link), 8 * len(problem.start) * layout.messages / layout.nodes
    entries = problem.shard.total_rows / layout.nodes * min(problem.width, SPARSE_ROW)
    step_seconds = STEP_SECONDS + ENTRY_SECONDS * entries * problem.outputs
    return (link.delay_ms / 1e3 + 8e-6 * sent / link.mbit) / step_seconds


def _with_rates(given: Given, node: Node, kind: type[Method], options: MethodOptions) -> Given:
    spectrum, on_coin = node.links.spectrum, kind.follows_coin(options)
    least, is_explicit = spectrum.least_chi, isinstance(node, ExplicitNode)
    is_shaky = is_explicit or (node.links.vary and options.compress == "quantize:2")
    coarse = CHI_FOR_COARSE_ROUNDING.get(options.compress, 1) if is_shaky else 1
    chi = options.chi or (1.0 if options.is_plain else least * coarse)
    require(
        chi >= least * (1 - 1e-3) or not kind.relaxed,
        f"--chi {options.chi} is unstable on this graph. Use {least:.4g} or more.",
    )
    rates = Rates(float(options.step_size or 0), float(options.probability or 0), float(chi))
    rates, narrowing = kind.settle(options, node.group.size, rates)
    steps = 1 / (rates.comm_prob or 1)
    return given._replace(
        rates=rates,
        gap=node.links.gap * narrowing,
        sluggishness=spectrum.sluggishness,
        cheap_steps=_steps_in_a_round(node, options),
        safe_step=kind.safe_step(steps if on_coin else round(steps), spectrum),
        skips=kind.relaxed or kind.served,
        random_rounds=on_coin,
        is_plain=options.is_plain,
        may_restart=RESTARTS in kind.allows,
    )
