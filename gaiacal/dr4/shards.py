"""Sorting rows by source through temporary files, in constant memory."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array, group_rows
from gaiacal.errors import FileError
from gaiacal.tables.columns.cells import NO_ID

_SHARD_BYTES = 2**23  # bytes of input in a shard, whose sources are worked on in memory
_PACKED = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


class Shards:
    """Tables on disk, each with all the rows of its sources, whatever order those came in.

    A shard exists once it has a row, so none is empty.
    """

    def __init__(self, folder: Path, input_bytes: int) -> None:
        self._folder, self._most = folder, input_bytes // _SHARD_BYTES + 1
        self.nameless = 0  # rows that had no source, and were left out

    @classmethod
    @contextmanager
    def temporary(cls, input_bytes: int) -> Iterator[Self]:
        with tempfile.TemporaryDirectory(prefix="gaiacal-shards-") as folder:
            yield cls(Path(folder), input_bytes)

    def __len__(self) -> int:
        return len(list(self._folder.iterdir()))

    def add(self, table: Any, source_id: Array) -> None:
        """Share out the rows of an Arrow table."""
        mixed = source_id.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)
        groups = group_rows(np.where(source_id == NO_ID, -1, mixed.astype(np.int64) % self._most))
        self.nameless += len(groups.pop(-1, ()))
        for shard, rows in groups.items():
            try:
                with (
                    (self._folder / f"{shard:09}").open("ab") as file,
                    pa.ipc.new_stream(file, table.schema, options=_PACKED) as stream,
                ):
                    stream.write_table(table.take(rows))
            except OSError as error:
                raise FileError(
                    f"cannot write temporary files in {tempfile.gettempdir()} ({error}); free some "
                    "space there, or set TMPDIR to a folder that has more"
                ) from error

    def __iter__(self) -> Iterator[list[Any]]:
        """Yield each shard as a list of tables, one for each run of like columns and units."""
        for path in sorted(self._folder.iterdir()):
            file, pieces = pa.BufferReader(path.read_bytes()), []
            while file.tell() < file.size():
                pieces.append(pa.ipc.open_stream(file).read_all())
            runs = groupby(pieces, lambda piece: piece.schema.serialize().to_pybytes())
            yield [pa.concat_tables(run) for _, run in runs]
