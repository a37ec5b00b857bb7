"""A run's state as named arrays, which is what a checkpoint holds.

A dataclass keeps all its fields, and anything else lists its attributes in ``kept`` or hands out
its arrays from ``state()``. Their names, less any leading underscore, are the checkpoint's. A
plug-in keeps whatever it holds.
"""

import json
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..plugins.base import Plugin, is_built_in
from ..plugins.keeping import packed, unpack

State = dict[str, Array]
T = TypeVar("T")
_PLAIN = (np.ndarray, np.generic, int, float, str, list)


def nest(**parts: State) -> State:
    return {f"{prefix}.{name}": v for prefix, part in parts.items() for name, v in part.items()}


def part(state: State, prefix: str) -> State:
    start = prefix + "."
    return {name.removeprefix(start): v for name, v in state.items() if name.startswith(start)}


def _contents(thing: Any) -> dict[str, Any]:
    if hasattr(thing, "state"):
        return thing.state()
    names = [field.name for field in fields(thing)] if is_dataclass(thing) else thing.kept
    return {name: getattr(thing, name) for name in names}


def _is_free_form(thing: Any) -> bool:
    return isinstance(thing, Plugin) and not (is_built_in(type(thing)) and hasattr(thing, "kept"))


def state_of(thing: Any) -> State:
    if isinstance(thing, np.random.Generator):
        return {"state": np.asarray(json.dumps(thing.bit_generator.state))}
    if _is_free_form(thing):
        return packed(thing)
    state = {}
    for name, value in _contents(thing).items():
        if isinstance(value, _PLAIN):
            state[name.lstrip("_")] = np.asarray(value)
        else:
            state |= nest(**{name.lstrip("_"): state_of(value)})
    return state


def restored(thing: T, state: State) -> T:
    """A dataclass is built anew. Other arrays are filled in place, since kernels hold them."""
    if isinstance(thing, np.random.Generator):
        if state:
            thing.bit_generator.state = json.loads(state["state"].item())
        return thing
    if isinstance(thing, Plugin) and _is_free_form(thing):
        unpack(thing, state, getattr(type(thing), "in_place", False))
        return thing
    changes = {}
    for name, value in _contents(thing).items():
        saved = state.get(name.lstrip("_"))
        if not isinstance(value, _PLAIN):
            changes[name] = restored(value, part(state, name.lstrip("_")))
        elif saved is None:
            continue  # newer than the checkpoint
        elif isinstance(value, np.ndarray) and not is_dataclass(thing):
            value[...] = saved
        else:
            changes[name] = saved if isinstance(value, np.ndarray) else saved.tolist()
    if is_dataclass(thing):
        return replace(thing, **changes) if state else thing  # type: ignore[type-var]
    vars(thing).update(changes)
    return thing
