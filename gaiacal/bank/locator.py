"""Fitting windows with the right templates."""

import os
import threading
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.bank.timeline import Timeline
from gaiacal.threads import parallel_map, thread_count
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.columns import Columns
from gaiacal.windows.fit import RESULT_COLUMNS, Fit, fit
from gaiacal.windows.flags import Flag
from gaiacal.windows.intake import Intake
from gaiacal.windows.lookup import Lookup
from gaiacal.windows.samples import SampleLayout

_CHUNK_ROWS = 65_536
_MAX_LOADED = 4096  # intervals, of about 25 kB each


@attrs.frozen(eq=False)
class _Loaded:
    singles: dict[int, Lookup]
    stack: Lookup
    place: Array  # in the stack, for each interval and for −1; −2 if it is not loaded


class Locator:
    """Keeps in memory the profiles of the intervals that windows have asked for."""

    def __init__(self, timeline: Timeline, intervals: int, load: Callable[[int], Lookup]) -> None:
        self._timeline, self._intervals, self._load = timeline, intervals, load
        self._loaded = self._stacked({})
        self._locks: dict[int, threading.Lock] = {}  # by process: a fork may copy a held lock

    def profiles(self, interval: Array) -> tuple[Lookup, Array]:
        """A lookup, and each interval's place in it."""
        loaded = self._loaded
        place = loaded.place.take(interval)
        if place.min(initial=0) < -1:
            wanted = set(np.flatnonzero(np.bincount(interval[interval >= 0])).tolist())
            with self._locks.setdefault(os.getpid(), threading.Lock()):
                loaded = self._loaded
                if not wanted <= loaded.singles.keys():
                    kept = loaded.singles if len(loaded.singles) < _MAX_LOADED else {}
                    new = {n: loaded.singles.get(n) or self._load(n) for n in wanted - kept.keys()}
                    loaded = self._loaded = self._stacked(kept | new)
            place = loaded.place.take(interval)
        return loaded.stack, place

    def fit(self, batch: WindowBatch, out: Fit | None = None) -> Fit:
        result = fit(batch, *self.profiles(self._timeline.find(batch.unit, batch.time)), out)
        if self._timeline.is_split:
            result.flag[self._timeline.guessed(batch.unit, batch.time)] |= Flag.NO_TIME.value
        return result

    def locate(self, columns: Columns, intake: Intake) -> Any:
        """The table, in its own type, with the results in place of the samples."""
        layout, result = SampleLayout.of(columns), Fit.empty(len(columns))
        size = max(4096, min(_CHUNK_ROWS, -(-len(columns) // thread_count())))

        def fit_chunk(start: int) -> None:
            batch = intake.batch(columns.part(start, start + size), layout)
            self.fit(batch, result[start : start + size])

        parallel_map(fit_chunk, range(0, max(len(columns), 1), size))
        return _joined(columns, layout, {name: getattr(result, name) for name in RESULT_COLUMNS})

    def _stacked(self, singles: dict[int, Lookup]) -> _Loaded:
        place = np.append(np.full(self._intervals, -2), -1).astype(np.int32)
        place[list(singles)] = np.arange(len(singles))
        return _Loaded(singles, Lookup.stack(list(singles.values())), place)


def _joined(columns: Columns, layout: SampleLayout, results: dict[str, Array]) -> Any:
    table, samples = columns.table, set(layout.names)
    given = table.column_names if isinstance(table, pa.Table) else list(table.columns)
    kept = [place for place, name in enumerate(columns.names) if name not in samples]
    renamed = {}
    for place in kept:  # an input column never gives way to a result
        name = given[place]
        if columns.names[place] in results:
            while name in given or name in results:
                name = f"input_{name}"
            renamed[given[place]] = name
    if isinstance(table, pa.Table):
        fields = [table.field(n).with_name(renamed.get(given[n], given[n])) for n in kept]
        fields += [pa.field(name, pa.from_numpy_dtype(v.dtype)) for name, v in results.items()]
        arrays = [table.column(n) for n in kept] + [pa.array(v) for v in results.values()]
        return pa.table(arrays, schema=pa.schema(fields))
    import pandas as pd

    # Column by column, pandas shares the input's memory; a selection of several would copy it.
    series = [table.iloc[:, place] for place in kept]
    series += [pd.Series(values, table.index, copy=False) for values in results.values()]
    frame = pd.DataFrame(dict(enumerate(series)), index=table.index, copy=False)
    frame.columns = [renamed.get(given[n], given[n]) for n in kept] + list(results)
    return frame
