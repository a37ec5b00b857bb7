"""Data sets that go by a name: those bundled with scikit-learn, and LIBSVM's."""

import hashlib
import os
import shutil
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..errors import InputError, require
from ..files import cache_home, scratch_name, user_path

BUNDLED = ("breast-cancer", "digits", "diabetes")
SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets"
ANY_SET = "libsvm:"


class Published(NamedTuple):
    path: str  # below the site
    rows: int | None = None
    sha256: str | None = None


PUBLISHED = {
    "ijcnn1": Published(
        "binary/ijcnn1.bz2",
        49_990,
        "450dee8470b168e47b9fae1fc160396b8a809c675737837fce3acd51dcdc0481",
    ),
    "ijcnn1.t": Published("binary/ijcnn1.t.bz2", 91_701),
    "a1a": Published("binary/a1a", 1_605),
    "a9a": Published("binary/a9a", 32_561),
    "mushrooms": Published("binary/mushrooms", 8_124),
    "heart_scale": Published("binary/heart_scale", 270),
    "news20": Published("multiclass/news20.bz2", 15_935),
    "pendigits": Published("multiclass/pendigits", 7_494),
    "housing_scale": Published("regression/housing_scale", 506),
}


def default_loss(name: str) -> str:
    regression = name in ("diabetes", "housing_scale") or name.startswith(f"{ANY_SET}regression/")
    return "squared" if regression else "logistic"


def data_folder() -> Path:
    if chosen := os.environ.get("MPIPROXSKIP_DATA"):
        return user_path(chosen)
    return home / "mpiproxskip" if (home := cache_home()) else Path("mpiproxskip-data")


def locate(name: str) -> Path:
    """The file at that path, or of that name in the data folder, downloading it if need be."""
    path = user_path(name)
    published = Published(name.removeprefix(ANY_SET)) if name.startswith(ANY_SET) else None
    published = published or PUBLISHED.get(name)
    if path.is_file() or (not published and (path.exists() or path.name != name)):
        return path
    stem = PurePosixPath(published.path).name.removesuffix(".bz2") if published else name
    for part in ("", ".trn"):
        for suffix in ("", ".bz2", ".gz", ".xz"):
            if (found := data_folder() / f"{stem}{part}{suffix}").is_file():
                return found
    if published is None:
        raise InputError(
            f"{name} does not exist, here or in {data_folder()}. Give a file, or one of "
            f"{', '.join([*BUNDLED, *PUBLISHED])}."
        )
    return _download(published)


def _download(published: Published) -> Path:
    from http.client import HTTPException
    from urllib.request import urlopen

    url = f"{os.environ.get('MPIPROXSKIP_MIRROR', SITE).rstrip('/')}/{published.path}"
    target = data_folder() / PurePosixPath(published.path).name
    scratch = scratch_name(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(scratch, "wb") as file, urlopen(url, timeout=30) as response:
            shutil.copyfileobj(response, file)
            promised = int(response.headers.get("Content-Length", file.tell()))
            require(file.tell() == promised, "it was cut short")
        _verify(scratch, published)
        return scratch.replace(target)
    except (OSError, HTTPException, ValueError) as error:
        raise InputError(
            f"could not download {url}: {error}. Try again, or put a copy at {target} "
            "(MPIPROXSKIP_DATA names that folder)."
        ) from None
    finally:
        if scratch.exists():
            scratch.unlink()


def _verify(path: Path, published: Published) -> None:
    from .formats.libsvm import looks_like_libsvm
    from .formats.text import TextFile

    if published.sha256:
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        require(digest == published.sha256, "its SHA-256 checksum is not the published one")
    text = TextFile.at(path)
    require(looks_like_libsvm(text.head()), "it is not in LIBSVM format")
    rows = sum(bool(line.strip()) for chunk in text.chunks() for line in chunk.splitlines())
    require(published.rows in (None, rows), f"it has {rows} rows, not {published.rows}")
