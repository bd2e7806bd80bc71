"""Several tables as one stream of work, for threads or for a cluster."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import attrs

from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError, TableError
from gaiacal.tables.columns.table import Columns, Table, is_table
from gaiacal.tables.passes.cluster import Cluster
from gaiacal.tables.streams import InMemory, TableStream, is_path, open_streams
from gaiacal.threads import stream_map

Progress: TypeAlias = Callable[[str, int, int | None], None]  # stage, done, total if known


WindowsLike: TypeAlias = PathLike | Table | Iterable[PathLike | Table]
_HEAD_ROWS = 256


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self: ...


Partial = TypeVar("Partial", bound=Mergeable)
Result = TypeVar("Result")


def _fold_part(
    empty: Callable[[], Partial], add: Callable[..., object], source: int, part: TableStream
) -> Partial:
    total = empty()
    for columns in part.batches():
        add(total, source, columns)
    return total


def _map_part(work: Callable[..., Result], source: int, part: TableStream) -> list[Result]:
    return [work(source, columns) for columns in part.batches()]


@attrs.frozen
class InputTables:
    """The inputs of one run."""

    sources: tuple[TableStream, ...]
    progress: Progress
    cluster: Cluster | None

    @classmethod
    @contextmanager
    def open(
        cls,
        inputs: Any,
        scheduler: str | None = None,
        progress: Progress | None = None,
        as_typed: bool = False,
    ) -> Iterator["InputTables"]:
        """Open a table, a path, or several of those. For `as_typed`, see `Delimited.inspect`."""
        several = isinstance(inputs, Iterable) and not is_path(inputs) and not is_table(inputs)
        given = list(inputs) if several else [inputs]
        if given and not any(
            is_path(each) or (is_table(each) and getattr(each, "ndim", 2) != 1) for each in given
        ):
            given, several = [given if several else inputs], False  # plain samples, or rows
        sources: list[TableStream] = []
        for number, each in enumerate(given, 1):
            sources += open_streams(each, f"table {number}" if several else "the table", as_typed)
        if progress is not None and not callable(progress):
            raise SettingError(f"progress must be a function, not {progress!r}", progress)
        if not sources:
            raise TableError("there are no tables; give at least one")
        with nullcontext() if scheduler is None else Cluster.connect(scheduler) as cluster:
            yield cls(tuple(sources), progress or (lambda *_: None), cluster)

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]

    @property
    def paths(self) -> list[Path]:
        """The paths of the inputs that are files."""
        return [path for source in self.sources if (path := getattr(source, "path", None))]

    @property
    def label(self) -> str:
        others = len(self.sources) - 1
        return self.names[0] + (f" and {others} more" if others else "")

    @property
    def rows(self) -> int | None:
        counts = [source.rows for source in self.sources]
        return None if None in counts else sum(count or 0 for count in counts)

    @property
    def size(self) -> int:
        """The inputs' rough size in bytes. A row in memory counts as much as a window in a file."""
        rows = sum(source.rows for source in self.sources if isinstance(source, InMemory))
        return 200 * rows + sum(path.stat().st_size for path in self.paths)

    @cached_property
    def heads(self) -> list[Columns]:
        """Each source's first rows."""
        return [next(source.batches()).part(0, _HEAD_ROWS).copied() for source in self.sources]

    def fold(
        self, stage: str, empty: Callable[[], Partial], add: Callable[[Partial, int, Columns], Any]
    ) -> Partial:
        """`add` each batch and its source's number to a worker's own total, and merge those."""
        if self.cluster:
            tasks = [
                (empty, add, n, p) for n, each in enumerate(self.sources) for p in each.parts()
            ]
            totals = self._counted(stage, self.cluster.map(_fold_part, tasks), len(tasks))
        else:
            by_thread = defaultdict[int, Partial](empty)
            deque(self.map(stage, lambda *batch: add(by_thread[threading.get_ident()], *batch)), 0)
            totals = iter(by_thread.values())
        return reduce(lambda total, part: total.merge(part), totals)

    def map(self, stage: str | None, work: Callable[[int, Columns], Result]) -> Iterator[Result]:
        """Run `work` on each batch with its source's number, and yield the results in order.

        With no `stage`, no progress is reported.
        """
        if not self.cluster:
            return stream_map(lambda batch: work(*batch), self.batches(stage))
        # A file of unknown length is read here, so that no worker has to return all of it.
        tasks = (
            (work, number, part)
            for number, source in enumerate(self.sources)
            for part in (source.parts() if source.rows else map(InMemory.of, source.batches()))
        )
        results = self._counted(stage, self.cluster.map(_map_part, tasks), None)
        return (result for part in results for result in part)

    def share(self, stage: str, work: Callable[[Any], Result], tasks: Any) -> Iterator[Result]:
        """Run `work` on each of a sized collection of `tasks`, and give the results in order."""
        results = self.cluster.map(work, zip(tasks)) if self.cluster else stream_map(work, tasks)
        return self._counted(stage, results, len(tasks))

    def batches(self, stage: str | None) -> Iterator[tuple[int, Columns]]:
        """Read every batch in this process, and give it with the number of its source."""
        done, total = 0, self.rows
        for number, source in enumerate(self.sources):
            for columns in source.batches():
                yield number, columns
                done += len(columns)
                if stage:
                    self.progress(stage, done, total)

    def _counted(
        self, stage: str | None, results: Iterator[Result], total: int | None
    ) -> Iterator[Result]:
        for done, result in enumerate(results, 1):
            if stage:
                self.progress(stage, done, total)
            yield result
