"""How far a round's move changes the correction, which is kept in the gradient's units.

A gradient g moves SGD by lr · g/(1 − momentum), and Adam by lr · g/(√v̂ + ε). The gain undoes that.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adam, AdamW, Optimizer

CORRECTABLE = (SGD, Adam, AdamW)
FADES_BELOW = 0.1  # of the highest rate so far


def gain(settings: dict[str, Any], highest_rate: float, comm_prob: float) -> float:
    """For one parameter group; for Adam, before its scale. For plain SGD it is p/lr."""
    rate = float(settings["lr"])
    # The nodes' disagreement outlasts the steps that made it, so 1/lr would explode near zero.
    per_rate = rate and rate / max(rate, FADES_BELOW * highest_rate) ** 2
    if momentum := settings.get("momentum", 0):
        per_rate *= (1 - momentum) / (1 - settings["dampening"] or 1)
    # Momentum delays a correction by that many steps, and ignoring them would make it oscillate.
    beta = float(settings["betas"][0] if "betas" in settings else momentum)
    steps = 1 / comm_prob + beta / max(1 - beta, 1e-9)
    return (-per_rate if settings.get("maximize") else per_rate) / steps


def is_adaptive(optimizer: Optimizer) -> bool:
    return isinstance(optimizer, Adam | AdamW)


def mean_square(optimizer: Optimizer, settings: dict[str, Any], parameter: Tensor) -> Tensor:
    """Adam's v̂."""
    if not (state := optimizer.state.get(parameter)):
        return torch.zeros_like(parameter)
    bias = 1 - float(settings["betas"][1]) ** float(state["step"])
    return state.get("max_exp_avg_sq", state["exp_avg_sq"]) / bias
