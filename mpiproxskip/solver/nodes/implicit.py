"""Accelerated ProxSkip: implicit local steps, the paper's round, and extrapolation."""

import math

import numpy as np

from ...algorithms.base import Rates
from ...algorithms.proxskip import ProxSkip
from ...arrays import Array
from ...problems.implicit import ImplicitSteps
from ...problems.linear import LinearProblem
from ...problems.variables import Variables
from ..observation import Pulse
from ..state import State, nest
from .base import SPARE_BYTES
from .extrapolation import INTERVAL, History, best_weights, square, window_for
from .gossip import GossipNode

OVER_RELAXATION = 1.5  # β, in y += βp(z − x)
MEAN_OVER_OWN = 0.25  # the mean is usually that much closer to the optimum than the nodes are
SMALL_MESSAGE = 100  # bytes; the products of a longer history would outweigh the gossip
PAIRS, NARROW_PAIRS = 10, 30  # remembered by the local steps; up to 1,000 parameters they are cheap


class ImplicitNode(GossipNode):
    """The correction is kept in the gradient's units.

    A round's residual is the corrected gradient at z, the disagreement of z, and any change in
    the L1 subgradient. Unlike x⁺ − x, it does not depend on how many steps the coin allowed.
    """

    problem: LinearProblem
    steps: ImplicitSteps
    method: ProxSkip
    is_accelerated = True
    interval = INTERVAL  # rounds between pulses

    @property
    def observation_cost(self) -> float:
        """In rounds."""
        return max(32 * len(self.steps.z) * (self.group.size - 1) / max(self.round_bytes, 1), 1)

    def start(
        self, variables: Variables, rates: Rates, stiffness: float, scale: float, vectors: Array
    ) -> None:
        """``vectors`` are x, the correction and the subgradient, in u. Collective.

        ``scale`` is a typical squared gradient, which keeps the scalars within float32's range.
        """
        x, correction, subgradient = vectors
        size, spare = len(x), SPARE_BYTES // 3
        pairs = max(3, min(PAIRS if size > 1000 else NARROW_PAIRS, spare // (16 * size)))
        steps = ImplicitSteps(self.problem, variables, pairs, stiffness)
        self.begin(x + subgradient / stiffness, correction, steps, rates, None)
        self._round, self._scale = self._recorded_round, scale
        steps.z[:] = x
        self._settle()
        self.set_stiffness(stiffness)
        # Slow modes of the graph disagree less between neighbours than they do over all nodes.
        # And a link that is seldom up shows only some of that.
        self._weight = (self.links.gap / (2 * rates.chi)) ** -0.25 / self.links.chance
        copies, parts = self.method.channel.copies, 3 if self.problem.l1 else 2
        most_copies = self.network.layout.largest_degree + 1 if self._compress != "none" else 0
        window = window_for((3 + parts + most_copies) * size, 2 * spare)
        if self.message_bytes < SMALL_MESSAGE:
            window = INTERVAL
        if self.links.vary:  # each round is then another map, and there is none to extrapolate
            window = 1
        self._history = History(
            [self.method.x, self.method.correction, steps.z, copies], parts * size, window
        )
        self._squares = np.zeros((INTERVAL, 4))  # of each round since the last pulse
        self.last_point, self.movement = self.point, np.zeros(size)
        self._last_residual = np.zeros(1)
        self._secant = self._position()  # at the last pulse

    def _settle(self) -> None:
        before = self.steps.row_gradients
        self.steps.set_out()
        self.steps.evaluate()
        self._last_z = self.steps.z.copy()
        self.counts.row_gradients += self.steps.row_gradients - before

    def set_stiffness(self, stiffness: float) -> None:
        if stiffness != self.steps.stiffness:
            self.steps.set_stiffness(stiffness)
            self._history.forget()
        self.rates.gain = OVER_RELAXATION * stiffness

    def change_variables(self, old: Variables, new: Variables) -> None:
        """Go on from the same place in other variables. Nothing is sent."""
        steps, copies, last_point = self.steps, self.method.channel.copies, self.last_point
        x, z, *copied = (new.point_from(old, u) for u in (steps.x, steps.z, *copies))
        pulls = (new.gradient_from(old, g) for g in (self.method.correction, steps.subgradient))
        self.start(new, self.rates, steps.stiffness, self._scale, np.array([x, *pulls]))
        self.steps.z[:], self.last_point = z, last_point
        self.method.channel.copies[:] = np.reshape(copied, copies.shape)
        self._settle()
        self._secant[:] = self._position()

    def _position(self) -> Array:
        return np.array([self.steps.z, self.steps.gradient + self.steps.subgradient])

    def _recorded_round(self) -> None:
        steps, r = self.steps, self.steps.stiffness
        imbalance, pull, subgradient = steps.imbalance(), r * (steps.z - steps.x), steps.subgradient
        subgradient = subgradient.copy() if self.problem.l1 else subgradient
        self.method.communicate()
        steps.set_out()
        residual = self._history.record().reshape(-1, len(pull))
        residual[0] = imbalance
        np.multiply(self.method.channel.move, r * self._weight, out=residual[1])
        if self.problem.l1:
            residual[2] = steps.subgradient - subgradient
        self._squares[:-1] = self._squares[1:]
        unsolved, travel, disagreement = (
            imbalance + pull,
            r * (steps.z - self._last_z),
            residual[1:],
        )
        self._last_z[:] = steps.z
        self._squares[-1] = [
            np.vdot(vector, vector) for vector in (unsolved, imbalance, travel, disagreement)
        ]

    def pulse(self) -> Pulse:
        """Extrapolate, and take stock. Collective, and due every INTERVAL rounds."""
        group, history, point, r = self.group, self._history, self.point, self.steps.stiffness
        unsolved, imbalance, travel, disagreement = self._squares.T
        position = self._position()
        step, change = position - self._secant
        self._secant[:] = position
        sums = [travel.sum(), disagreement.sum(), r * (step @ change), r * r * (step @ step)]
        squares = np.concatenate([sums, unsolved, imbalance + disagreement, history.products()])
        moved = min(self.problem.relative_size(point, point - self.last_point), 1.0)
        totals = group.sum_on_root(np.append(moved, squares / self._scale).astype(np.float32))
        findings = np.zeros(5 + len(history), np.float32)
        if group.is_root:
            findings[:] = self._digest(totals.astype(float) / group.size)
        pulse = Pulse(*group.copy_from_root(findings)[:5].tolist())
        if len(history) > 1 and self.problem.modulus >= 0:  # else it could find a saddle
            self._extrapolate(findings[5:].astype(float), pulse.residual**2)
        point = self.point
        self.movement[:], self.last_point[:] = point - self.last_point, point
        return pulse

    def _digest(self, means: Array) -> list[float]:
        """A ``Pulse``'s fields, and then the weights."""
        (moved, travel, disagreement, climb, length), unsolved, squares, products = np.split(
            means, np.cumsum([5, INTERVAL, INTERVAL])
        )
        residual, tiny = math.sqrt(squares[-1]), 1e-38
        shrinks = min(max(residual / (self._last_residual[0] or residual or 1), 0.1), 0.9)
        self._last_residual[0] = residual
        # What is left of a geometric series.
        error = MEAN_OVER_OWN * moved * shrinks / (1 - shrinks)
        error = error if np.isfinite(means).all() else math.nan
        share = np.exp(np.log((unsolved + tiny) / (squares + tiny)).mean())
        balance = (disagreement + tiny) / (travel + tiny)
        curvature = self.steps.stiffness * (max(climb, 0) + tiny) / (length + tiny)
        weights = best_weights(square(products))
        return [error, residual, share, min(balance, 1e30), curvature, *weights]

    def _extrapolate(self, weights: Array, to_beat: float) -> None:
        """The gradient at the new z says at once whether the residual has really fallen."""
        residual = self._history.combine(weights).reshape(-1, len(self.steps.z))
        self._settle()
        since_z = OVER_RELAXATION / self._weight * residual[1] + residual[2:].sum(axis=0)
        residual[0] = self.steps.imbalance() - since_z
        found = self.group.sum(np.float32(np.vdot(residual, residual) / self._scale))
        if not found / self.group.size < to_beat:
            self._history.fall_back()
            self._settle()

    def rebalance(self) -> None:
        """Remove what rounding has left in the corrections' sum. Collective."""
        self.method.correction -= self.group.sum(self.method.correction) / self.group.size
        self._history.forget()

    def arrays(self) -> State:
        names = ("_squares", "last_point", "movement", "_last_residual", "_secant", "_last_z")
        own = {name.lstrip("_"): getattr(self, name) for name in names}
        return super().arrays() | own | nest(history=self._history.state())
