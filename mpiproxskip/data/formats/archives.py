"""Opening a file's content, however it is packed."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePath
from typing import Any

from ...errors import InputError, require
from ...parallel import once
from ..cells import listing
from .expansion import Watched, check_unpacked

ZIP = b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_NOT_DATA = (
    ".crc",
    ".doc",
    ".docx",
    ".html",
    ".json",
    ".log",
    ".md",
    ".names",
    ".pdf",
    ".png",
    ".py",
)


def is_data(path: PurePath) -> bool:
    """Whether a file that lies among others is one of the data, by its name."""
    aside = (".", "_", "~$", "readme", "license", "licence", "thumbs.db", "desktop.ini")
    return not (path.name.lower().startswith(aside) or path.suffix.lower() in _NOT_DATA)


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The file's content: decompressed, or the one table in a zip archive."""
    try:
        require(path.exists(), f"{path} does not exist. Check the path.")
        require(path.is_file(), f"{path} is not a regular file. Give the path of one.")
        with ExitStack() as stack:
            stream: Any = (packed := stack.enter_context(open(path, "rb")))
            if stream.peek(4).startswith(ZIP):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream.seek(0)
                if member := _only_table(path, archive):
                    check_unpacked(path, member.compress_size, member.file_size)
                    stream = stack.enter_context(archive.open(member))
            magic = stream.peek(6)
            opener = next((o for m, o in _DECOMPRESSORS.items() if magic.startswith(m)), None)
            stream = Watched(path, opener(stream), packed) if opener else stream
            yield stream if isinstance(stream, io.BufferedReader) else once.stream(path, stream)
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions.") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from None
    except NotImplementedError as error:
        raise InputError(f"{path} cannot be unpacked here ({error}). Unpack it first.") from None
    except UnicodeError as error:
        raise InputError(f"{path} cannot be decoded ({error}). Give its --encoding.") from None


def _only_table(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo | None:
    """None for a format that is itself a zip archive."""
    names = archive.namelist()
    if "xl/workbook.xml" in names or any(name.endswith(".npy") for name in names):
        return None
    require("content.xml" not in names, f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")
    tables = [each for each in archive.infolist() if is_data(PurePath(each.filename))]
    tables = [each for each in tables if not each.is_dir()]
    require(
        len(tables) == 1,
        f"{path} holds {listing([each.filename for each in tables]) or 'no data'}, not one table. "
        "Unpack it, and give the files or their folder.",
    )
    require(not tables[0].flag_bits & 1, f"{path} is encrypted. Unpack it first.")
    return tables[0]
