"""Going on with other ranks or hosts, from the nodes' mean and the change of variables."""

from collections.abc import Iterator

import numpy as np

from ..parallel.group import Group
from ..problems.variables import Variables
from .accounts import SUMMED
from .loop import Solver
from .state import State, part, restored
from .trace import COLUMNS
from .tuning.base import SetUp

POINT, CONTENT, RANKS = "point", "content", "earlier_ranks"
CONTENT_MODULUS = 2**40  # so that the ranks' sum fits
_COUNTS = ("sent.", "between_hosts", "node.counts.row_gradients")  # that each rank has its own of
_ADDED = (*_COUNTS, POINT, CONTENT, "search.losses")
_SECONDS = ("total_seconds", "monitor_seconds", "clock.")
_ALIKE = (*_SECONDS, "collectives.", "exchanges", "search.", "node.counts.", "trace.", "tuner.")
_SUMMED_COLUMNS = [COLUMNS.index(name) for name in SUMMED]


def pooled(parts: Iterator[State]) -> State:
    """All that does not depend on how the rows were spread."""
    first, ranks = next(parts), 1
    state = {name: v for name, v in first.items() if name.startswith(_ADDED + _ALIKE)}
    state.pop("tuner.refreshes.curvature", None)
    for other in parts:
        state |= {name: v + other[name] for name, v in state.items() if name.startswith(_ADDED)}
        if "trace.rows" in state:
            state["trace.rows"][:, _SUMMED_COLUMNS] += other["trace.rows"][:, _SUMMED_COLUMNS]
        ranks += 1
    return state | {RANKS: np.asarray(ranks)}


def own_share(group: Group, whole: State) -> State:
    """Of a ``pooled`` state, such that the ranks' counts add up to the earlier ones. Local."""
    state, ranks = dict(whole), whole[RANKS]
    for name in filter(lambda name: name.startswith(_COUNTS), whole):
        state[name] = np.diff(group.share(int(whole[name])))[0]
    if "search.losses" in state:  # a node's loss is weighted by the number of nodes
        state["search.losses"] = whole["search.losses"] / ranks
    if POINT in state:
        state[POINT], rows = whole[POINT] / ranks, whole["trace.rows"].copy()
        rows[:, COLUMNS.index("relative_error_at_nodes")] *= group.size / ranks
        rows[:, _SUMMED_COLUMNS] *= group.is_root
        state["trace.rows"] = rows
    return state


def set_up_in(state: State) -> SetUp | None:
    if not (past := part(state, "tuner.refreshes")):
        return None
    variables, kind = restored(Variables(), part(state, "tuner.variables")), str(past["kind"])
    step_size = float(state["tuner.rates.step_size"])
    return SetUp(variables, kind, int(past["count"]), int(state["node.counts.rounds"]), step_size)


def take_over(solver: Solver, state: State) -> None:
    """A solver that has just begun at an earlier run's mean takes on its accounts. Collective."""
    node = solver.node
    with solver.group.charging("setup"), np.errstate(all="ignore"):
        node.measure([0.0])
    node.counts = counts = restored(node.counts, part(state, "node.counts"))
    counts.steps_into_round, solver.monitor_seconds = 0, float(state["monitor_seconds"])
    solver.due = counts.rounds + node.rounds_to_check(0)
    solver.rule.patience.span_ends += counts.rounds
    restored(solver.trace, part(state, "trace"))
    solver.clock.now += float(state.get("clock.now", 0))
