"""Choosing a solver's parts for a problem and a method."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from ..algorithms import locodl, method_named, takers_of
from ..algorithms.proxskip import ProxSkip
from ..arrays import Array
from ..errors import require
from ..network.network import Network
from ..options import MethodOptions, StopOptions, flag
from ..parallel.group import Group
from ..problems.centring import recentred
from ..problems.function import FunctionProblem
from ..problems.linear import LinearProblem
from ..problems.steps import Problem
from .checks.base import Checks
from .checks.by_scalars import ScalarChecks
from .checks.by_vectors import VectorChecks
from .loop import Solver
from .nodes.all_reduce import AllReduceNode
from .nodes.gossip import GossipNode
from .nodes.implicit import ImplicitNode
from .nodes.tracking import ExtrapolatingNode
from .observation import Observation, observe
from .stopping.advice import iteration_limit
from .stopping.criteria import Criterion, criterion_for
from .trace import Trace
from .tuning.base import FunctionTuner, StepTuner
from .tuning.explicit import ExplicitTuner
from .tuning.implicit import ImplicitTuner
from .tuning.lbfgs import LBFGSTuner


def build_solver(
    group: Group,
    network: Network,
    problem: LinearProblem | FunctionProblem,
    options: MethodOptions,
    stop: StopOptions,
    warm: Array | None = None,
) -> Solver:
    """Collective. ``warm`` is a point near the optimum, in the data's units, on every rank."""
    began = perf_counter()
    options = replace(_completed(options), seed=group.broadcast(int(options.seed)))
    # A given step size and added noise are stated in the problem's own variables.
    plain = options.step_size or options.noise_variance or options.precondition == "none"
    with np.errstate(all="ignore"):
        if isinstance(problem, LinearProblem) and not plain:
            problem = recentred(group, problem)
        criterion = criterion_for(group, problem, stop.tol)
        seen = None if warm is None else _look_at(group, problem, criterion, warm)
        tuner = _tuner(group, network, problem, options, seen)
        if seen:
            tuner.restart(seen)
    node, limit = tuner.node, iteration_limit(stop, tuner)
    parts = criterion, Trace(group, problem, node, stop.record_every)
    checks: Checks
    if isinstance(tuner, StepTuner):
        checks = VectorChecks(node, tuner, *parts, limit)
    else:
        checks = ScalarChecks(tuner.node, tuner, *parts, limit)
    return Solver(problem, checks, limit, setup_seconds=perf_counter() - began)


def _look_at(
    group: Group, problem: Problem, criterion: Criterion, warm: Array
) -> Observation | None:
    """None if the usual start is better. Either way, progress is measured from that."""
    assert isinstance(problem, LinearProblem)
    points = problem.start, problem.from_data_units(warm)
    cold, seen = (observe(group, problem, x, 0, 0, agreed=True) for x in points)
    criterion.begin(cold)
    return seen if group.agree(seen.objective < cold.objective)[0] else None


def _completed(options: MethodOptions) -> MethodOptions:
    if method_named(options.algorithm) is None:
        return options  # lbfgs has refusals of its own
    for name in ("compress", "senders", "cohort"):
        *others, last = takers = takers_of(name)
        require(
            getattr(options, name) == getattr(MethodOptions, name) or options.algorithm in takers,
            f"{flag(name)} works with {' and '.join(others)}{', or ' * bool(others)}{last}, not "
            f"{options.algorithm}. Leave it out.",
        )
    if options.algorithm == "locodl" and options.compress == "none":
        return replace(options, compress=locodl.COMPRESS)
    return options


def _tuner(
    group: Group,
    network: Network,
    problem: LinearProblem | FunctionProblem,
    options: MethodOptions,
    warm: Observation | None,
) -> StepTuner | ImplicitTuner | LBFGSTuner:
    """With its node, started."""
    method = method_named(options.algorithm)
    if isinstance(problem, FunctionProblem):
        require(method, "minimize runs the gossip methods. lbfgs is for run and the estimators.")
        assert method
        return FunctionTuner(GossipNode(group, network, problem, method, options), options, problem)
    if method is None:
        return LBFGSTuner(AllReduceNode(group, network, problem), options, warm)
    if options.accelerated and issubclass(method, ProxSkip):
        return ImplicitTuner(ImplicitNode(group, network, problem, method, options), options, warm)
    same_rounds = not (method.random_rounds or options.link_loss or network.layout.matchings)
    extrapolates = options.accelerated and method.exact and problem.modulus >= 0
    kind = ExtrapolatingNode if extrapolates and same_rounds else GossipNode
    return ExplicitTuner(kind(group, network, problem, method, options), options, problem)
