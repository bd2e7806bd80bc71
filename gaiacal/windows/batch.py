"""Batches of windows, held as columns."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, joined_with_nan
from gaiacal.errors import SettingError
from gaiacal.instrument.clock import NO_TIME

MIN_SAMPLES, MAX_SAMPLES = 4, 32
NO_SOURCE = -(2**63)  # marks a window with no source_id; it counts as a source of its own


class BatchRows(NamedTuple):
    """The names of the rows of a batch's `variables` and `keys`."""

    variables: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class WindowBatch:
    """Many windows. Every field has an entry for each, on its last axis; NaN means unknown.

    A field is float64, and 0 where it is not given, unless its metadata say otherwise.

    Args:
        samples: [sample, window] in electrons; NaN is masked or past the end.
        unit: The index in the focal plane, or −1.
        time: An instant; see `clock`.
        source: The `source_id`, if that column was read.
        colour: The coordinate of `TemperatureBins`.
        background: NaN to fit it.
        flag: The flags that were set while the table was read.
        excluded: 0, or the catalog's rule that bars the star from calibration.
        variables: [variable, window], in the order in which the reader was given them.
        keys: [key, window]: the `label_code` of each, or 0 for none.
    """

    samples: Array = attrs.field(metadata={"dtype": np.float32})
    unit: Array = attrs.field(metadata={"dtype": np.int32})
    time: Array = attrs.field(metadata={"dtype": np.int64, "missing": NO_TIME})
    source: Array = attrs.field(metadata={"dtype": np.int64, "missing": NO_SOURCE})
    colour: Array
    window_start: Array
    background: Array = attrs.field(metadata={"missing": np.nan})
    read_noise: Array
    ac_position: Array = attrs.field(metadata={"missing": np.nan})
    reference_position: Array = attrs.field(metadata={"missing": np.nan})
    reference_error: Array = attrs.field(metadata={"missing": np.nan})
    flag: Array = attrs.field(metadata={"dtype": np.int32})
    excluded: Array = attrs.field(metadata={"dtype": np.int8})
    variables: Array
    keys: Array = attrs.field(metadata={"dtype": np.int64})

    def __attrs_post_init__(self) -> None:
        # The kernels do not check bounds, so this is what keeps them within their arrays.
        if self.samples.ndim != 2 or not MIN_SAMPLES <= len(self.samples) <= MAX_SAMPLES:
            raise SettingError(f"a window has {MIN_SAMPLES} to {MAX_SAMPLES} samples")
        for field, column in zip(attrs.fields(WindowBatch), self._columns(), strict=True):
            if column.shape[-1] != len(self) or column.dtype != field.metadata.get("dtype", float):
                raise SettingError(f"{field.name} has the wrong length or type; use WindowBatch.of")

    @classmethod
    def of(cls, samples: Array, **columns: Array | float) -> Self:
        """Build a batch from samples and any other fields. Single values are repeated."""
        count = samples.shape[-1]
        fields = {"samples": np.ascontiguousarray(samples, dtype=np.float32)}
        for field in attrs.fields(WindowBatch)[1:]:
            has_rows = field.name in BatchRows._fields
            missing = np.zeros((0, count)) if has_rows else field.metadata.get("missing", 0)
            given = np.asarray(columns.pop(field.name, missing), field.metadata.get("dtype", float))
            fields[field.name] = given if has_rows else np.broadcast_to(given, count)
        return cls(**fields, **columns)  # type: ignore[arg-type]

    @classmethod
    def concatenate(cls, batches: Sequence["WindowBatch"]) -> Self:
        columns = zip(*(attrs.astuple(batch, recurse=False) for batch in batches), strict=True)
        return cls(joined_with_nan(next(columns), 1), *(np.concatenate(c, -1) for c in columns))

    def __len__(self) -> int:
        return self.samples.shape[1]

    @property
    def stated_reference_error(self) -> Array:
        """The reference error in pixels: 0 if not given, and capped to keep its square finite."""
        return np.minimum(np.abs(np.nan_to_num(self.reference_error)), 1e9)

    @property
    def sky_guess(self) -> Array:
        """The background in electrons where it is given, and else the window's lowest sample."""
        return np.where(np.isnan(self.background), np.fmin.reduce(self.samples), self.background)

    def take(self, rows: Array) -> Self:
        """The windows at these row numbers, or where this mask is true."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        # A column that repeats one value has no stride, and `take` would first copy all of it.
        columns = self._columns()
        return type(self)(*(c.take(rows, -1) if c.strides[-1] else c[..., rows] for c in columns))

    def in_rows(self, old: BatchRows, new: BatchRows) -> Self:
        """The batch with its `variables` and `keys` rearranged from the `old` rows to the `new`.

        A variable or key that the batch did not have is unknown.
        """
        variables = np.full((len(new.variables), len(self)), np.nan)
        keys = np.zeros((len(new.keys), len(self)), np.int64)
        for name in set(old.variables) & set(new.variables):
            variables[new.variables.index(name)] = self.variables[old.variables.index(name)]
        for name in set(old.keys) & set(new.keys):
            keys[new.keys.index(name)] = self.keys[old.keys.index(name)]
        return attrs.evolve(self, variables=variables, keys=keys)

    def _columns(self) -> tuple[Array, ...]:
        return attrs.astuple(self, recurse=False)


class Windows(NamedTuple):
    """A batch, with the other numeric columns of its table."""

    batch: WindowBatch
    others: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence["Windows"]) -> "Windows":
        others = {}
        for name in sorted({name for part in parts for name in part.others}):
            columns = (p.others.get(name, np.full(len(p.batch), np.nan, np.float32)) for p in parts)
            others[name] = np.concatenate(list(columns))
        return cls(WindowBatch.concatenate([part.batch for part in parts]), others)

    def take(self, rows: Array) -> "Windows":
        return Windows(self.batch.take(rows), {name: v[rows] for name, v in self.others.items()})
