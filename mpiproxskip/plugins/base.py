"""The base of every method, compressor and problem, built in or not."""

import inspect
from typing import Any, ClassVar

PACKAGE = __name__.partition(".")[0]
# By module and class, so that a notebook's cell replaces what it defined before.
DEFINED: dict[tuple[str, str], type["Plugin"]] = {}


class Plugin:
    """A subclass with a ``name`` is known by it, and its annotated attributes are its options.

    Arrays and numbers kept on ``self`` are its state. It is built without arguments.
    """

    name: ClassVar[str]
    _place: ClassVar[str]  # the file and line of the class

    def __init_subclass__(cls) -> None:
        frame = inspect.currentframe()
        while frame and frame.f_code.co_name in ("__init_subclass__", "__new__"):
            frame = frame.f_back
        cls._place = f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else cls.__module__
        if "name" in vars(cls):
            DEFINED[cls.__module__, cls.__qualname__] = cls

    def _check(self) -> None:
        """Refuse what its author or its user got wrong, once its options are set."""

    def _keeps(self, value: Any) -> bool:
        """Whether an attribute with this value belongs in a checkpoint."""
        return True


def is_ours(module: str) -> bool:
    return module.partition(".")[0] == PACKAGE


def is_built_in(kind: type) -> bool:
    return is_ours(kind.__module__)


def name_of(kind: type) -> str:
    return vars(kind).get("name", kind.__name__)


def place_of(kind: type[Plugin], method: str = "") -> str:
    """The file and line of that method, if its author wrote one, or else of the class."""
    function = inspect.unwrap(getattr(kind, method, place_of))
    if not inspect.isfunction(function) or is_ours(function.__module__):
        return kind._place
    return f"{function.__code__.co_filename}:{function.__code__.co_firstlineno}"
