"""Parquet, whose columns are typed already."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ... import limits
from ...errors import InputError, require
from ...parallel import once
from ...parallel.group import Group
from ..arrow import as_numpy, release_unused, strings
from ..cells import ROW_NAMES, are_codes, clean, is_number, name_key, repeat, shorten
from .archives import open_bytes
from .expansion import check_unpacked
from .table import Batch, Declared, Table

CELLS_AT_A_TIME = 200_000
FEW_ROWS = 50_000  # these take less memory than a page of every column, so columns go in lots
SAMPLE_ROWS = 2000


class ParquetTable(Table):
    """Opening one is collective among the ranks of ``group``, which share the file out."""

    header: tuple[str, ...]
    unit = "row"

    def __init__(self, group: Group, path: Path) -> None:
        self.path = path
        with group.together(), self._open() as file:
            self._kinds = {each.name: each.type for each in file.schema_arrow}
            self._rows = range(*group.share(file.metadata.num_rows))
            self._check_size(file.metadata)
            pandas = file.schema_arrow.pandas_metadata or {}
            index = self._split_index(file.schema_arrow.names, pandas.get("index_columns", []))
            self.declared = once.done(("declared", path), lambda: self._declared(index, pandas))
        self.width, self.most_rows = len(self.header), len(self._rows)
        self.row_names = tuple(range(len([*takewhile(ROW_NAMES.fullmatch, self.header[:-1])])))

    @contextmanager
    def _open(self, **how: Any) -> Iterator[Any]:
        with open_bytes(self.path) as stream:
            source = self.path if getattr(stream, "raw", None) else pa.BufferReader(stream.read())
        try:
            how |= {"buffer_size": 2**16, "pre_buffer": False}
            with pyarrow.parquet.ParquetFile(source, **how) as file:
                yield file
        except (MemoryError, InputError):
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(
                f"{self.path} cannot be read ({error}). Save it again with columns of plain "
                "numbers or text."
            ) from None

    def _check_size(self, metadata: Any) -> None:
        limits.check_columns(self.path, len(self._kinds))
        sizes = [metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups)]
        check_unpacked(self.path, self.path.stat().st_size, max(sizes, default=0))

    def _split_index(self, names: list[str], saved: list[Any]) -> tuple[str, ...]:
        """Sets the header, and returns the levels of a pandas index that could be columns."""
        nameless = [name for name in names if name.startswith("__index_level_")]
        self.header = tuple(name for name in names if name not in (*saved, *nameless))
        require(self.header, f"{self.path} has no columns. Check the file.")
        taken = {*map(name_key, self.header + tuple(nameless))}
        index = tuple(name for name in names if name in saved and name_key(name) not in taken)
        counters = [each["name"] for each in saved if isinstance(each, dict) and each.get("name")]
        if len(names) > len(self.header + index) or counters:
            which = f"the index {shorten(str(counters[0]))}" if counters else "the row index"
            self.notes = (f"left out {which}; to use it, save the table after reset_index()",)
        return index

    def _declared(self, index: tuple[str, ...], pandas: dict[str, Any]) -> Declared:
        found, columns = Declared(index), pandas.get("columns", [])
        factors = {c.get("field_name") for c in columns if c.get("pandas_type") == "categorical"}
        factors |= {name for name, kind in self._kinds.items() if pa.types.is_dictionary(kind)}
        texts = [name for name, kind in self._kinds.items() if _is_text(kind)]
        samples = self._samples([n for n in self._kinds if n in {*factors, *texts, *index}], texts)
        for position, name in enumerate(self.header + index):
            words, cells = samples.get(name, ((), []))
            if name in factors:
                found.categories[position] = words
            elif name in texts and are_codes(cells) and repeat(cells):
                found.categories[position] = ()
            elif name in texts and cells and all(map(is_number, cells)):
                found.remarks[position] = "is saved as text"
            if name in index and (pa.types.is_temporal(self._kinds[name]) or not repeat(cells)):
                found.unfit[name] = "an index that only names the rows"
        return found

    def _samples(
        self, names: list[str], texts: list[str]
    ) -> dict[str, tuple[tuple[str, ...], list[str]]]:
        """Each column's dictionary, if it is saved with one, and its first cells."""
        samples, names = {}, [name for name in names if not pa.types.is_nested(self._kinds[name])]
        if not names:
            return {}
        with self._open(read_dictionary=texts) as file:
            rows = min(file.metadata.num_rows, CELLS_AT_A_TIME)
            for name in names:
                for batch in file.iter_batches(SAMPLE_ROWS, columns=[name], use_threads=False):
                    column, words = batch.column(name), list[Any]()
                    if pa.types.is_dictionary(column.type):
                        words = column.dictionary[: limits.CATEGORIES + 1].to_pylist()
                        column = column if name in texts else column.dictionary_decode()
                    cells = [str(cell) for cell in _shared_cells(column) if cell is not None]
                    size = rows * sum(map(len, cells)) / max(len(batch), 1)
                    check_unpacked(self.path, self.path.stat().st_size, size)
                    samples[name] = tuple(clean(str(word)) for word in words), cells
                    break
        return samples

    def _stored(self, positions: Sequence[int], as_text: Sequence[bool]) -> Iterator[Batch]:
        names = [(self.header + self.declared.index)[position] for position in positions]
        for name in names:
            require(
                not pa.types.is_nested(self._kinds[name]),
                f"{self.path}: column {shorten(name)} is nested ({self._kinds[name]}), so a cell "
                f"is not one number or word. Flatten it, or add: --drop {shorten(name)}",
            )
        size = max(32, CELLS_AT_A_TIME // len(names))
        with self._open() as file:
            stop = 0
            for index in range(file.num_row_groups):
                start, stop = stop, stop + file.metadata.row_group(index).num_rows
                own = range(max(start, self._rows.start), min(stop, self._rows.stop))
                if not own:
                    continue
                read = partial(
                    _slices, self.path, file, index, size, own.start - start, own.stop - start
                )
                parts = [read(names)]
                if len(own) < FEW_ROWS:
                    lots = (names[at : at + 4] for at in range(0, len(names), 4))
                    parts = [iter(list(read(lot))) for lot in lots]
                row = own.start + 1
                for slices in zip(*parts, strict=True):
                    columns = list(map(_typed, chain(*slices), as_text))
                    yield Batch(range(row, row := row + len(columns[0])), columns)
                parts.clear()
        release_unused()


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string())


