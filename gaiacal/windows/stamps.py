"""Two-dimensional windows, as columns."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, joined_with_nan
from gaiacal.errors import SettingError

MAX_BINNING = 4


def _in_single_precision(pixels: Array) -> Array:
    return np.ascontiguousarray(pixels, np.float32)


@attrs.frozen(eq=False)
class Stamps:
    """Many two-dimensional windows. Every field has an entry for each, on its first axis.

    Args:
        pixels: [window, along, across] in electrons; NaN is masked, or past the end.
        background: Electrons a sample; NaN to fit it.
        read_variance: A sample's variance, apart from its photon noise.
        smear: How far the star drifts across scan while it is exposed, in pixels.
        binning: Pixels in a sample across scan.
        gate: The gate's number, or 0 for none.
    """

    pixels: Array = attrs.field(converter=_in_single_precision)
    background: Array
    read_variance: Array
    smear: Array
    binning: Array
    gate: Array

    def __attrs_post_init__(self) -> None:
        # The kernels do not check bounds.
        if self.pixels.ndim != 3 or any(len(each) != len(self) for each in self._columns()):
            raise SettingError("stamps are [window, along, across], with a value for each window")

    @classmethod
    def of(cls, pixels: Array, **columns: Array | float) -> Self:
        """Build stamps from pixels and any other fields. Single values are repeated.

        By default there is no smear, binning or gate.
        """
        given = {"smear": 0.0, "binning": 1.0, "gate": 0.0} | columns
        fields = {name: np.full(len(pixels), values, float) for name, values in given.items()}
        return cls(pixels, **fields)

    @classmethod
    def joined(cls, parts: Sequence["Stamps"]) -> Self:
        columns = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return cls(joined_with_nan(next(columns), 0), *map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.pixels)

    def take(self, rows: Array) -> Self:
        return type(self)(*(column[rows] for column in self._columns()))

    def without(self, masked: Array) -> Self:
        """A copy in which these pixels are masked too."""
        return attrs.evolve(self, pixels=np.where(masked, np.float32(np.nan), self.pixels))

    def light(self) -> Array:
        """The pixels above their background, and 0 where they are masked."""
        lowest = np.fmin.reduce(self.pixels, axis=(1, 2), initial=np.inf)
        sky = np.where(np.isnan(self.background), lowest, self.background)
        light = self.pixels - sky.astype(np.float32)[:, None, None]
        return np.nan_to_num(light, posinf=0, neginf=0)

    def _columns(self) -> tuple[Array, ...]:
        return attrs.astuple(self, recurse=False)


def centre_across(pixels: Array) -> Array:
    """The mean index across scan of the light in [window, along, across].

    No threshold is applied, since the result would then depend on the pixel phase. A masked pixel
    counts as the brightest of its row or of its column, whichever is less.
    """
    tops = [np.fmax.reduce(pixels, axis=axis, keepdims=True) for axis in (1, 2)]
    filled = np.where(np.isnan(pixels), np.fmin(*tops), pixels)
    sums = np.where(np.isnan(tops[0][:, 0]), np.nan, np.nansum(filled, axis=1, dtype=float))
    light = np.nan_to_num(sums - np.fmin.reduce(sums, axis=1, keepdims=True), posinf=0) + 1e-30
    return np.asarray(light @ np.arange(light.shape[1]) / light.sum(axis=1))
