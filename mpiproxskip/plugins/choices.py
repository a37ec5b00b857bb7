"""A plug-in's options: its annotated class attributes, as ``--set`` gives them."""

import inspect
import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

from ..errors import InputError, require
from .base import Plugin, is_built_in, name_of
from .blame import PluginError, in_words

P = TypeVar("P", bound=Plugin)
Choices = tuple[tuple[str, Any], ...]  # by name

_TYPES: dict[str, type] = {"int": int, "float": float, "bool": bool, "str": str}
_WANTED = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def options_of(kind: type) -> dict[str, type]:
    """With their types. What the interface itself declares is no option."""
    return _options_of(kind)


@cache
def _options_of(kind: type) -> dict[str, type]:
    options, declared = {}, set()
    for base in reversed(kind.__mro__):
        is_interface = is_built_in(base) and "name" not in vars(base)
        for name, annotation in inspect.get_annotations(base).items():
            text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
            bare = re.sub(r"(typing\.)?Optional\[(\w+)\]|(\w+) \| None", r"\2\3", text)
            found = _TYPES.get(bare) or type(getattr(kind, name, None))
            if is_interface or "ClassVar" in text or name.startswith("_"):
                declared.add(name)
            elif found in _WANTED and name not in declared:
                options[name] = found
    return options


def settable(kind: type[Plugin]) -> dict[str, type]:
    """A built-in compressor's value follows its name instead."""
    return {} if is_built_in(kind) and hasattr(kind, "encode") else options_of(kind)


def converted(kind: type[Plugin], name: str, value: Any) -> Any:
    wanted = options_of(kind)[name]
    try:
        found = _TRUTHS[str(value).lower()] if wanted is bool else wanted(str(value))
        if wanted is not float or math.isfinite(found):
            return found
    except (KeyError, ValueError):
        pass
    raise InputError(f"{name} of {name_of(kind)} must be {_WANTED[wanted]}, not {value!r}.")


def chosen(values: Mapping[str, Any], kinds: Iterable[type[Plugin]]) -> Choices:
    """Each value must be an option of one of these."""
    owners = {name: kind for kind in kinds for name in settable(kind)}
    for name in values:
        fix = f"Use {', '.join(owners)}." if owners else "Nothing in this run has any."
        require(name in owners, f"--set {name} is no option here. {fix}")
    return tuple((name, converted(owners[name], name, values[name])) for name in sorted(values))


def built(kind: type[P], choices: Choices = ()) -> P:
    """With those of the choices that are its own."""
    try:
        plugin = kind()
    except TypeError as error:
        raise PluginError(f"{kind._place}: {in_words(error)}") from error
    vars(plugin).update({n: converted(kind, n, v) for n, v in choices if n in options_of(kind)})
    plugin._check()
    return plugin


def settings_of(plugin: Plugin) -> dict[str, Any]:
    """Its options as they stand, defaults included."""
    values = {name: getattr(plugin, name, None) for name in settable(type(plugin))}
    return {name: value for name, value in values.items() if type(value) in _WANTED}
