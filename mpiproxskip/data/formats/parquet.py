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

from ...errors import InputError
from ...parallel import once
from ...parallel.group import Group
from ..arrow import as_numpy, strings
from ..cells import ROW_NAMES
from .archives import open_bytes
from .table import Batch, Table

CELLS_AT_A_TIME = 200_000
FEW_ROWS = 50_000  # these take less memory than a page of every column, so columns go in lots


class ParquetTable(Table):
    """Opening one is collective among the ranks of ``group``, which share the file out."""

    header: tuple[str, ...]
    unit = "row"

    def __init__(self, group: Group, path: Path) -> None:
        self.path = path
        with group.together(), self._open() as file:
            saved_index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            self.header = tuple(
                name
                for name in file.schema_arrow.names
                if name not in saved_index and not name.startswith("__index_level_")
            )
            self._rows = range(*group.share(file.metadata.num_rows))
        self.width = len(self.header)
        self.row_names = tuple(range(len([*takewhile(ROW_NAMES.fullmatch, self.header[:-1])])))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_bytes(self.path) as stream:
            source = self.path if getattr(stream, "raw", None) else pa.BufferReader(stream.read())
        try:
            with pyarrow.parquet.ParquetFile(source, buffer_size=2**16, pre_buffer=False) as file:
                yield file
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{self.path} cannot be read ({error}). Save it again with columns of plain "
                "numbers or text."
            ) from None

    def batches(self, positions: Sequence[int], as_text: Sequence[bool]) -> Iterator[Batch]:
        names = [self.header[position] for position in positions]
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
        pa.default_memory_pool().release_unused()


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
