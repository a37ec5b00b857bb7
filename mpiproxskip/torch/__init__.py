"""Training PyTorch models. Nothing else in the package imports PyTorch."""

from importlib.util import find_spec
from typing import Any

if find_spec("torch") is None:
    raise ImportError("mpiproxskip.torch needs PyTorch: pip install 'mpiproxskip[torch]'")

from .optimizer import Decentralized
from .sharding import shard_indices

__all__ = ["Decentralized", "shard_indices"]  # and DecentralizedTrainer, which needs more


def __getattr__(name: str) -> Any:
    if name != "DecentralizedTrainer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not (find_spec("transformers") and find_spec("accelerate")):
        raise ImportError(f"{name} needs Transformers: pip install 'mpiproxskip[transformers]'")
    from .trainer import DecentralizedTrainer

    return DecentralizedTrainer
