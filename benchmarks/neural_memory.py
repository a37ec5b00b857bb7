"""What the wrapper adds to the peak memory and to a step, on distilgpt2 and on a ring.

The peak covers wrapping, steps with rounds, and averaged(). It is the worst rank's, above that of
the same steps without the wrapper, in copies of the trained parameters. Needs Linux.
"""

import argparse
import gc
import re
from pathlib import Path
from statistics import median
from time import process_time
from typing import Any

from helpers import common

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from mpiproxskip.parallel.group import Group
from mpiproxskip.torch import Decentralized


def peak() -> int:
    """Since it was last asked for."""
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(kilobytes)


def step(model: Any, optimizer: Any, tokens: int) -> float:
    """Returns the processor time, which ranks that share a core do not disturb."""
    began, text = process_time(), torch.randint(50_000, (tokens // 16, 16))
    optimizer.zero_grad()
    model(text, labels=text).loss.backward()
    optimizer.step()
    return process_time() - began


def measure(group: Group, model: Any, compress: str) -> common.Row:
    trained = [p for p in model.parameters() if p.requires_grad]
    bare, size = torch.optim.SGD(trained, 1e-4), sum(p.nbytes for p in trained)
    quiet = Decentralized(model, bare, 1e-12)
    laps = [step(model, quiet, 128) / step(model, bare, 128) for _ in range(5)]
    quiet.join()
    del quiet
    peak()
    step(model, bare, 16)
    without = peak()
    wrapped = Decentralized(model, bare, 1, compress=compress)
    for _ in range(2):
        step(model, wrapped, 16)
    with wrapped.averaged():
        more = int(group.max(peak() - without))
    sizes = {"trained_mb": size / 1e6, "more_mb": more / 1e6, "copies": more / size}
    return {"compress": compress, **sizes, "step_ratio": median(laps), **wrapped.bytes}


def work(group: Group, arguments: argparse.Namespace) -> None:
    where, model = (
        common.machine(group),
        AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2"),
    )
    rows = [measure(group, model, compress) for compress in ("none", "quantize:4")]
    model = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", r=8, fan_in_fan_out=True))
    rows.append(measure(group, model, "none"))
    if group.is_root:
        common.save(arguments.out / "neural-memory", rows, where)


if __name__ == "__main__":
    common.main(common.options(__doc__, ranks=3), work)
