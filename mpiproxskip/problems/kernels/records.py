"""What the kernels are given. Vectors are flat: each output's coefficients, then its intercept."""

from typing import NamedTuple

from ...arrays import Array

BLOCK_ROWS = 128  # fixed, so that loops over a block unroll; the last is padded with zeros
IDENTITY, DIAGONAL, FULL = range(3)
DRAWS, ROW_GRADIENTS, LOOKED_AHEAD, ANCHORED = range(4)  # entries of ``Work.counts``


class Rows(NamedTuple):
    """A shard. Layouts that are not in use are empty."""

    targets: Array  # (rows,)
    weights: Array  # (rows,), or empty if they are all 1
    dense: Array  # (rows, features)
    blocks: Array  # (blocks, features, rows per block): narrow dense data, for full passes
    starts: Array  # CSR; unsigned, which spares the test for negative indices
    columns: Array
    values: Array
    features: int


class Terms(NamedTuple):
    """weight · Σ loss, plus penalties on unit · coefficient."""

    loss: int  # its code
    steepest: float  # the score beyond which Poisson's loss goes on as a parabola
    weight: float
    l2: float
    nonconvex: float
    l1: float
    unit: Array  # (features,)


class Map(NamedTuple):
    """x = Pu. DIAGONAL: x = scale · u, then the intercept falls by shift · x. FULL: P itself."""

    kind: int
    scale: Array  # (width,)
    shift: Array  # (features,)
    matrix: Array  # square: for each output, or for all at once


class Sampling(NamedTuple):
    batch: int  # 0 for all rows
    anchor_prob: float  # above 0 with variance reduction
    noise: float  # standard deviation
    batch_key: int
    noise_key: int
    anchor_key: int


class Work(NamedTuple):
    point: Array  # (outputs · width,): x
    gradient: Array  # (outputs · width,): with respect to u
    scores: Array  # (outputs + 2, rows at a time): scores, then labels, then scratch
    picks: Array  # (rows at a time,)
    weights: Array  # (rows at a time,): of the picked rows
    anchor_gradient: Array  # (outputs · width,)
    anchor_slopes: Array  # (outputs, rows)
    counts: Array
