"""Compressed differences, as they go on the wire.

A quantized message is one float32 scale per block of 64 numbers, then a ``bits``-wide code per
number, least significant bit first. With 32 bits it is the numbers as float32.
"""

import numpy as np

from ...arrays import Array
from ...parallel.compiler import kernel
from ...parallel.kernels.streams import uniform

BLOCK = 64


def bits_of(compress: str) -> int:
    return 32 if compress == "float32" else int(compress.partition(":")[2])


def relative_variance(bits: int) -> float:
    """ω: rounding at random adds at most this multiple of a block's squared norm."""
    return 0.0 if bits == 32 else BLOCK / (2**bits - 2) ** 2


def packed_bytes(size: int, bits: int) -> int:
    return 4 * size if bits == 32 else 4 * -(-size // BLOCK) + -(-size * bits // 8)


@kernel
def pack(x: Array, known: Array, bits: int, key: int, count: Array, message: Array) -> None:
    """Compress ``x − known[0]``. ``count[0]`` is the position in the random stream.

    With a negative ``key`` it rounds to the nearest level instead of at random.
    """
    size = len(x)
    if bits == 32:
        numbers = message.view(np.float32)
        for i in range(size):
            numbers[i] = x[i] - known[0, i]
        return
    blocks = -(-size // BLOCK)
    scales = message[: 4 * blocks].view(np.float32)
    levels = (1 << (bits - 1)) - 1
    byte, buffer, filled = 4 * blocks, 0, 0
    for block in range(blocks):
        start, stop = block * BLOCK, min(size, (block + 1) * BLOCK)
        largest = 0.0
        for i in range(start, stop):
            largest = max(largest, abs(x[i] - known[0, i]))
        scales[block] = largest * (1 + 2.0**-22)  # rounded up, so that no code overflows
        per_level = levels / np.float64(scales[block]) if scales[block] > 0 else 0.0
        for i in range(start, stop):
            # Rounding up with a probability equal to the remainder is unbiased.
            lift = 0.5 if key < 0 else uniform(key, count[0] + i)
            level = (x[i] - known[0, i]) * per_level + levels + lift
            buffer |= (int(min(level, 2 * levels)) if level > 0 else 0) << filled
            filled += bits
            while filled >= 8:
                message[byte] = buffer & 0xFF
                byte, buffer, filled = byte + 1, buffer >> 8, filled - 8
    if filled:
        message[byte] = buffer
    count[0] += size


@kernel
def absorb(message: Array, bits: int, known: Array, estimate: Array, share: float = 0.5) -> None:
    """With q the unpacked message: estimate = known + q, then known += share · q."""
    size = len(known)
    if bits == 32:
        numbers = message.view(np.float32)
        for i in range(size):
            estimate[i] = known[i] + numbers[i]
            known[i] += share * numbers[i]
        return
    blocks = -(-size // BLOCK)
    scales = message[: 4 * blocks].view(np.float32)
    levels = (1 << (bits - 1)) - 1
    byte, buffer, filled = 4 * blocks, 0, 0
    for block in range(blocks):
        spacing = np.float64(scales[block]) / levels
        for i in range(block * BLOCK, min(size, (block + 1) * BLOCK)):
            while filled < bits:
                buffer |= int(message[byte]) << filled
                byte, filled = byte + 1, filled + 8
            difference = ((buffer & ((1 << bits) - 1)) - levels) * spacing
            buffer, filled = buffer >> bits, filled - bits
            estimate[i] = known[i] + difference
            known[i] += share * difference


@kernel
def disagree(
    messages: Array,
    bits: int,
    known: Array,
    estimates: Array,
    weights: Array,
    share: float,
    rate: float,
) -> None:
    """Leave rate · (I − W) times the estimates in ``estimates[2]``.

    Row 0 of ``messages`` and ``known`` is this node's.
    """
    own, theirs, total = estimates[0], estimates[1], estimates[2]
    for i in range(len(total)):
        total[i] = 0.0
    for row in range(len(known)):
        # One call site, so that every node unpacks a message to the same bits.
        absorb(messages[row], bits, known[row], estimates[min(row, 1)], share)
        if row > 0:
            weight = rate * weights[row - 1]
            for i in range(len(total)):
                total[i] += weight * (own[i] - theirs[i])
