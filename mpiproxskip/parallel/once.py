"""Work that every node would repeat, such as unpacking a file. Simulated nodes share it."""

import io
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_results: ContextVar[dict[Hashable, Any] | None] = ContextVar("results", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def done(key: Hashable, work: Callable[[], T]) -> T:
    """``work`` must be local, and nobody may change its result."""
    if (results := _results.get()) is None:
        return work()
    if key not in results:
        results[key] = work()
    return results[key]


def stream(key: Hashable, opened: Any) -> Any:
    """For one that can reach an offset only by unpacking all before it."""
    return opened if _results.get() is None else io.BytesIO(done(key, opened.read))


def items(key: Hashable, lazy: Iterable[T]) -> Iterable[T]:
    return lazy if _results.get() is None else done(key, lambda: list(lazy))


def forget() -> None:
    (_results.get() or {}).clear()
