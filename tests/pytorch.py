"""Importing this skips a test module where PyTorch is missing."""

import os
import sys
from importlib.util import find_spec

import pytest

IS_REQUIRED = os.environ.get("MPIPROXSKIP_REQUIRE_TORCH")
if not find_spec("torch") and not IS_REQUIRED:
    pytest.skip("PyTorch is not installed: pip install torch", allow_module_level=True)

import torch  # noqa: E402

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
TORCHRUN += ["--local-addr", "127.0.0.1", "--nproc-per-node"]
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")


def needs(*packages):
    is_missing = not (IS_REQUIRED or all(map(find_spec, packages)))
    return pytest.mark.skipif(is_missing, reason=f"pip install {' '.join(packages)}")


__all__ = ["TORCHRUN", "needs", "torch"]
