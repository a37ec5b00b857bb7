"""Refusing a simulation whose nodes would not fit in memory together."""

from ..network.layout import Layout
from ..options import MethodOptions
from ..parallel.memory import check_simulation_fits
from ..problems.linear import LinearProblem
from ..problems.steps import NodeProblem
from .tuning.preconditioner import FIRST_FULL_WIDTH

# Of the model's size, on each node.
PLAIN_VECTORS, ACCELERATED_VECTORS, VECTORS_PER_COPY = 20, 130, 12
MATRICES = 8  # of a full change of variables, while it is made
EDGE_BYTES = 1500  # at each end


def check_room(problem: NodeProblem, graph: Layout, options: MethodOptions, change: str) -> None:
    """Local, and the same on all nodes."""
    degree = 0 if graph.topology == "allreduce" else 2 * graph.edges / graph.nodes
    accelerated = isinstance(problem, LinearProblem) and options.accelerated
    vectors = ACCELERATED_VECTORS if accelerated else PLAIN_VECTORS
    vectors += round(degree * (1 if options.compress == "none" else VECTORS_PER_COPY))
    needed, fix = 8 * vectors * len(problem.start) + round(EDGE_BYTES * degree), ""
    if isinstance(problem, LinearProblem) and (
        change == "full" or (change == "auto" and problem.width <= FIRST_FULL_WIDTH)
    ):
        matrices = 8 * MATRICES * problem.width**2
        needed, fix = needed + matrices, ", or use --precondition diagonal" * (matrices > needed)
    check_simulation_fits(graph.nodes, needed, fix)
