"""Refusing a small file that would fill the memory, before it does."""

import io
from pathlib import Path
from typing import IO, Any

from ... import limits
from ...errors import require
from ...parallel import once
from ...parallel.memory import Allowance, allowance

SAMPLE = 2**24  # unpacked bytes, from which the rest is estimated
BLOCK = 2**20


def own_room() -> Allowance:
    """Sites differ in size, so one may take more than its share of the machine."""
    return once.done("room", allowance)


def check_cells(path: Path, rows: int, columns: int, room: Allowance) -> None:
    needed = 8 * rows * columns
    require(
        needed <= room.bytes,
        f"{path} gives one rank {rows:,} rows of {columns:,} values, which need "
        f"{needed / 1e9:.3g} GB, and {room}. Raise that limit, spread the rows over more machines, "
        "or use fewer rows or columns.",
    )


def check_unpacked(path: Path, packed: float, unpacked: float, growth: int = 4) -> None:
    """``growth`` is the memory that an unpacked byte may come to take."""
    if unpacked > max(limits.EXPANSION * packed, SAMPLE):
        require(
            growth * unpacked <= (room := own_room()).bytes,
            f"{path} would expand {unpacked / max(packed, 1):,.0f}-fold, to about "
            f"{unpacked / 1e9:.3g} GB, past the limit for a packed file when {room}. Check the "
            "file; if it is right, unpack it or split it.",
        )


class Watched(io.BufferedIOBase):
    """A decompressor, whose whole output is estimated from how much of ``packed`` it has used."""

    def __init__(self, path: Path, stream: Any, packed: IO[bytes]) -> None:
        self._path, self._stream, self._packed = path, stream, packed
        self._size, self._next_look = path.stat().st_size, SAMPLE

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(BLOCK), b""))
        block = self._stream.read(size)
        if (done := self._stream.tell()) > self._next_look:
            check_unpacked(self._path, self._size, done * self._size / max(self._packed.tell(), 1))
            self._next_look = done + SAMPLE
        return block

    read1 = read

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
