"""What ``--compress`` names: ways to turn a vector into the bytes that travel."""

import math
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import require
from ..parallel.compiler import machine_code
from ..plugins.base import Plugin, is_built_in, name_of
from ..plugins.blame import demand
from ..plugins.choices import Choices, built, options_of
from ..plugins.loading import named
from .kernels import packing


class Compressor(Plugin):
    """A message costs its payload's length. ``--compress NAME:VALUE`` sets the first option."""

    biased: ClassVar[bool] = False  # methods that need an unbiased one then refuse it

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        """``v`` is a flat copy in float64."""
        raise NotImplementedError

    def decode(self, payload: bytes, size: int) -> ArrayLike:
        """Every node that gets a payload must make the same ``size`` numbers of it."""
        raise NotImplementedError

    def _check(self) -> None:
        for name in ("encode", "decode"):
            written = getattr(type(self), name) is not getattr(Compressor, name)
            demand(written, self._place, f"{name_of(type(self))} has no {name}. Write one.")


class Uncompressed(Compressor):
    name = "none"

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        return v.tobytes()

    def decode(self, payload: bytes, size: int) -> Array:
        return np.frombuffer(payload, np.float32 if len(payload) == 4 * size else float)


class Float32(Uncompressed):
    name = "float32"

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        return v.astype(np.float32).tobytes()


class Quantize(Compressor):
    """Rounds at random, in the format of ``packing``."""

    name = "quantize"
    bits: int = 0

    def _check(self) -> None:
        require(2 <= self.bits <= 16, "--compress quantize needs 2 to 16 bits, as in quantize:4.")

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        message = np.zeros(packing.packed_bytes(len(v), self.bits), np.uint8)
        key = int(random.integers(2**63))
        _kernels()[0](v, np.zeros((1, len(v))), self.bits, key, np.zeros(1, int), message)
        return message.tobytes()

    def decode(self, payload: bytes, size: int) -> Array:
        v = np.empty(size)
        _kernels()[1](np.frombuffer(payload, np.uint8).copy(), self.bits, np.zeros(size), v, 0.0)
        return v


@cache
def _kernels() -> tuple[Any, Any]:
    v, message = np.zeros(1), np.zeros(1, np.uint8)
    pack = machine_code(packing.pack, v, v[None], 2, 0, np.zeros(1, int), message)
    return pack, machine_code(packing.absorb, message, 2, v, v, 0.0)


class TopK(Compressor):
    """The largest entries in float64, then their places: as indices, or as a mask if shorter."""

    name, biased = "top-k", True
    fraction: float = 0.0

    def _check(self) -> None:
        wanted = f"--compress {self.name} needs a fraction above 0 and at most 1"
        require(0 < self.fraction <= 1, f"{wanted}, as in {self.name}:0.1.")

    def _count(self, size: int) -> int:
        return max(1, math.ceil(round(self.fraction * size, 9)))

    def _index_type(self, size: int) -> Any:
        kind = np.min_scalar_type(size - 1)
        return kind if self._count(size) * kind.itemsize <= -(-size // 8) else None

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        mask, count = np.zeros(len(v), bool), self._count(len(v))
        mask[np.argpartition(np.abs(v), -count)[-count:]] = True
        kind = self._index_type(len(v))
        places = np.packbits(mask) if kind is None else np.flatnonzero(mask).astype(kind)
        return v[mask].tobytes() + places.tobytes()

    def decode(self, payload: bytes, size: int) -> Array:
        v, count, kind = np.zeros(size), self._count(size), self._index_type(size)
        places = np.frombuffer(payload, np.uint8 if kind is None else kind, offset=8 * count)
        if kind is None:
            places = np.unpackbits(places, count=size).view(bool)
        v[places] = np.frombuffer(payload, float, count)
        return v


class RandK(TopK):
    """Random entries in float64, not scaled up, then the 32-bit seed of their places."""

    name = "rand-k"

    def _places(self, seed: bytes, size: int) -> Array:
        return np.random.default_rng(list(seed)).choice(size, self._count(size), replace=False)

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        seed = random.bytes(4)
        return v[self._places(seed, len(v))].tobytes() + seed

    def decode(self, payload: bytes, size: int) -> Array:
        v = np.zeros(size)
        v[self._places(payload[-4:], size)] = np.frombuffer(payload[:-4])
        return v


class Sign(Compressor):
    """The mean size of the entries in float64, then a bit for each that is negative."""

    name, biased = "sign", True

    def encode(self, v: Array, random: np.random.Generator) -> bytes:
        return np.abs(v).mean().tobytes() + np.packbits(v < 0).tobytes()

    def decode(self, payload: bytes, size: int) -> Array:
        negative = np.unpackbits(np.frombuffer(payload, np.uint8, offset=8), count=size)
        return np.frombuffer(payload, float, 1) * (1.0 - 2.0 * negative)


def compressor_named(compress: str) -> type[Compressor]:
    return named(Compressor, "--compress", str(compress).partition(":")[0])


def compressor_for(compress: str, choices: Choices = ()) -> Compressor:
    kind, (name, colon, value) = compressor_named(compress), str(compress).partition(":")
    first = [*options_of(kind)][: len(colon)]
    require(first or not colon, f"--compress {name} takes no value. Leave out :{value}.")
    return built(kind, (*(() if is_built_in(kind) else choices), *((n, value) for n in first)))


def is_packed(compress: str) -> bool:
    """Whether the compiled channels can do it."""
    return compressor_named(compress) in (Float32, Quantize)
