"""A plug-in's state as named arrays, with no pickle.

Containers and numbers go into one JSON layout. An array is kept as a view of the memory that it
uses, so attributes that shared their entries still do after a resume.
"""

import json
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from .base import Plugin
from .blame import PluginError

LAYOUT = "~"
_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "deque": deque}


class Unsavable(Exception):
    """Its argument is the offending value."""


def complaint(name: str, value: Any) -> str:
    return (
        f"self.{name} holds a {type(value).__name__}, which a checkpoint cannot save. Keep arrays "
        "and numbers, alone or in lists and dicts. For a helper that start makes and nothing "
        f"changes, write self._{name}."
    )


def described(value: Any, path: str, memory: dict[int, tuple[str, Array]]) -> Any:
    """As JSON. The arrays behind it are added to ``memory``."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic) and not isinstance(value, np.object_):
        return {"number": described(np.array(value), path, memory)}
    if type(value) is np.ndarray and not value.dtype.hasobject:
        base = value.base if type(value.base) is np.ndarray else value
        if not base.flags.c_contiguous:
            base = value = value.copy()
        name, _ = memory.setdefault(id(base), (path, base))
        offset = value.ctypes.data - base.ctypes.data if value.size else 0
        return {"array": [name, value.shape, value.dtype.str, offset, value.strides]}
    if isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.PCG64:
        return {"random": value.bit_generator.state}
    if type(value) is dict:
        return {"dict": described(list(value.items()), path, memory)}
    if type(value) in _SEQUENCES.values():
        items = [described(each, f"{path}.{i}", memory) for i, each in enumerate(value)]
        return {type(value).__name__: [items, *([value.maxlen] if type(value) is deque else [])]}
    raise Unsavable(value)


def _rebuilt(layout: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(layout, dict):
        return layout
    ((kind, content),) = layout.items()
    if kind == "array":
        name, shape, dtype, offset, strides = content
        return np.ndarray(shape, dtype, arrays[name], offset, strides)
    if kind == "random":
        random = np.random.default_rng(0)
        random.bit_generator.state = content
        return random
    if kind in _SEQUENCES:
        return _SEQUENCES[kind]([_rebuilt(each, arrays) for each in content[0]], *content[1:])
    inner = _rebuilt(content, arrays)
    return dict(inner) if kind == "dict" else inner[()]


def _described(plugin: Plugin) -> tuple[dict[str, Any], dict[str, Array]]:
    layout, memory = {}, dict[int, tuple[str, Array]]()
    for name, value in vars(plugin).items():
        try:
            if plugin._keeps(value):
                layout[name] = described(value, name, memory)
        except Unsavable as found:
            if not name.startswith("_"):
                raise PluginError(f"{plugin._place}: {complaint(name, *found.args)}") from None
    return layout, dict(memory.values())


def float_arrays(value: Any) -> Iterator[Array]:
    """In a fixed order, through lists and dicts."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        yield value
    elif isinstance(value, dict | list | tuple | deque):
        for each in value.values() if isinstance(value, dict) else value:
            yield from float_arrays(each)


def check_savable(plugin: Plugin) -> None:
    _described(plugin)


def packed(plugin: Plugin) -> dict[str, Array]:
    layout, arrays = _described(plugin)
    return arrays | {LAYOUT: np.asarray(json.dumps(layout))}


def unpack(plugin: Plugin, state: dict[str, Array], in_place: bool = False) -> None:
    """Checkpoints of formats 1 and 2 have no layout, and only whole arrays."""
    own, saved = vars(plugin), {name: np.array(array, order="C") for name, array in state.items()}
    if LAYOUT in saved:
        layout = json.loads(saved[LAYOUT].item())
        saved = {name: _rebuilt(each, saved) for name, each in layout.items()}
        for name in _described(plugin)[0].keys() - saved.keys():
            del own[name]
    for name, value in saved.items():
        if isinstance(value, np.random.Generator) and isinstance(own.get(name), type(value)):
            own[name].bit_generator.state = value.bit_generator.state  # others may hold it too
        elif in_place and isinstance(own.get(name), np.ndarray):
            own[name][...] = value
        else:
            own[name] = value
