"""Accelerated ProxSkip: implicit local steps, the paper's round, and extrapolation."""

import math

import numpy as np

from ...algorithms.proxskip import ProxSkip
from ...arrays import Array
from ...problems.implicit import ImplicitSteps
from ...problems.linear import LinearProblem
from ..records import Plan, Reading
from .base import ROUNDING, SPARE_BYTES
from .extrapolation import INTERVAL, History, best_weights, square, window_for
from .gossip import GossipNode

MEAN_OVER_OWN = 0.25  # the mean is usually that much closer to the optimum than the nodes are
SMALL_MESSAGE = 100  # bytes; the products of a longer history would outweigh the gossip
PAIRS, NARROW_PAIRS = 10, 30  # remembered by the local steps; up to 1,000 parameters they are cheap
BRISK = 0.5  # after one that passed, extrapolations go untested while the residual shrinks so far
TINY = 1e-38  # in float32


class ImplicitNode(GossipNode):
    """The correction is kept in the gradient's units.

    A round's residual is the corrected gradient at z, the disagreement of z, and any change in
    the L1 subgradient. Unlike x⁺ − x, it does not depend on how many steps the coin allowed.
    """

    problem: LinearProblem
    steps: ImplicitSteps
    method: ProxSkip
    kept = (*GossipNode.kept, "_history", "_squares", "_secant", "_scale")
    kept += ("_last_point", "_last_z", "_last_residual", "_is_trusted")
    is_accelerated, _is_trusted = True, False

    def start(self, plan: Plan) -> None:
        seen, variables = plan.restart, plan.variables
        vectors = np.zeros((3, len(self.problem.start)))
        vectors[0] = variables.from_point(seen.x if seen else self.problem.start)
        if seen:
            vectors[2] = variables.pull_back(seen.residual - seen.gradient)
            vectors[::2] = self.group.copy_from_root(vectors[::2].copy())
            vectors[1] = variables.pull_back(seen.gradient - seen.own_gradient)
        self._scale = (seen and seen.objective * plan.stiffness) or 1.0  # keeps squares in float32
        self._set_out(plan, vectors[0], *vectors)
        self._last_point = self.point

    def _set_out(self, plan: Plan, z: Array, x: Array, correction: Array, sigma: Array) -> None:
        """All in u. ``sigma`` is the L1 subgradient."""
        size, spare, layout = len(x), SPARE_BYTES // 3, self.links.network.layout
        pairs = max(3, min(PAIRS if size > 1000 else NARROW_PAIRS, spare // (16 * size)))
        steps = ImplicitSteps(self.problem, plan.variables, pairs, plan.stiffness)
        self._begin(plan, x + sigma / plan.stiffness, correction, steps, None)
        self._round, steps.z[:] = self._recorded_round, z
        self._settle()
        # Slow modes of the graph disagree less between neighbours than they do over all nodes.
        # And a link that is seldom up shows only some of that.
        self._weight = (self.links.gap / (2 * plan.rates.chi)) ** -0.25 / self.links.chance
        # Where little changes in a round, so many count as one for checks and extrapolation.
        self._stride = max(round(math.sqrt(self.links.spectrum.sluggishness) / 2), 1)
        copies, parts = self.method.channel.copies, 3 if self.problem.l1 else 2
        most_copies = layout.largest_degree + 1 if self.gossip.compress != "none" else 0
        window = window_for((3 + parts + most_copies) * size, 2 * spare)
        if self.message_bytes < SMALL_MESSAGE:
            window = INTERVAL
        if self.links.vary:  # each round is then another map, and there is none to extrapolate
            window = 1
        live = [self.method.x, self.method.correction, steps.z, copies]
        self._history = History(lambda: live, parts * size, window)
        self._squares = np.zeros((INTERVAL, 4))  # of each round since the last check
        self._last_residual, self._secant = np.zeros(1), self._position()  # at the last check
        self.observation_cost = max(32 * size * (layout.nodes - 1) / max(self.round_bytes, 1), 1)

    def _settle(self) -> None:
        before = self.steps.row_gradients
        self.steps.set_out()
        self.steps.evaluate()
        self._last_z = self.steps.z.copy()
        self.counts.row_gradients += self.steps.row_gradients - before

    def follow(self, plan: Plan) -> None:
        """New variables take the node on from the same place. Nothing is sent."""
        steps, old, new = self.steps, self.plan.variables, plan.variables
        if plan.stiffness != steps.stiffness:
            steps.set_stiffness(plan.stiffness)
            self._history.forget()
        self.plan, self.peer.rates, self._last_point[:] = plan, plan.rates, self.point
        if new is not old:
            copies, pulls = self.method.channel.copies, (self.method.correction, steps.subgradient)
            z, x, *copied = (new.point_from(old, u) for u in (steps.z, steps.x, *copies))
            self._set_out(plan, z, x, *(new.gradient_from(old, pull) for pull in pulls))
            self.method.channel.copies[:] = np.reshape(copied, copies.shape)

    def _position(self) -> Array:
        return np.array([self.steps.z, self.steps.gradient + self.steps.subgradient])

    def _recorded_round(self) -> None:
        steps, r = self.steps, self.steps.stiffness
        if (self.links.round + 1) % self._stride:
            self._communicate()
            steps.set_out()
            self._last_z[:] = steps.z
            return
        imbalance, pull, subgradient = steps.imbalance(), r * (steps.z - steps.x), steps.subgradient
        subgradient = subgradient.copy() if self.problem.l1 else subgradient
        self._communicate()
        steps.set_out()
        residual = self._history.record().reshape(-1, len(pull))
        residual[0] = imbalance
        np.multiply(self.method.channel.move, r * self._weight, out=residual[1])
        if self.problem.l1:
            residual[2] = steps.subgradient - subgradient
        vectors = imbalance + pull, residual, r * (steps.z - self._last_z), residual[1:]
        self._squares[:-1], self._last_z[:] = self._squares[1:], steps.z
        self._squares[-1] = [np.vdot(vector, vector) for vector in vectors]

    def heading(self) -> tuple[Array, Array]:
        """At z, which minds this node's rows, and not at the mixture, which may run into them."""
        return self.plan.variables.to_point(self.steps.z), self.point - self._last_point

    def rounds_to_check(self, rounds_left: float) -> int:
        return INTERVAL * self._stride

    def measure(self, riders: list[float]) -> Reading:
        if not self.counts.iterations:
            self._scale = self.observe().objective * self.plan.stiffness or 1.0
            return self._reading(np.zeros(1), error=1.0)
        point, position, r = self.point, self._position(), self.steps.stiffness
        (step, change), self._secant[:] = position - self._secant, position
        moved = min(self.problem.relative_size(point, point - self._last_point), 1.0)
        secant = r * (step @ change), r * r * (step @ step)
        totals = self._squares.sum(axis=0)
        # A typical round's share: one for which the coin allowed a single step would dominate.
        totals[0] = totals[1] * np.exp(np.log(self._squares[:, :2] + 1e-300).mean(axis=0) @ [1, -1])
        squares = np.concatenate([totals, secant, self._history.products()])
        own = np.concatenate([riders, [moved], squares / self._scale], dtype=np.float32)
        pooled, sums = np.split(self.group.sum(own).astype(float), [len(riders)])
        means, gram = sums[:7] / self.group.size, square(sums[7:] / self.group.size)
        moved, unsolved, whole, travel, disagreement, climb, length = (means + TINY).tolist()
        residual = math.sqrt(gram[-1, -1])
        shrinks = min(max(residual / (self._last_residual[0] or residual or 1), 0.01), 0.9)
        self._last_residual[0], self._is_trusted = residual, self._is_trusted and shrinks < BRISK
        error = MEAN_OVER_OWN * moved * shrinks / (1 - shrinks)  # the rest of a geometric series
        extrapolates = len(gram) > 1 and self.problem.modulus >= 0  # else it could find a saddle
        return self._reading(
            pooled,
            error=error * (residual > ROUNDING) if np.isfinite(sums).all() else math.nan,
            curvature=r * max(climb, TINY) / length,
            unsolved=unsolved / whole,
            balance=disagreement / travel,
            gram=gram if extrapolates else None,
        )

    def extrapolate(self, gram: Array) -> None:
        """The gradient at the new z says at once whether the residual has really fallen."""
        residual = self._history.combine(best_weights(gram)).reshape(-1, len(self.steps.z))
        self._settle()
        if self._is_trusted:
            return
        over_relaxation = self.plan.rates.gain / self.plan.stiffness
        since_z = over_relaxation / self._weight * residual[1] + residual[2:].sum(axis=0)
        residual[0] = self.steps.imbalance() - since_z
        found = self.group.sum(np.float32(np.vdot(residual, residual) / self._scale))
        self._is_trusted = bool(found / self.group.size < gram[-1, -1])
        if not self._is_trusted:
            self._history.fall_back()
            self._settle()
