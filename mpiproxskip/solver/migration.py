"""Resuming from a checkpoint of any format."""

import numpy as np

from ..problems.linear import LinearProblem
from ..problems.variables import Variables
from .loop import Solver
from .nodes.gossip import GossipNode
from .records import observe
from .state import State, part, restored
from .trace import COSTS

# Names, or their beginnings, in formats 1 and 2.
_RENAMED = {
    "schedule.next_record": "trace.next_record",
    "schedule.monitor_seconds": "monitor_seconds",
    "schedule.next_check": "due",
    "schedule.curvature": "node.curvature",
    "verdicts.first_": "rule.criterion.first.",
    "verdicts.": "rule.outlook.",
    "last.rounds": "rule.outlook.checked_in",
    "last.": "node.last.",
    "tuner.phase.number": "tuner.phase",
    "tuner.phase.refreshes": "tuner.refreshes.count",
    "tuner.phase.refreshed_at": "tuner.refreshes.round",
    "tuner.phase.": "tuner.",
    "checks.outlook.due": "due",
    "checks.course.curvature": "node.curvature",
    "checks.course.": "rule.outlook.",
    "checks.last.rounds": "rule.outlook.checked_in",
    "checks.last.": "node.last.",
    "checks.pace.next_record": "rule.outlook.next_look",
    "checks.first.": "rule.criterion.first.",
    "checks.": "rule.",
}


def resume(solver: Solver, state: State) -> None:
    """Collective."""
    version, problem = state["format_version"], solver.problem
    assert isinstance(problem, LinearProblem)
    if version < 3:
        state = _with_todays_counts(solver, {_renamed(name): v for name, v in state.items()})
    if version == 1 and (solver.tuner.given.adapts or problem.is_moved):
        _go_on_from_the_mean(solver, problem, state)
    else:
        solver.restore(state)


def _renamed(name: str) -> str:
    old = next((old for old in _RENAMED if name.startswith(old)), "")
    return "trace.rows" if name == "trace" else _RENAMED.get(old, "") + name.removeprefix(old)


def _with_todays_counts(solver: Solver, state: State) -> State:
    """On a fixed graph, gossip used to be worked out from the rounds. Collectives begin at 0."""
    node, ledger, rounds = solver.node, solver.group.ledger, int(state["node.counts.rounds"])
    network, rows = node.links.network, state["trace.rows"].copy()
    averages = network.layout.topology == "allreduce"
    per_round = node.message_bytes * (
        2 * bool(network.rank) if averages else len(network.neighbours)
    )
    if node.links.vary:
        ledger.sent["gossip"] = int(state["node.counts.sent_bytes"])
    else:
        ledger.sent["gossip"], rows[:, 2] = rounds * per_round, rows[:, 1] * per_round
    waits = (len(node.gossip.channels) or 2) if isinstance(node, GossipNode) else 1  # a server's 2
    ledger.exchanges = rounds * waits * (solver.group.size > 1)
    scale = state["rule.criterion.first.objective"] * solver.tuner.plan.stiffness
    rows = np.pad(rows[:, :-1], ((0, 0), (0, len(COSTS))))
    return state | {"trace.rows": rows, "node.scale": np.asarray(scale or 1.0)}


def _go_on_from_the_mean(solver: Solver, problem: LinearProblem, state: State) -> None:
    """Format 1's automatic runs took other steps, so only their point and accounts carry over."""
    node, variables = solver.node, restored(Variables(), part(state, "tuner.variables"))
    own = problem.from_data_units(variables.to_point(np.array(state["node.method.message"][0])))
    with solver.group.charging("setup"):
        solver.rule.criterion.begin(node.observe())
        node.start(solver.tuner.plan._replace(restart=observe(solver.group, problem, own)))
    node.counts = counts = restored(node.counts, part(state, "node.counts"))
    counts.steps_into_round, solver.monitor_seconds = 0, float(state["monitor_seconds"])
    solver.due = counts.rounds + node.rounds_to_check(0)
    solver.rule.patience.span_ends += counts.rounds
    restored(solver.trace, part(state, "trace"))
