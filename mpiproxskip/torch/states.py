"""What the wrapper adds to an optimizer's ``state_dict``, and loading that of any release."""

import warnings
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..errors import require
from .agreeing import copy_from_root
from .lockstep import LOAD
from .moments import Moments
from .node import Node, Rates, members_of
from .offsets import Offsets
from .tensors import Buffers, assign

FORMAT_VERSION = 2
KEY = "decentralized"
State = dict[str, Any]
_BEFORE_THERE_WERE = {"outer_momentum": 0.0, "outer_lr": 1.0}


def saved(optimizer: Optimizer, buffers: Buffers, node: Node | None, settings: State) -> State:
    every = [p for p, _ in members_of(optimizer)]
    alone = [[p for p in every if p.requires_grad or p in optimizer.state]]
    blocks = [block.parameters for block in node.blocks] if node else alone
    places = {id(p): place for place, p in enumerate(every)}
    state = {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "blocks": [[places[id(p)] for p in block] for block in blocks],
        "tensors": _cloned([p for block in blocks for p in block] + buffers.floating()),
        "counters": _cloned(buffers.counters()),
    }
    if node:
        state |= {"counts": [node.steps, node.rounds, node.next_round], "bytes": dict(node.bytes)}
        state |= {"rates": asdict(node.rates), "moments": asdict(node.moments)}
        state["kept"] = [{n: t.clone() for n, t in block.kept.items()} for block in node.blocks]
        state["offsets"] = {at: t.clone() for at, t in node.offsets.by_place().items()}
        state["must_restart"] = node.must_restart
    return state


def _cloned(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


def load(
    whole: State, optimizer: Optimizer, buffers: Buffers, node: Node | None, settings: State
) -> None:
    """Collective."""
    state, plain = whole.get(KEY), {name: v for name, v in whole.items() if name != KEY}
    if node is None:
        targets = _targets(state, optimizer, buffers) if state else []
        optimizer.load_state_dict(plain)
        assign(targets, _weights(state))
        return
    node.meet(LOAD)
    with node.group.together():
        targets = _targets(state, optimizer, buffers) if state else []
        is_own = state is not None and _is_own(state, settings)
    is_foreign, has_weights = node.group.max([int(not is_own), int(bool(state))])
    rounds = None if is_foreign else whole[KEY]["counts"][1]
    node.group.check_same(
        {"the number of rounds in the state": rounds, "having weights in the state": bool(state)}
    )
    optimizer.load_state_dict(plain)
    assign(targets, _weights(state))
    if not is_foreign:
        return _restore(node, whole[KEY])
    if has_weights:
        with node.billing("setup") as group:
            copy_from_root(group, targets)
        if node.group.is_root:
            warnings.warn(
                "these are not the ranks' own states, so all go on from the weights in rank 0's, "
                "with new corrections.",
                stacklevel=4,
            )
    node.must_restart = True
    for offset in node.offsets.by_place().values():
        offset.zero_()
    for block in node.blocks:
        block.kept["correction"].zero_()


def _weights(state: State | None) -> list[Tensor]:
    return state["tensors"] + state.get("counters", []) if state else []


def _targets(state: State, optimizer: Optimizer, buffers: Buffers) -> list[Tensor]:
    require(
        state["format_version"] <= FORMAT_VERSION,
        "this state was saved by a later release. Upgrade mpiproxskip.",
    )
    every = members_of(optimizer)
    targets = [every[at][0] for block in state["blocks"] for at in block if at < len(every)]
    targets += buffers.floating() + buffers.counters() * ("counters" in state)
    require(
        [t.shape for t in targets] == [t.shape for t in _weights(state)],
        "this state is of another model. Build the model and its optimizer as in the run that "
        "saved it.",
    )
    return targets


def _is_own(state: State, settings: State) -> bool:
    then = _BEFORE_THERE_WERE | state["settings"]
    if (then["rank"], then["ranks"]) != (settings["rank"], settings["ranks"]):
        return False
    for name, now in settings.items():
        require(
            then[name] == now,
            f"this state was saved with {name} {then[name]!r}, and is loaded with {now!r}. Keep "
            f"the settings, or drop the state's {KEY!r} entry to go on without it.",
        )
    return True


def _restore(node: Node, state: State) -> None:
    every = members_of(node.optimizer)
    node.blocks.clear()
    for places in state["blocks"] or [[]]:
        node.add_block([every[place] for place in places])
    state = _from_format_1(node, state) if state["format_version"] == 1 else state
    node.steps, node.rounds, node.next_round = state["counts"]
    node.bytes, node.must_restart = dict(state["bytes"]), state["must_restart"]
    node.rates, node.moments = Rates(**state["rates"]), Moments(**state["moments"])
    for block, kept in zip(node.blocks, state["kept"], strict=True):
        for name, tensor in kept.items():
            block.kept[name][:] = tensor
    node.offsets = Offsets(node.optimizer)
    node.offsets.cover((place, every[place]) for place in state["offsets"])
    for place, offset in node.offsets.by_place().items():
        offset.copy_(state["offsets"][place])


def _from_format_1(node: Node, state: State) -> State:
    """Its correction was added to the gradients. Under Adam, that is now an offset."""
    optimizer, members = node.optimizer, members_of(node.optimizer)
    corrections, kept, offsets = iter(state["corrections"]), [], {}
    for number, places in enumerate(state["blocks"]):
        pulls = []
        for place, h in zip(places, corrections, strict=False):
            parameter, group = members[place]
            own, settings = optimizer.state.get(parameter, {}), optimizer.param_groups[group]
            if "betas" in settings:
                offsets[place], h = h, torch.zeros_like(h)
            pulls.append(_in_steps(h.to(parameter.device), own, settings).reshape(-1))
        known = state["gossip"].get(f"{number + bool(node.buffers.floating())}.known")
        kept.append({"correction": torch.cat(pulls)} | ({} if known is None else {"copies": known}))
    rates = {"highest": state["rates"][1:], "last": state["rates"][1:]}
    new = {"kept": kept, "offsets": offsets, "rates": rates, "moments": {}, "must_restart": False}
    return state | new


def _in_steps(h: Tensor, own: State, settings: State) -> Tensor:
    """It also makes SGD's momentum that of the bare gradients."""
    h = -h if settings.get("maximize") else h
    if momentum := settings.get("momentum"):
        h = h * (1 - settings.get("dampening", 0)) / (1 - momentum)
    if own.get("momentum_buffer") is not None:
        own["momentum_buffer"] = own["momentum_buffer"] - h.to(own["momentum_buffer"])
    return h
