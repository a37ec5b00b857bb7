"""Resuming from a checkpoint of any format."""

import re

import numpy as np

from ..problems.linear import LinearProblem
from ..problems.variables import Variables
from .handover import take_over
from .loop import Solver
from .records import observe
from .state import State, part, restored
from .trace import COLUMNS

# From the names of formats 1 and 2, in this order.
_RENAMED = {
    r"^(schedule\.next_check|checks\.outlook\.due)": "due",
    r"^(schedule|checks\.course)\.curvature": "node.curvature",
    r"^schedule\.next_record": "trace.next_record",
    r"^schedule\.": "",
    r"^trace$": "trace.rows",
    r"^(checks\.)?last\.rounds": "rule.checked_in",
    r"^(checks\.)?last\.": "node.last.",
    r"^(verdicts\.first_|checks\.first\.)": "rule.criterion.first_",
    r"^checks\.pace\.next_record": "rule.next_look",
    r"^(verdicts|checks(\.course|\.outlook)?)\.": "rule.",
    r"times_worse": "strayed",
    r"phase\.refreshes": "refreshes.count",
    r"phase\.refreshed_at": "refreshes.round",
    r"phase\.(?!number)|\.number": "",
}


def resume(solver: Solver, state: State) -> None:
    """Collective."""
    version, problem = state["format_version"], solver.problem
    if version < 3:
        state = _with_todays_counts(solver, {_renamed(name): v for name, v in state.items()})
        state = _without_message(state)
    adapts = solver.tuner.given.adapts
    if isinstance(problem, LinearProblem) and version == 1 and (adapts or problem.is_moved):
        _go_on_from_the_mean(solver, problem, state)
    else:
        solver.restore(state)


def _renamed(name: str) -> str:
    for old, new in _RENAMED.items():
        name = re.sub(old, new, name)
    return name


def _without_message(state: State) -> State:
    """x used to be the first row of a method's message, whose other rows were scratch."""
    if (message := state.pop("node.method.message", None)) is not None:
        state["node.method.x"] = message[0]
        if state.get("node.history.0", message).ndim == 3:
            state["node.history.0"] = state["node.history.0"][:, 0]
    return state


def _with_todays_counts(solver: Solver, state: State) -> State:
    """On a fixed graph, gossip used to be worked out from the rounds. Other counts begin at 0."""
    node, ledger, rounds = solver.node, solver.group.ledger, int(state["node.counts.rounds"])
    network, rows = node.links.network, state["trace.rows"].copy()
    messages = len(network.neighbours)
    if network.layout.topology == "allreduce":
        messages = 2 * bool(network.rank)
    per_round = messages * node.message_bytes
    if node.links.vary:
        ledger.sent["gossip"] = int(state["node.counts.sent_bytes"])
    else:
        ledger.sent["gossip"], rows[:, 2] = rounds * per_round, rows[:, 1] * per_round
    scale = state["rule.criterion.first_objective"] * solver.tuner.plan.stiffness
    rows = np.pad(rows[:, :-1], ((0, 0), (0, len(COLUMNS) + 1 - rows.shape[1])))
    rows[:, COLUMNS.index("relative_error_at_nodes")] = np.nan
    rows[:, COLUMNS.index("total_bytes")] = rows[:, 2]
    return state | {"trace.rows": rows, "node.scale": np.asarray(scale or 1.0)}


def _go_on_from_the_mean(solver: Solver, problem: LinearProblem, state: State) -> None:
    """Format 1's automatic runs took other steps, so only their point and accounts carry over."""
    node, variables = solver.node, restored(Variables(), part(state, "tuner.variables"))
    own = problem.from_data_units(variables.to_point(state["node.method.x"]))
    with solver.group.charging("setup"):
        solver.rule.criterion.begin(node.observe())
        node.start(solver.tuner.plan._replace(restart=observe(solver.group, problem, own)))
    take_over(solver, state)
