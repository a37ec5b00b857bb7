"""A linear problem's local steps, on the compiled path."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..options import MethodOptions
from ..parallel.compiler import machine_code
from ..parallel.kernels.streams import stream_key
from .kernels.descent import descend
from .kernels.records import BLOCK_ROWS, DIAGONAL, LOOKED_AHEAD, ROW_GRADIENTS, Sampling, Work
from .linear import LinearProblem
from .steps import LocalSteps
from .variables import Variables

# The anchor moves this often per pass that the batches make over a shard. Each move gains about
# a constant factor, and the batch steps in between need only keep up.
ANCHORS_PER_PASS = 2


def batch_rows(problem: LinearProblem, options: MethodOptions) -> int:
    """Rows drawn per step, or 0 where the batch would be the whole shard."""
    return (
        int(options.batch_size) if options.batch_size and options.batch_size < problem.rows else 0
    )


def sampling_for(problem: LinearProblem, options: MethodOptions, rank: int, seed: int) -> Sampling:
    batch = batch_rows(problem, options)
    anchor_prob = ANCHORS_PER_PASS * batch / problem.rows if options.variance_reduction else 0.0
    return Sampling(
        batch,
        min(anchor_prob, 0.5),
        math.sqrt(options.noise_variance),
        batch_key=stream_key(seed, rank, 0),
        noise_key=stream_key(seed, rank, 1),
        # Shared, so that nodes make their full passes at the same time rather than wait in turn.
        anchor_key=stream_key(seed, 0, 2),
    )


class CompiledSteps(LocalSteps):
    def __init__(
        self, problem: LinearProblem, variables: Variables, sampling: Sampling, step_size: float
    ) -> None:
        self._problem, self._variables, self._step_size = problem, variables, float(step_size)
        size = len(problem.start)
        reduces = sampling.anchor_prob > 0
        rows = problem.kernel_rows(full_passes=reduces or sampling.batch == 0)
        at_a_time = BLOCK_ROWS
        if sparse.issparse(problem.data):
            at_a_time = 4096  # one output's coefficients stay in cache for that many rows
        elif problem.features > 1000:
            at_a_time = 16  # the rows stay in cache between scores and gradient
        self._work = Work(
            point=np.zeros(size),
            gradient=np.zeros(size),
            scores=np.zeros((problem.outputs + 2, at_a_time)),
            picks=np.zeros(at_a_time, np.uint32),
            anchor_gradient=np.zeros(size * reduces),
            anchor_slopes=np.zeros((problem.outputs, problem.rows if reduces else 0)),
            counts=np.zeros(4, np.int64),
        )
        self.gradient = self._work.gradient
        self._fixed = (rows, problem.terms, variables.for_kernel(), sampling, self._work)

    def bind(self, u: Array, correction: Array) -> Callable[[int], None]:
        bound = (*self._fixed, u, correction, self._step_size)
        self._take = partial(machine_code(descend, *bound, 1), *bound)
        return self._take

    def look_ahead(self) -> Array:
        self._take(0)
        return self.gradient

    def settle(self, u: Array) -> Array:
        if not self._problem.l1 or self._work.counts[LOOKED_AHEAD]:
            return u
        threshold = self._step_size * self._problem.l1 * self._problem.unit
        if self._variables.kind == DIAGONAL:
            threshold *= self._variables.scale[: len(threshold)]
        settled = u.copy()
        w = self._problem.coefficients(settled)
        w -= np.clip(w, -threshold, threshold)
        return settled

    @property
    def row_gradients(self) -> int:
        return int(self._work.counts[ROW_GRADIENTS])

    def state(self) -> dict[str, Array]:
        names = ("gradient", "anchor_gradient", "anchor_slopes", "counts")
        return {name: getattr(self._work, name) for name in names}
