"""Products of some rows with one output's coefficients (scores) or slopes (gradient)."""

from ...arrays import Array
from ...parallel.compiler import summing_kernel
from .records import BLOCK_ROWS, Rows


@summing_kernel
def block_scores(block: Array, w: Array, bias: float, scores: Array) -> None:
    for r in range(BLOCK_ROWS):
        scores[r] = bias
    features = len(block)
    # Four features at a time share each load and store of a score.
    for group in range(features // 4):
        j = 4 * group
        a0, a1, a2, a3 = block[j], block[j + 1], block[j + 2], block[j + 3]
        w0, w1, w2, w3 = w[j], w[j + 1], w[j + 2], w[j + 3]
        for r in range(BLOCK_ROWS):
            scores[r] += w0 * a0[r] + w1 * a1[r] + w2 * a2[r] + w3 * a3[r]
    for j in range(features - features % 4, features):
        a0, w0 = block[j], w[j]
        for r in range(BLOCK_ROWS):
            scores[r] += w0 * a0[r]


@summing_kernel
def add_block(block: Array, slopes: Array, gradient: Array) -> None:
    features = len(block)
    for group in range(features // 4):
        j = 4 * group
        a0, a1, a2, a3 = block[j], block[j + 1], block[j + 2], block[j + 3]
        s0 = s1 = s2 = s3 = 0.0
        for r in range(BLOCK_ROWS):
            s0 += slopes[r] * a0[r]
            s1 += slopes[r] * a1[r]
            s2 += slopes[r] * a2[r]
            s3 += slopes[r] * a3[r]
        gradient[j] += s0
        gradient[j + 1] += s1
        gradient[j + 2] += s2
        gradient[j + 3] += s3
    for j in range(features - features % 4, features):
        gradient[j] += dot(block[j], slopes, BLOCK_ROWS)


@summing_kernel
def row_scores(rows: Rows, picks: Array, count: int, w: Array, bias: float, scores: Array) -> None:
    if len(rows.starts):
        for r in range(count):
            score = bias
            for entry in range(rows.starts[picks[r]], rows.starts[picks[r] + 1]):
                score += rows.values[entry] * w[rows.columns[entry]]
            scores[r] = score
    else:
        for r in range(count):
            scores[r] = bias + dot(rows.dense[picks[r]], w, rows.features)


@summing_kernel
def add_rows(rows: Rows, picks: Array, count: int, slopes: Array, gradient: Array) -> None:
    if len(rows.starts):
        for r in range(count):
            slope = slopes[r]
            for entry in range(rows.starts[picks[r]], rows.starts[picks[r] + 1]):
                gradient[rows.columns[entry]] += slope * rows.values[entry]
        return
    for group in range(count // 4):
        r = 4 * group
        a0, a1 = rows.dense[picks[r]], rows.dense[picks[r + 1]]
        a2, a3 = rows.dense[picks[r + 2]], rows.dense[picks[r + 3]]
        s0, s1, s2, s3 = slopes[r], slopes[r + 1], slopes[r + 2], slopes[r + 3]
        for j in range(rows.features):
            gradient[j] += s0 * a0[j] + s1 * a1[j] + s2 * a2[j] + s3 * a3[j]
    for r in range(count - count % 4, count):
        a0, s0 = rows.dense[picks[r]], slopes[r]
        for j in range(rows.features):
            gradient[j] += s0 * a0[j]


@summing_kernel
def dot(first: Array, second: Array, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += first[i] * second[i]
    return result


@summing_kernel
def total(values: Array, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += values[i]
    return result
