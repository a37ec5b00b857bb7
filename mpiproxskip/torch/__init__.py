"""Training PyTorch models. Nothing else in the package imports PyTorch."""

from importlib.util import find_spec

if find_spec("torch") is None:
    raise ImportError("mpiproxskip.torch needs PyTorch: pip install 'mpiproxskip[torch]'")

from .optimizer import Decentralized
from .sharding import shard_indices

__all__ = ["Decentralized", "shard_indices"]
