"""One node's share of a penalised linear model, in NumPy: for monitoring, not for the steps."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import limits
from ..arrays import Array, norm
from ..data.shard import Schema, Shard
from ..errors import require
from ..options import CV, ModelOptions
from ..parallel.group import Group
from ..parallel.memory import Allowance
from . import moments
from .kernels.records import BLOCK_ROWS, Rows, Terms
from .steps import NodeProblem
from .variables import Variables
from .weighting import loss_of, row_weights

BYTES_PER_PARAMETER = 8 * 30  # vectors of the method, its channels and the monitoring
ENTRY_SECONDS = 4e-9  # of a gradient, cautiously
BLOCKED_FEATURES = 64  # wider rows vectorise well as they are


class LinearProblem(NodeProblem):
    """x is (outputs, width), flattened: coefficients in the data's own units, then the intercept.

    Standardizing leaves the data alone. It measures each coefficient in its own ``unit`` in the
    penalties, and makes ``plain_variables`` those of the standardized data. Building one is
    collective; its methods are local. ``data`` and ``loss`` hold the rows that count, and ``shard``
    those that it was built from.
    """

    rows: int

    def __init__(self, group: Group, shard: Shard, options: ModelOptions) -> None:
        self.shard, self.options = shard, options
        self.data = shard.features
        self.rows, self.features = self.data.shape
        classes = 0 if shard.classes is None else len(shard.classes)
        self.outputs = classes if classes > 2 else 1
        self.step_seconds = ENTRY_SECONDS * self.data.size * self.outputs
        self.width = self.features + options.intercept
        room = group.transport.allowance()
        with group.together():
            self._check_size(room)
            self._check_magnitude()
        weights, self.total_weight = row_weights(group, shard, options)
        self.loss, self.weight = loss_of(group, shard, options, weights, self.total_weight)
        self.start = np.zeros(self.outputs * self.width)
        self.intercepts(self.start)[:] = self.loss.first_score
        usual = 0.0 if options.inference else 1 / self.total_weight
        self.l2 = usual if options.l2 is None or options.l2 == CV else float(options.l2)
        self.l1, self.nonconvex = float(options.l1), float(options.nonconvex)
        self.unit = np.ones(self.features)
        self.origin, self.target_origin = np.empty(0), 0.0  # by ``recentred``
        self.plain_variables = Variables()
        if options.standardize:
            self._standardize(group, weights / self.total_weight)

    def _check_size(self, room: Allowance) -> None:
        size = self.outputs * self.features
        made_of = f"{self.features:,} features" + f" times {self.outputs} classes" * (
            self.outputs > 1
        )
        fix = "Number the features consecutively, or use fewer of them or of the classes"
        require(
            size <= limits.PARAMETERS,
            f"the model has {made_of}, past the limit of {limits.PARAMETERS:,} parameters. {fix}.",
        )
        require(
            size * BYTES_PER_PARAMETER <= room.bytes,
            f"the model has {made_of}, for which every rank needs "
            f"{size * BYTES_PER_PARAMETER / 1e9:.3g} GB, and {room}. {fix}.",
        )

    def _check_magnitude(self) -> None:
        entries = self.data.data if sparse.issparse(self.data) else self.data
        arrays = (entries, self.shard.targets)
        largest = max(max(array.max(initial=0), -array.min(initial=0)) for array in arrays)
        require(
            largest <= limits.MAGNITUDE,
            f"the data holds a value of size {largest:.3g}, too large to square and sum. Rescale "
            "it, or check whether it stands for a missing value.",
        )

    def _standardize(self, group: Group, weights: Array) -> None:
        mean = group.sum(weights @ self.data)
        deviation = np.sqrt(group.sum(moments.column_squares(self.data, weights, mean)))
        self.unit = np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)
        if self.options.intercept:
            self.plain_variables = Variables(np.append(1 / self.unit, 1.0), mean)
        else:
            self.plain_variables = Variables(1 / self.unit)

    def on_rows(self, rows: Array | slice) -> "LinearProblem":
        """The same penalties and weight, with only those of the rows."""
        part, data = copy.copy(self), self.data[rows]
        vars(part).pop("_blocks", None)
        part.data, part.rows, part.loss = data, data.shape[0], self.loss.on_rows(rows)
        return part

    @property
    def is_moved(self) -> bool:
        return bool(self.origin.size)

    @property
    def modulus(self) -> float:
        """The least curvature of the penalties in unit · coefficient; may be negative."""
        return self.l2 - self.nonconvex / 2

    @property
    def penalty_bound(self) -> Array:
        """The penalties' largest curvature in each coefficient, (features,)."""
        return (self.l2 + 2 * self.nonconvex) * self.unit**2

    @property
    def l1_limits(self) -> Array:
        """The L1 penalty is Σ limit · |x|."""
        limits = np.zeros_like(self.start)
        self.coefficients(limits)[:] = self.l1 * self.unit
        return limits

    def coefficients(self, x: Array) -> Array:
        """A view, (outputs, features)."""
        return x.reshape(self.outputs, self.width)[:, : self.features]

    def intercepts(self, x: Array) -> Array:
        """A view, (outputs, 1), or (outputs, 0) without an intercept."""
        return x.reshape(self.outputs, self.width)[:, self.features :]

    def scores(self, x: Array) -> Array:
        return self.data @ self.coefficients(x).T + self.intercepts(x).sum(axis=1)

    def weighted_rows(self, slopes: Array) -> Array:
        """weight · Σ slope · row, laid out like x."""
        total = np.empty_like(self.start)
        self.coefficients(total)[:] = (self.data.T @ slopes).T
        self.intercepts(total)[:] = slopes.sum(axis=0)[:, None]
        total *= self.weight
        return total

    def value(self, x: Array) -> float:
        """Of the loss alone."""
        return self.weight * self.loss.evaluate(self.scores(x))[0]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        value, slopes = self.loss.evaluate(self.scores(x))
        gradient = self.weighted_rows(slopes)
        v = self.unit * self.coefficients(x)
        value = self.weight * value + self.l2 / 2 * np.vdot(v, v) + self.l1 * np.abs(v).sum()
        self.coefficients(gradient)[:] += self.l2 * self.unit * v
        if self.nonconvex:
            value += self.nonconvex * (v**2 / (1 + v**2)).sum()
            self.coefficients(gradient)[:] += 2 * self.nonconvex * self.unit * v / (1 + v**2) ** 2
        return float(value), gradient

    def hessian(self, x: Array, scores: Array | None = None) -> Callable[[Array], Array]:
        """Products with the Hessian of the smooth part at x, or as if its rows had those scores."""
        scores = self.scores(x) if scores is None else scores
        second_derivative = self.loss.second_derivative(scores)
        squares = (self.unit * self.coefficients(x)) ** 2
        penalty = self.l2 + self.nonconvex * (2 - 6 * squares) / (1 + squares) ** 3
        penalty *= self.unit**2

        def times(direction: Array) -> Array:
            product = self.weighted_rows(second_derivative(self.scores(direction)))
            self.coefficients(product)[:] += penalty * self.coefficients(direction)
            return product

        return times

    def canonical(self, x: Array) -> Array:
        if self.outputs > 1:  # softmax ignores a shift of all classes, unless it is penalised
            penalised = self.l2 or self.l1 or self.nonconvex
            free = self.intercepts(x) if penalised else x.reshape(self.outputs, self.width)
            free -= free.mean(axis=0)
        return x

    def in_data_units(self, x: Array, is_step: bool = False) -> Array:
        if not self.is_moved:
            return x
        moved = x.copy()
        self.intercepts(moved)[:] -= (self.coefficients(x) @ self.origin)[:, None]
        self.intercepts(moved)[:] += 0.0 if is_step else self.target_origin
        return self.canonical(moved)

    def from_data_units(self, x: Array) -> Array:
        return 2 * x - self.in_data_units(x)

    def relative_size(self, x: Array, step: Array, slack: tuple[float, float] = (0, 0)) -> float:
        """The larger of ‖step‖/‖x − step‖ over the coefficients alone and with the intercept.

        ``slack`` bounds a further, unknown step in the coefficients and in the intercept.
        """
        x, step = self.in_data_units(x), self.in_data_units(step, is_step=True)
        in_coefficients = norm(self.coefficients(step)) + slack[0]
        in_intercept = norm(self.intercepts(step)) + slack[1]
        if self.is_moved:
            in_intercept += norm(self.origin) * slack[0]
        in_all = math.hypot(in_coefficients, in_intercept)
        sizes = (in_coefficients, norm(self.coefficients(x))), (in_all, norm(x))
        return max(
            error and (error / (size - error) if size > error else math.inf)
            for error, size in sizes
        )

    def column_names(self, columns: Iterable[int]) -> list[str]:
        names = (self.shard.schema or Schema(self.features)).feature_names()
        return [str(names[c]) if c < self.features else "the intercept" for c in columns]

    def stationarity(self, x: Array, gradient: Array) -> Array:
        if not self.l1:
            return gradient
        smallest = gradient.copy()
        w, g, limit = self.coefficients(x), self.coefficients(smallest), self.l1 * self.unit
        g += np.where(w == 0, -np.clip(g, -limit, limit), limit * np.sign(w))
        return smallest

    def restriction(self, x: Array, residual: Array) -> Callable[[Array], Array]:
        """The projection onto the directions in which x, with that subgradient, may move."""
        pinned = (self.coefficients(x) == 0) & (self.coefficients(residual) == 0) & (self.l1 > 0)

        def restrict(direction: Array) -> Array:
            free = direction.copy()
            self.coefficients(free)[pinned] = 0
            return self.canonical(free)

        return restrict

    @property
    def terms(self) -> Terms:
        loss = self.loss
        return Terms(
            loss.code, loss.steepest, self.weight, self.l2, self.nonconvex, self.l1, self.unit
        )

    def kernel_rows(self, full_passes: bool) -> Rows:
        data, weights = self.data, self.loss.weights
        labels = self.loss.targets, np.empty(0) if (weights == 1).all() else weights.copy()
        no_rows, no_blocks = np.empty((0, 0)), np.empty((0, 0, 0))
        if sparse.issparse(data):
            starts = data.indptr.astype(np.uint64)
            columns = data.indices.astype(np.int32, copy=False).view(np.uint32)
            return Rows(*labels, no_rows, no_blocks, starts, columns, data.data, self.features)
        blocks = self._blocks if full_passes and self.features <= BLOCKED_FEATURES else no_blocks
        no_entries = np.empty(0, np.uint64), np.empty(0, np.uint32), np.empty(0)
        return Rows(*labels, data, blocks, *no_entries, self.features)

    @cached_property
    def _blocks(self) -> Array:
        count = -(-self.rows // BLOCK_ROWS)
        # Aligned to cache lines, so that no vector load straddles two.
        memory = np.zeros(count * self.features * BLOCK_ROWS + 8)
        skip = -memory.ctypes.data % 64 // 8
        blocks = memory[skip : len(memory) - 8 + skip].reshape(count, self.features, BLOCK_ROWS)
        for index, block in enumerate(blocks):
            rows = self.data[index * BLOCK_ROWS : (index + 1) * BLOCK_ROWS]
            block[:, : len(rows)] = rows.T
        return blocks
