"""A linear problem's gradient and explicit steps, on the compiled path."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..options import MethodOptions
from ..parallel.compiler import machine_code
from ..parallel.kernels.streams import stream_key
from .kernels.descent import descend, evaluate
from .kernels.records import (
    BLOCK_ROWS,
    DIAGONAL,
    LOOKED_AHEAD,
    ROW_GRADIENTS,
    Map,
    Rows,
    Sampling,
    Terms,
    Work,
)
from .linear import LinearProblem
from .steps import LocalSteps
from .variables import Variables

# The anchor moves this often per pass that the batches make over a shard. Each move gains about
# a constant factor, and the batch steps in between need only keep up.
ANCHORS_PER_PASS = 2
ALL_ROWS = Sampling(0, 0.0, 0.0, 0, 0, 0)


def sampling_for(problem: LinearProblem, options: MethodOptions, rank: int, seed: int) -> Sampling:
    batch = int(options.batch_size or 0)
    batch = batch if batch < problem.rows else 0  # a shard no larger is used whole
    anchor_prob = (
        ANCHORS_PER_PASS * batch / problem.rows if batch and options.variance_reduction else 0.0
    )
    return Sampling(
        batch,
        min(anchor_prob, 0.5),
        math.sqrt(options.noise_variance),
        batch_key=stream_key(seed, rank, 0),
        noise_key=stream_key(seed, rank, 1),
        # Shared, so that nodes make their full passes at the same time rather than wait in turn.
        anchor_key=stream_key(seed, 0, 2),
    )


def _kernel_arguments(
    problem: LinearProblem, variables: Variables, sampling: Sampling
) -> tuple[Rows, Terms, Map, Sampling, Work]:
    size = len(problem.start)
    reduces = sampling.anchor_prob > 0
    rows = problem.kernel_rows(full_passes=reduces or sampling.batch == 0)
    at_a_time = BLOCK_ROWS
    if sparse.issparse(problem.data):
        at_a_time = 4096  # one output's coefficients stay in cache for that many rows
    elif problem.features > 1000:
        at_a_time = 16  # the rows stay in cache between scores and gradient
    work = Work(
        point=np.zeros(size),
        gradient=np.zeros(size),
        scores=np.zeros((problem.outputs + 2, at_a_time)),
        picks=np.zeros(at_a_time, np.uint32),
        weights=np.ones(at_a_time),
        anchor_gradient=np.zeros(size * reduces),
        anchor_slopes=np.zeros((problem.outputs, problem.rows if reduces else 0)),
        counts=np.zeros(4, np.int64),
    )
    return rows, problem.terms, variables.for_kernel(), sampling, work


class CompiledObjective:
    """Called at u, returns the value of the node's smooth part and leaves its ``gradient``."""

    def __init__(self, problem: LinearProblem, variables: Variables) -> None:
        bound = _kernel_arguments(problem, variables, ALL_ROWS)
        self.gradient, self._counts = bound[-1].gradient, bound[-1].counts
        self._evaluate = partial(machine_code(evaluate, *bound, self.gradient), *bound)

    def __call__(self, u: Array) -> float:
        return self._evaluate(u)

    @property
    def row_gradients(self) -> int:
        return int(self._counts[ROW_GRADIENTS])


class CompiledSteps(LocalSteps):
    """The paper's explicit steps."""

    def __init__(
        self, problem: LinearProblem, variables: Variables, sampling: Sampling, step_size: float
    ) -> None:
        self._problem, self._variables, self._step_size = problem, variables, float(step_size)
        self._fixed = _kernel_arguments(problem, variables, sampling)
        self._work = self._fixed[-1]
        self.gradient, self._scratch = self._work.gradient, np.zeros_like(problem.start)
        rows, terms, *rest = self._fixed
        smooth: list[Any] = [
            rows,
            terms._replace(l1=0.0),
            *rest,
            self._scratch,
            self._scratch,
            0.0,
            0,
        ]
        self._descend = machine_code(descend, *smooth)
        self._smooth = partial(self._descend, *smooth)  # no step and no prox: only the gradient

    def bind(self, u: Array, correction: Array) -> Callable[[int], None]:
        self._u = u
        return partial(self._descend, *self._fixed, u, correction, self._step_size)

    def look_ahead(self, u: Array | None = None) -> Array:
        self.bind(self._u if u is None else u, self._scratch)(0)
        return self.gradient

    def gradient_at(self, u: Array) -> Array:
        self._scratch[:] = u
        self._smooth()
        self._work.counts[LOOKED_AHEAD] = 0
        return self.gradient.copy()

    def prox(self, u: Array, step: float) -> Array:
        settled = u.astype(float)
        if self._problem.l1:
            threshold = step * self._problem.l1 * self._problem.unit
            if self._variables.kind == DIAGONAL:
                threshold *= self._variables.scale[: len(threshold)]
            w = self._problem.coefficients(settled)
            w -= np.clip(w, -threshold, threshold)
        return settled

    def split_off_penalty(self) -> tuple[LocalSteps, LocalSteps]:
        own = copy.copy(self._problem)
        own.l2 /= 2
        shared = own.on_rows(slice(0))
        shared.nonconvex = 0.0
        return (
            CompiledSteps(own, self._variables, self._fixed[3], self._step_size),
            CompiledSteps(shared, self._variables, ALL_ROWS, self._step_size),
        )

    def point(self, u: Array) -> Array:
        is_due = self._problem.l1 and not self._work.counts[LOOKED_AHEAD]
        return self._variables.to_point(self.prox(u, self._step_size) if is_due else u)

    @property
    def row_gradients(self) -> int:
        return int(self._work.counts[ROW_GRADIENTS])

    def state(self) -> dict[str, Array]:
        names = ("gradient", "anchor_gradient", "anchor_slopes", "counts")
        return {name: getattr(self._work, name) for name in names}
