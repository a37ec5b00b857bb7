"""Text files as they are saved: compressed or not, in any encoding, with any line ends."""

from __future__ import annotations

import codecs
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError, require
from ...parallel.group import Group
from .archives import open_bytes
from .code_pages import guess_encoding

HEAD = 2**17  # bytes from which the format is told
CHUNK = 2**19
_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


class _AsUtf8:
    """A UTF-16 or UTF-32 stream, as UTF-8."""

    def __init__(self, stream: Any, encoding: str) -> None:
        self._text = io.TextIOWrapper(stream, encoding, newline="")

    def read(self, size: int) -> bytes:
        return self._text.read(size).encode()


@dataclass(frozen=True)
class TextFile:
    """Offsets count decompressed bytes, after wide encodings have become UTF-8."""

    path: Path
    wide_encoding: str | None
    encoding: str | None  # None until it is known
    newline: bytes = b"\n"
    content: bytes | None = field(default=None, repr=False)  # in place of the file's own
    length: int | None = None  # if ranks share it out

    @classmethod
    def at(cls, path: Path, encoding: str | None = None) -> TextFile:
        with open_bytes(path) as stream:
            head = stream.read(HEAD)
        try:
            encoding = codecs.lookup(encoding).name.removesuffix("-sig") if encoding else None
            "".encode(encoding or "utf-8")
        except LookupError:
            raise InputError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
        wide = next((name for mark, name in _WIDE_MARKS if head.startswith(mark)), None)
        if not wide and encoding and encoding.startswith(("utf-16", "utf-32")):
            wide = encoding
        if not wide and b"\0" in head:
            even, odd = head[::2].count(0), head[1::2].count(0)
            require(
                max(even, odd) > len(head) / 4 > 4 * min(even, odd),
                f"{path} is a binary file of an unknown kind. Save it as CSV, LIBSVM text, .npz, "
                ".xlsx or Parquet.",
            )
            wide = "utf-16-le" if odd > even else "utf-16-be"
        known = "utf-8" if wide or head.startswith(codecs.BOM_UTF8) else encoding
        file = cls(path, wide, known)
        return replace(file, newline=b"\r") if b"\r" in head[:-2] and b"\n" not in head else file

    @contextmanager
    def _open(self, offset: int) -> Iterator[tuple[Any, bytes]]:
        """The stream, and what has been read of it past ``offset``."""
        converted = self.content is not None and nullcontext(io.BytesIO(self.content))
        with converted or open_bytes(self.path) as stream:
            if not self.wide_encoding:
                stream.seek(offset)
                yield stream, b""
                return
            stream, block = _AsUtf8(stream, self.wide_encoding), b""
            while offset > 0 and (block := stream.read(CHUNK)):
                offset -= len(block)
            yield stream, block[offset:] if offset < 0 else b""

    def size(self) -> int:
        with self._open(0) as (stream, _):
            if isinstance(stream, io.BufferedReader):
                return self.path.stat().st_size
            return sum(map(len, iter(lambda: stream.read(CHUNK), b"")))

    def span(self, group: Group) -> tuple[int, int]:
        """This rank's bytes, if the group shares the file out."""
        return group.share(self.length or self.size()) if group.size > 1 else (0, sys.maxsize)

    def chunks(self, start: int = 0, stop: int = sys.maxsize) -> Iterator[bytes]:
        """The lines that begin in [start, stop), several at a time, each ending in b"\\n"."""
        offset = max(start - 1, 0)  # of the first pending byte
        skips = start > 0  # the line that is under way at ``start`` belongs to the part before
        with self._open(offset) as (stream, leftover):
            pending = bytearray(leftover)
            while offset < stop:
                block = stream.read(min(CHUNK, max(stop - offset, len(pending), 2**12)))
                pending += block
                if skips and (end := pending.find(self.newline) + 1):
                    offset, skips = offset + end, False
                    del pending[:end]
                if not skips and offset < stop:
                    end = pending.find(self.newline, stop - 1 - offset) + 1
                    end = end or (pending.rfind(self.newline) + 1 if block else len(pending))
                    if end:
                        yield self._tidy(bytes(memoryview(pending)[:end]))
                        offset += end
                        del pending[:end]
                require(
                    len(pending) <= limits.LINE_BYTES,
                    f"{self.path} has a line of more than {limits.LINE_BYTES >> 20} MiB, the "
                    "limit. Check that it has one row per line.",
                )
                if not block:
                    return

    def _tidy(self, chunk: bytes) -> bytes:
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not chunk.isascii():
            chunk = chunk.replace(codecs.BOM_UTF8, b"")
        chunk = chunk.removesuffix(b"\x1a")  # DOS's end-of-file mark
        return chunk if chunk.endswith(b"\n") else chunk + b"\n"

    def head(self, lines: int = 1000) -> list[str]:
        """The first lines, for telling the format."""
        sample = b""
        for chunk in self.chunks():
            sample += chunk
            found = sample.lstrip(b"\n").count(b"\n")
            if found >= lines or (found >= 5 and len(sample) > 8 * HEAD):
                break
        lines += len(sample) - len(sample.lstrip(b"\n"))
        return self.decode_any(b"\n".join(sample.split(b"\n", lines)[:-1])).split("\n")

    def foreign_text(self, chunk: bytes) -> bytes:
        """A sample of the lines that are not UTF-8, to guess their encoding from."""
        if _is_utf8(chunk):
            return b""
        accented = [line for line in chunk.splitlines(True) if not line.isascii()]
        foreign = [line for line in accented if not _is_utf8(line)]
        require(
            2 * len(foreign) > len(accented),
            f"{self.path} mixes UTF-8 with other bytes, as in the line {foreign[0][:60]!r}. Save "
            "it in one encoding.",
        )
        return b"".join(foreign)[:8192]

    def decode_any(self, content: bytes) -> str:
        """Decode, guessing the encoding where it is not yet known."""
        encoding = self.encoding or ("utf-8" if _is_utf8(content) else guess_encoding(content))
        return content.decode(encoding, errors="replace")


def count_lines(chunk: bytes) -> int:
    """Several times quicker than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
