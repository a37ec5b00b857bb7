"""A run's state as named arrays, which is what a checkpoint holds."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array

State = dict[str, Array]
T = TypeVar("T")


def nest(**parts: State) -> State:
    return {f"{prefix}.{name}": v for prefix, part in parts.items() for name, v in part.items()}


def part(state: State, prefix: str) -> State:
    start = prefix + "."
    return {name.removeprefix(start): v for name, v in state.items() if name.startswith(start)}


def of_record(record: Any) -> State:
    """A dataclass of numbers and arrays."""
    return {field.name: np.asarray(getattr(record, field.name)) for field in fields(record)}


def to_record(kind: type[T], state: State) -> T:
    return kind(**{name: v.item() if v.ndim == 0 else v for name, v in state.items()})
