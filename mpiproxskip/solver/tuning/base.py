"""What a tuner is given, and what all tuners share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ...algorithms.peer import Rates
from ...arrays import Array
from ...problems.variables import Variables
from ..records import Plan, Reading

FIRST_COMM_PROB = 0.2  # until some curvature is known
Heading = Callable[[], tuple[Array, Array]]  # a node's point, and the way that it is moving


class SetUp(NamedTuple):
    """What a run on other ranks had settled on."""

    variables: Variables
    kind: str  # of that change of variables
    refreshes: int
    rounds: int
    step_size: float


class Given(NamedTuple):
    """The user's choices, with what follows from the method and the graph."""

    step_scale: float
    precondition: str
    batches: int  # rows in each, or 0
    noisy: bool  # gradients stay random at the optimum
    adapts: bool  # the step is automatic and the gradients exact
    warm: Array | None  # a point near the optimum
    stored: SetUp | None = None  # that goes with it
    rates: Rates = Rates(0.0, 1.0, 0.0)  # a step size or p of 0 is left to the tuner
    gap: float = 1.0  # the spectral gap, as the method feels it
    sluggishness: float = 1.0  # of the graph
    cheap_steps: float = 0.0  # that take no longer than a round on --link
    safe_step: float = 1.0  # the method's default α, in units of 1/L
    skips: bool = False  # its local steps save rounds
    random_rounds: bool = True
    is_plain: bool = False  # nothing is revised on the way
    may_restart: bool = True


class Tuner:
    """It answers readings with plans, and never touches a node."""

    kept: tuple[str, ...] = ("variables", "rates")

    def __init__(self, given: Given) -> None:
        self.given, self.rates, self.variables = given, given.rates, Variables()
        self._set_comm_prob(given.rates.comm_prob or 1.0)

    def _set_comm_prob(self, probability: float) -> None:
        probability = probability if self.given.random_rounds else 1 / round(1 / probability)
        self.rates = replace(self.rates, comm_prob=float(probability))

    @property
    def plan(self) -> Plan:
        return Plan(self.variables, self.rates)

    def staleness(self, rounds: int, round_bytes: int, heading: Heading) -> float:
        """This node's part of the next reading's."""
        return 0.0

    def revise(self, reading: Reading, heading: Heading, rounds_left: float) -> Plan:
        """Collective."""
        return self.plan

    def describe(self) -> dict[str, Any]:
        return {}