def _shared_cells(column: Any) -> list[Any]:
    """A long word that is repeated is not copied."""
    if not pa.types.is_dictionary(column.type):
        return _typed(column, True).to_pylist()
    codes = column.indices.to_pylist()
    words = {code: column.dictionary[code].as_py() for code in set(codes) - {None}}
    return [*map(words.get, codes)]


def _slices(
    path: Path, file: Any, group: int, size: int, first: int, stop: int, names: list[str]
) -> Iterator[list[Any]]:
    """Those columns of a row group's rows from ``first`` to ``stop``, some rows at a time."""
    start, batches = 0, file.iter_batches(size, [group], names, use_threads=False)
    for batch in once.items((path, group, size, *names), batches):
        if start + len(batch) > first:
            skip = max(first - start, 0)
            part = batch.slice(skip, stop - start - skip)
            yield [part.column(name) for name in names]
        start += len(batch)
        if start >= stop:
            return


def _typed(column: Any, as_text: bool) -> Any:
    kind = column.type
    if pa.types.is_boolean(kind):
        return strings(["" if value is None else str(value) for value in column.to_pylist()])
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not as_text):
        column = column if kind == pa.float64() else column.cast(pa.float64(), safe=False)
        if not (as_text or np.isinf(as_numpy(column)).any()):
            return column
    return column if column.type == pa.string() else column.cast(pa.string())
