"""Decentralized training over MPI that sends as little as it can.

The names in ``__all__`` are the public Python interface. Importing starts no MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .algorithms.base import Method
    from .api import minimize
    from .estimators import ProxSkipClassifier, ProxSkipRegressor
    from .network.compressors import Compressor
    from .problems.custom import Problem
    from .scorer import pooled_scorer
    from .solver.result import Result

__version__ = "0.1.0"
__all__ = [
    "Compressor",
    "InputError",
    "Method",
    "Problem",
    "ProxSkipClassifier",
    "ProxSkipRegressor",
    "Result",
    "minimize",
    "pooled_scorer",
]

# Every rank pays for every import, so each name loads its module on first use.
_HOMES = {
    "Method": ".algorithms.base",
    "Compressor": ".network.compressors",
    "Problem": ".problems.custom",
    "minimize": ".api",
    "pooled_scorer": ".scorer",
    "Result": ".solver.result",
    "ProxSkipClassifier": ".estimators",
    "ProxSkipRegressor": ".estimators",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
