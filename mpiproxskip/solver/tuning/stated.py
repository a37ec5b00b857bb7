"""Choosing α and p once, for a function whose constants are stated rather than measured."""

from dataclasses import replace
from typing import Any

from ... import theory
from ...algorithms.peer import Curvature
from ...errors import require
from ...problems.function import FunctionProblem
from ..records import Plan
from .base import FIRST_COMM_PROB, Given, Tuner


class StatedTuner(Tuner):
    def __init__(self, given: Given, problem: FunctionProblem) -> None:
        super().__init__(given)
        self._curvature = Curvature(problem.smoothness, problem.strong_convexity)
        smoothness, convexity = self._curvature
        require(
            given.rates.step_size or smoothness,
            "the problem states no smoothness, from which a step would follow. Give --step-size, "
            "or set self.smoothness in its start.",
        )
        step_size = given.rates.step_size or given.safe_step / (smoothness or 1)
        self.rates = replace(self.rates, step_size=float(step_size * given.step_scale))
        if given.skips and not given.rates.comm_prob:
            best = (
                smoothness
                and convexity
                and theory.best_comm_prob(given.gap, smoothness / convexity)
            )
            self._set_comm_prob(best or FIRST_COMM_PROB)

    @property
    def plan(self) -> Plan:
        return Plan(self.variables, self.rates, curvature=self._curvature)

    def describe(self) -> dict[str, Any]:
        smoothness = self._curvature.smoothness
        return {"precondition": "none"} | ({"smoothness": smoothness} if smoothness else {})
