"""``quantize:BITS`` in PyTorch's own operations, for any device. It rounds to the nearest level."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

BLOCK = 64  # numbers that share a float32 scale


def encode(v: Tensor, bits: int) -> Tensor:
    """As bytes. With 32 bits, the numbers as float32."""
    if bits == 32:
        return v.float().view(torch.uint8)
    blocks, levels = pad(v, (0, -len(v) % BLOCK)).view(-1, BLOCK), 2 ** (bits - 1) - 1
    scales = (blocks.abs().amax(1, keepdim=True) * (1 + 2.0**-22)).float()
    codes = (blocks / scales).nan_to_num_(0, 0, 0).mul_(levels).add_(levels + 0.5).int().view(-1)
    planes = [_packed(codes & 255, 8)[: len(v)]] * (bits > 8)
    codes, rest = (codes >> 8, bits - 8) if bits > 8 else (codes, bits)
    planes.append(_packed(codes, rest)[: -(-len(v) * rest // 8)])
    return torch.cat([scales.view(-1).view(torch.uint8), *planes])


def decode(message: Tensor, bits: int, like: Tensor) -> Tensor:
    if bits == 32:
        return message.view(torch.float32).to(like.dtype)
    size, levels = len(like), 2 ** (bits - 1) - 1
    count = -(-size // BLOCK)
    scales, body = message[: 4 * count].view(torch.float32), message[4 * count :]
    codes = _unpacked(body[size * (bits > 8) :], bits - 8 * (bits > 8), count * BLOCK).to(
        like.dtype
    )
    if bits > 8:
        codes = 256 * codes + _unpacked(body[:size], 8, count * BLOCK)
    spacings = scales.to(like.dtype)[:, None] / levels
    return codes.view(-1, BLOCK).sub_(levels).mul_(spacings).view(-1)[:size]


def _word(bits: int, device: torch.device) -> tuple[int, Tensor]:
    """The fewest whole bytes that codes fill, and each code's shift in them."""
    width = math.lcm(bits, 8)
    dtype = torch.uint8 if width == 8 else torch.int64
    return width // 8, torch.arange(0, width, bits, dtype=dtype, device=device)


def _packed(codes: Tensor, bits: int) -> Tensor:
    width, shifts = _word(bits, codes.device)
    words = (codes.to(shifts.dtype).view(-1, len(shifts)) << shifts).sum(1, dtype=shifts.dtype)
    return words[:, None].view(torch.uint8)[:, :width].reshape(-1)


def _unpacked(body: Tensor, bits: int, count: int) -> Tensor:
    width, shifts = _word(bits, body.device)
    words = pad(body, (0, count * bits // 8 - len(body))).view(-1, width)
    words = pad(words, (0, 8 - width)).view(torch.int64) if width > 1 else words
    return ((words >> shifts) & (2**bits - 1)).view(-1)
