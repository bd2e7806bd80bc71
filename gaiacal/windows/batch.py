"""Batches of windows, held as columns."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import SettingError
from gaiacal.instrument.clock import NO_TIME

MIN_SAMPLES, MAX_SAMPLES = 4, 32
NO_SOURCE = -(2**63)  # marks a window with no source_id; it counts as a source of its own

_TYPES = {
    "samples": np.float32,
    "unit": np.int32,
    "time": np.int64,
    "source": np.int64,
    "flag": np.int32,
    "excluded": np.int8,
    "keys": np.int64,
}


class BatchRows(NamedTuple):
    """The names of the rows of a batch's `variables` and `keys`."""

    variables: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class WindowBatch:
    """Many windows. Every field has an entry for each, on its last axis; NaN means unknown."""

    samples: Array  # [sample, window] in electrons; NaN is masked or past the end
    unit: Array  # the index in the focal plane, or −1
    time: Array  # see `clock`
    source: Array  # the `source_id`, if that column was read
    colour: Array  # the coordinate of `TemperatureBins`
    window_start: Array
    background: Array  # NaN: fit it
    read_noise: Array
    ac_position: Array
    reference_position: Array
    reference_error: Array
    flag: Array  # the flags that were set while the table was read
    excluded: Array  # 0, or the catalog's rule that bars the star from calibration
    variables: Array  # [variable, window], in the order in which the reader was given them
    keys: Array  # [key, window]: the `label_code` of each, or 0 for none

    def __attrs_post_init__(self) -> None:
        # The kernels do not check bounds, so this is what keeps them within their arrays.
        if self.samples.ndim != 2 or not MIN_SAMPLES <= len(self.samples) <= MAX_SAMPLES:
            raise SettingError(f"a window has {MIN_SAMPLES} to {MAX_SAMPLES} samples")
        for name, column in self._columns().items():
            if column.shape[-1] != len(self) or column.dtype != _TYPES.get(name, np.float64):
                raise SettingError(f"{name} has the wrong length or type; use WindowBatch.of")

    @classmethod
    def of(cls, samples: Array, **columns: Array | float) -> Self:
        """Build a batch from samples and any other fields. Single values are repeated."""
        count = samples.shape[-1]
        defaults = {
            "unit": 0,
            "time": NO_TIME,
            "source": NO_SOURCE,
            "colour": 0,
            "window_start": 0,
            "read_noise": 0,
            "flag": 0,
            "excluded": 0,
        }
        fields = {"samples": np.ascontiguousarray(samples, dtype=np.float32)}
        for name in ("variables", "keys"):
            fields[name] = np.asarray(
                columns.pop(name, np.zeros((0, count))), _TYPES.get(name, float)
            )
        for name in attrs.fields_dict(WindowBatch).keys() - fields.keys():
            given = columns.pop(name, defaults.get(name, np.nan))
            fields[name] = np.broadcast_to(np.asarray(given, _TYPES.get(name, float)), count)
        return cls(**fields, **columns)  # type: ignore[arg-type]

    @classmethod
    def concatenate(cls, batches: Sequence["WindowBatch"]) -> Self:
        length = max(len(batch.samples) for batch in batches)
        ends = np.cumsum([len(batch) for batch in batches])
        samples = np.full((length, ends[-1]), np.nan, np.float32)
        for batch, end in zip(batches, ends, strict=True):
            samples[: len(batch.samples), end - len(batch) : end] = batch.samples
        names = attrs.fields_dict(WindowBatch).keys() - {"samples"}
        joined = {
            name: np.concatenate([getattr(b, name) for b in batches], axis=-1) for name in names
        }
        return cls(samples, **joined)

    def __len__(self) -> int:
        return self.samples.shape[1]

    @property
    def stated_reference_error(self) -> Array:
        """The reference error in pixels: 0 if not given, and capped to keep its square finite."""
        return np.minimum(np.abs(np.nan_to_num(self.reference_error)), 1e9)

    def take(self, rows: Array) -> Self:
        """The windows at these row numbers, or where this mask is true."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(
            **{
                name: column.take(rows, axis=-1) if column.strides[-1] else column[..., rows]
                for name, column in self._columns().items()
            }
        )

    def in_rows(self, old: BatchRows, new: BatchRows) -> Self:
        """The batch with its `variables` and `keys` rearranged from the `old` rows to the `new`.

        A variable or key that the batch did not have is unknown.
        """
        variables = np.full((len(new.variables), len(self)), np.nan)
        keys = np.zeros((len(new.keys), len(self)), np.int64)
        for target, source, ours, theirs in zip(
            (variables, keys), (self.variables, self.keys), new, old, strict=True
        ):
            for row, name in enumerate(ours):
                if name in theirs:
                    target[row] = source[theirs.index(name)]
        return attrs.evolve(self, variables=variables, keys=keys)

    def _columns(self) -> dict[str, Array]:
        return attrs.asdict(self, recurse=False)


class Windows(NamedTuple):
    """A batch, with the other numeric columns of its table."""

    batch: WindowBatch
    others: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence["Windows"]) -> "Windows":
        others = {
            name: np.concatenate(
                [
                    part.others.get(name, np.full(len(part.batch), np.nan, np.float32))
                    for part in parts
                ]
            )
            for name in sorted({name for part in parts for name in part.others})
        }
        return cls(WindowBatch.concatenate([part.batch for part in parts]), others)

    def take(self, rows: Array) -> "Windows":
        return Windows(
            self.batch.take(rows), {name: values[rows] for name, values in self.others.items()}
        )
