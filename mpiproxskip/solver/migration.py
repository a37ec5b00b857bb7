"""Resuming from a checkpoint of any format."""

import numpy as np

from ..problems.linear import LinearProblem
from ..problems.variables import Variables
from .loop import Solver
from .nodes.base import Counts
from .observation import observe
from .state import State, nest, part, to_record

_RENAMED_IN_2 = {
    "trace": "trace.rows",
    "schedule.next_record": "trace.next_record",
    "schedule.watching_bytes": "trace.watching_bytes",
    "schedule.monitor_seconds": "monitor_seconds",
    "schedule.next_check": "checks.outlook.due",
    "schedule.curvature": "checks.course.curvature",
    "verdicts.error": "checks.outlook.error",
    "verdicts.calibration": "checks.outlook.calibration",
    "verdicts.times_worse": "checks.course.times_worse",
    "verdicts.first_objective": "checks.first.objective",
    "verdicts.first_residual": "checks.first.residual",
    "verdicts.first_slope": "checks.first.slope",
    "tuner.phase.smoothness": "tuner.smoothness",
    "tuner.phase.refreshes": "tuner.refreshes.count",
    "tuner.phase.refreshed_at": "tuner.refreshes.round",
}


def resume(solver: Solver, state: State) -> None:
    """Collective."""
    if state["format_version"] > 1:
        solver.restore(state)
        return
    state = {_RENAMED_IN_2.get(name, name): array for name, array in state.items()}
    del state["tuner.phase.assumed_curvature"]
    problem = solver.problem
    assert isinstance(problem, LinearProblem)
    if solver.tuner.options.adapts or problem.is_moved:
        _go_on_from_the_mean(solver, problem, state)
    else:
        fresh = nest(tuner=solver.tuner.state(), checks=solver.checks.state())
        solver.restore(fresh | state | nest(**{"checks.last": part(state, "last")}))


def _go_on_from_the_mean(solver: Solver, problem: LinearProblem, state: State) -> None:
    """Format 1's automatic runs took other steps, so only their point and accounts carry over."""
    counts = to_record(Counts, part(state, "node.counts"))
    counts.steps_into_round = 0
    own = to_record(Variables, part(state, "tuner.variables")).to_point(
        np.array(state["node.method.message"][0])
    )
    own = problem.from_data_units(own)
    with solver.group.charging("setup"):
        solver.checks.carry_out()  # the one at the start, which takes the baseline
        solver.node.counts = counts
        solver.tuner.restart(observe(solver.group, problem, own, counts.iterations, counts.rounds))
    solver.checks.postpone(counts.rounds)
    solver.restore_accounts(state)
