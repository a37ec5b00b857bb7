"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from ..arrays import Array

Status = Literal["converged", "max_iterations", "stalled", "interrupted", "diverged"]


class Ending(NamedTuple):
    status: Status
    cause: str = ""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The same on every rank, except that only rank 0 gets ``ranks``."""

    x: Array  # the mean over nodes
    status: Status
    message: str  # why the run ended, and what to change if it fell short
    iterations: int
    rounds: int
    objective: float
    bytes: dict[str, int]  # gossip, monitor, setup, load: summed over ranks
    collectives: dict[str, int] = field(default_factory=dict)  # global MPI calls on one rank
    exchanges: int = 0  # how often the method waited for other nodes
    seconds: dict[str, float]  # solve, compute, communicate, monitor: of the slowest rank; modelled
    parameters: dict[str, Any]
    network: dict[str, Any]
    trace: dict[str, Array] = field(repr=False)
    ranks: list[dict[str, Any]] = field(repr=False)
