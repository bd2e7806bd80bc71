"""Finding a table's samples, and bringing them to one dimension."""

import re
from typing import Any, Self

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.arrays import Array
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import is_nested
from gaiacal.tables.columns.table import ARRAY_NAMES, Columns
from gaiacal.windows.batch import MAX_SAMPLES, MIN_SAMPLES

SAMPLE_NAME = re.compile(r"s_?(\d+)")
PIXEL_NAME = re.compile(r"al(\d+)_ac(\d+)")
MAX_ACROSS = 64


@attrs.frozen
class SampleLayout:
    """The columns that hold the samples: one for each, in order, or a single column of arrays."""

    names: tuple[str, ...]
    across: int = 1  # pixels across scan, if each pixel has a column
    pixels: "SampleLayout | None" = None  # the pixels' columns, if the table has their sums too

    @classmethod
    def of(cls, columns: Columns) -> Self:
        along, pixels = _numbered(columns, SAMPLE_NAME), _numbered(columns, PIXEL_NAME)
        shape = (pixels[-1][0] + 1, pixels[-1][1] + 1) if pixels else (0, 0)
        if pixels:
            _check_size(columns, *shape)
        rectangle = [pixel[:2] for pixel in pixels] == list(np.ndindex(shape))
        if not rectangle or (pixels and along and shape[0] != len(along)):
            raise columns.error(
                "the alNN_acNN columns must fill a rectangle from al00_ac00, with a row for each "
                "of any sums s0, s1, …; add the missing ones, or drop them all"
            )
        of_pixels = cls(tuple(name for *_, name in pixels), shape[1])
        if along:
            for expected, (number, name) in enumerate(along):
                if number < expected:
                    raise columns.error(f"sample {name} has two columns; rename or drop one")
                if number > expected:
                    raise columns.error(
                        f"column s{expected} is missing; samples must run s0, s1, "
                        "… with no gap (leave a masked sample's cells empty)"
                    )
            _check_size(columns, len(along))
            return cls(tuple(name for _, name in along), pixels=of_pixels if shape[1] > 1 else None)
        if pixels:
            return of_pixels
        if array := columns.first_of(*ARRAY_NAMES) or _only_array(columns):
            return cls((array,))
        raise columns.error(
            "it has no sample columns; name them s0, s1, …, or give one array "
            f"column named samples (found: {', '.join(columns.names[:12])})"
        )

    @property
    def every_name(self) -> tuple[str, ...]:
        return self.names + (self.pixels.names if self.pixels else ())

    def two_dimensional(self) -> "SampleLayout | None":
        """The layout of the columns that may hold two-dimensional windows, or None."""
        return self.pixels or (self if self.across > 1 or len(self.names) == 1 else None)

    def may_have_pixels(self, columns: Columns) -> bool:
        """Whether the table may hold two-dimensional windows.

        Only the columns' names and types decide, so the answer does not depend on the first rows.
        """
        if len(self.names) > 1:
            return self.two_dimensional() is not None
        kind = _as_lists(cells.plain(columns.raw(self.names[0]))).type
        return is_nested(kind) and is_nested(kind.value_type)

    def read(self, columns: Columns) -> Array:
        """The samples as [along, across, window], in the table's own unit; NaN where empty."""
        if len(self.names) == 1:
            return _from_arrays(columns, self.names[0])
        samples = np.empty((len(self.names), len(columns)), np.float32)
        with np.errstate(over="ignore"):
            for row, name in zip(samples, self.names, strict=True):
                row[:] = columns.numbers(name)
        return samples.reshape(len(self.names) // self.across, self.across, len(columns))


def _numbered(columns: Columns, pattern: re.Pattern[str]) -> list[tuple[Any, ...]]:
    """The columns whose names fit a pattern, each as its numbers and then its name, sorted."""
    matches = filter(None, map(pattern.fullmatch, columns.names))
    return sorted((*map(int, match.groups()), match[0]) for match in matches)


def _only_array(columns: Columns) -> str | None:
    arrays = [name for name in columns.names if is_nested(getattr(columns.raw(name), "type", None))]
    return arrays[0] if len(arrays) == 1 else None


def _check_size(columns: Columns, along: int, across: int = 1) -> None:
    if not MIN_SAMPLES <= along <= MAX_SAMPLES or across > MAX_ACROSS:
        raise columns.error(
            f"its windows have {along} × {across} samples; give {MIN_SAMPLES} to {MAX_SAMPLES} "
            f"along scan and at most {MAX_ACROSS} across"
        )


def _as_lists(arrays: Any) -> Any:
    """Split text such as [1, 2, 3] or [[1, 2], [3, 4]] into lists. Other types are unchanged."""
    if not cells.is_text(arrays):
        return arrays
    rows = pc.split_pattern_regex(cells.tidy(arrays), r"[\])}]\s*[,;]?\s*[\[({]")
    lists = pc.split_pattern_regex(pc.utf8_trim(rows.values, "[](){} "), r"\s*[,;]\s*|\s+")
    if len(lists) == len(rows) - rows.null_count:
        return lists.take(pc.if_else(rows.is_valid(), rows.offsets[:-1], None))
    return pa.ListArray.from_arrays(rows.offsets, lists, mask=rows.is_null())


def _from_arrays(columns: Columns, name: str) -> Array:
    arrays = _as_lists(cells.plain(columns.raw(name)))
    if arrays.null_count == len(arrays):
        return np.full((MIN_SAMPLES, 1, len(arrays)), np.nan, np.float32)
    if not is_nested(arrays.type):
        raise columns.error(f"column {name} must hold an array of samples in each row")
    window, along, values = _entries(arrays)
    across = np.zeros_like(along)
    if is_nested(values.type):
        line, across, values = _entries(values)
        window, along = window[line], along[line]
    shape = (along.max(initial=0) + 1, across.max(initial=0) + 1)
    _check_size(columns, max(shape[0], MIN_SAMPLES) if columns.first_row else shape[0], shape[1])
    samples = np.full((max(shape[0], MIN_SAMPLES), shape[1], len(arrays)), np.nan, np.float32)
    with np.errstate(over="ignore"):
        samples[along, across, window] = cells.numbers(values)
    return samples


def _entries(lists: Any) -> tuple[Array, Array, Any]:
    """For every entry of every list: the list's row, the place in it, and the entry."""
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    rows = np.repeat(np.arange(len(lists)), lengths)
    return rows, np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows], lists.flatten()
