"""Sending vectors through a compressor."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..plugins.base import place_of
from ..plugins.blame import PluginError
from ..plugins.choices import Choices
from .compressors import Uncompressed, compressor_for
from .links import Links


class Coder:
    """One node's compressor, with its random numbers."""

    kept = ("compressor", "_random")

    def __init__(self, links: Links, compress: str, choices: Choices, seed: int) -> None:
        self._links, self._choice = links, (compress, choices)
        self.compressor = compressor_for(compress, choices)
        self._random = np.random.default_rng([seed, links.network.rank, 0xC0DE])

    def encode(self, v: Array) -> bytes:
        is_raw = type(self.compressor) is Uncompressed
        payload = self.compressor.encode(v if is_raw else v.astype(float), self._random)
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise PluginError(
                f"{place_of(type(self.compressor), 'encode')}: encode returned "
                f"{type(payload).__name__}. It must return bytes, as array.tobytes() does."
            )
        return bytes(payload)

    def decode(self, payload: bytes, like: Array) -> Array:
        v = np.asarray(self.compressor.decode(payload, like.size))
        if v.shape != (like.size,) or v.dtype.kind not in "biuf":
            raise PluginError(
                f"{place_of(type(self.compressor), 'decode')}: decode returned {v.dtype} values of "
                f"shape {v.shape}. It must return real numbers of shape ({like.size},)."
            )
        return v.astype(like.dtype).reshape(like.shape)

    def swap(self, payloads: Mapping[int, bytes], like: Array) -> dict[int, Array]:
        """What the payloads of those ranks decode to. Collective among them."""
        letters = self._links.transport.post(payloads, like.size % 2**15)
        return {rank: self.decode(letters[rank].payload, like) for rank in payloads}

    def trial(self, size: int) -> tuple[float, int]:
        """On Gaussian vectors: the share of the squared norm that gets through, and the bytes.

        The share is 0 if any is lost in its error. It is the same on all nodes, and leaves
        the run's compressor alone.
        """
        twin = Coder(self._links, *self._choice, 0)
        random = twin._random = np.random.default_rng(0)
        vectors = random.standard_normal((min(50, 1 + 10_000 // size), size))
        payloads = [twin.encode(v) for v in vectors]
        errors = vectors - [twin.decode(payload, vectors[0]) for payload in payloads]
        shares = 1 - np.square(errors).sum(axis=1) / np.square(vectors).sum(axis=1)
        return float(shares.mean()) if shares.min() >= 0 else 0.0, len(payloads[0])
