"""Transformers, Accelerate and Lightning, under either launcher."""

import re
import sys
from pathlib import Path

import pytest

from .launching import ROOT, execute, succeed
from .pytorch import TORCHRUN, needs

pytestmark = [pytest.mark.mpi, pytest.mark.slow, needs("transformers", "accelerate", "lightning")]


@pytest.mark.parametrize("launcher", ["mpiexec", "torchrun"])
def test_they_train_one_model_and_resume(tmp_path, launcher):
    words = [ROOT / "tests" / "torch_scripts" / "trainers.py", tmp_path]
    command, ranks = ([sys.executable], 2) if launcher == "mpiexec" else ([*TORCHRUN, 2], None)
    succeed(execute([*command, *words], ranks, cwd=tmp_path))
    assert len([*tmp_path.glob("done-*")]) == 2


@needs("peft")
def test_the_lora_example_sends_only_adapters(tmp_path):
    if not Path("/usr/share/debian-reference/debian-reference.ja.txt.gz").exists():
        pytest.skip("the Debian Reference is not installed")
    words = [ROOT / "examples" / "lora_languages.py", "--steps", 2, "--held-out", 1]
    out = succeed(execute([sys.executable, *words, "--out", tmp_path], 2)).out
    loss, megabytes = map(float, re.findall(r"loss (\S+) over all.* (\S+) MB", out)[0])
    assert loss < 7 and 0 < megabytes < 10 and (tmp_path / "adapter_model.safetensors").exists()
