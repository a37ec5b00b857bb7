"""Choosing α and p for explicit steps on a linear model, and revising them at checks."""

from dataclasses import replace
from typing import Any

import numpy as np

from ... import theory
from ...algorithms.peer import Curvature
from ...arrays import Array
from ...parallel.group import Group
from ...problems.linear import LinearProblem
from ...problems.smoothness import coupled_smoothness, smoothness
from ..records import Observation, Plan, Reading
from .base import FIRST_COMM_PROB, Given, Heading
from .preconditioner import PreconditioningTuner

LEAST_COMM_PROB = 1e-4
HEADROOM = 3.0  # a refreshed bound lets each row's curvature grow by this factor


class ExplicitTuner(PreconditioningTuner):
    kept = (*PreconditioningTuner.kept, "smoothness", "_phase", "_began_at", "_overshoots")
    smoothness: float
    evenness = 1.0

    def __init__(self, given: Given, group: Group, problem: LinearProblem) -> None:
        self._phase = self._began_at = self._overshoots = 0  # each restart begins a phase
        super().__init__(given if given.stored else given._replace(warm=None), group, problem)
        self._set_step_size()
        if given.stored and given.noisy:  # it may have been lowered on the way
            step_size = min(self.rates.step_size, given.stored.step_size)
            self.rates = replace(self.rates, step_size=step_size)
        self._set_comm_prob(given.rates.comm_prob or self._first_comm_prob())

    @property
    def plan(self) -> Plan:
        safe_step, since = self.given.safe_step / self.smoothness, self.refreshes.round
        convexity = max(self._problem.modulus, 0.0) if self.refreshes.kind == "none" else 0.0
        bounds = Curvature(self.smoothness, convexity)
        return Plan(self.variables, self.rates, since, 1.0, safe_step, self._phase, None, bounds)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"restarts_at_mean": self._phase}

    def _set_step_size(self) -> None:
        problem, curvature, given = self._problem, self.refreshes.curvature, self.given
        if curvature.ndim == 2:
            own = coupled_smoothness(problem, self.variables, curvature)
        else:
            own = smoothness(problem, self.variables, curvature, given.batches)
        with self._group.charging("setup"):
            self.smoothness = float(self._group.max(own)) or 1.0
        step_size = given.rates.step_size or given.safe_step / self.smoothness
        self.rates = replace(self.rates, step_size=float(step_size * given.step_scale))

    def _first_comm_prob(self) -> float:
        if not self.given.skips:
            return 1.0  # their step size falls as 1/K, so local steps save them no rounds
        if self.refreshes.kind != "none" or self._problem.modulus <= 0:
            return FIRST_COMM_PROB
        best = theory.best_comm_prob(self.given.gap, self.smoothness / self._problem.modulus)
        return max(best, LEAST_COMM_PROB if self.given.is_plain else 0.01)

    def revise(self, reading: Reading, heading: Heading, rounds_left: float) -> Plan:
        given, (before, now), start = self.given, reading.observations, None
        if given.is_plain:
            return self.plan
        condition = 1 / (self.rates.step_size * reading.curvature)
        # At the noise floor, which a smaller step lowers; but first the run must settle there.
        settled = now.iteration - self._began_at >= 4 * condition
        if given.may_restart and given.noisy and settled and now.objective >= before.objective:
            start, self.rates = now, replace(self.rates, step_size=self.rates.step_size / 2)
        elif given.may_restart and given.adapts and not self._problem.nonconvex:
            start = self._bound_again(reading, rounds_left)
        if given.skips and not given.rates.comm_prob:
            best = theory.best_comm_prob(given.gap, condition)
            if start and not given.noisy:  # what was met says nothing about the new variables
                best = max(best, FIRST_COMM_PROB)
            self._set_comm_prob(max(best, self.rates.comm_prob / 4, LEAST_COMM_PROB))
        if start:
            self._phase, self._began_at = self._phase + 1, now.iteration
        return self.plan._replace(restart=start)

    def _bound_again(self, reading: Reading, rounds_left: float) -> Observation | None:
        """Returns where to go on from. The bound is only local: if the objective rises, go back."""
        (before, now), loss = reading.observations, self._problem.loss
        is_local = (self.refreshes.count or loss.bound == np.inf) and not loss.is_quadratic
        overshot = bool(is_local and now.objective > before.objective * (1 + 1e-9))
        self._overshoots += overshot
        if not (overshot or self._is_due(reading, rounds_left)):
            return None
        start = before if overshot else now
        self._refresh(self._curvature(start.x), reading.rounds)
        self._set_step_size()
        return start

    def _curvature(self, point: Array) -> Array:
        """A bound that leaves it room to grow, and more after each overshoot."""
        loss, headroom = self._problem.loss, HEADROOM ** min(1 + self._overshoots, 100)
        grown = headroom * (super()._curvature(point) + 1e-25)
        if grown.ndim == 2:  # no product of two chances exceeds 1/4
            return np.minimum(np.sqrt(loss.weights)[:, None] / 2, 2 * grown)
        return np.minimum(loss.bound * loss.weights, grown)
