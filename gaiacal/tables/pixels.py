"""The two-dimensional windows of a table."""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.stamps import MAX_BINNING, Stamps

_IN_CACHE = 32  # windows


class TwoDimensional(NamedTuple):
    rows: Array  # of the table
    stamps: Stamps  # with saturated pixels masked
    saturated: Array
    highest: Array  # pixel of each, before that


def read_windows(
    reader: WindowReader, columns: Columns, layout: SampleLayout, with_stamps: bool = True
) -> tuple[WindowBatch, TwoDimensional | None]:
    """All windows, summed across scan; and those with two dimensions, if any are wanted."""
    if not with_stamps or (source := layout.two_dimensional()) is None:
        return reader.batch(columns, layout), None
    pixels = reader.electrons(columns, source)
    batch = reader.batch(columns, layout, pixels)
    tops = np.fmax.reduce(pixels)
    across = (~np.isnan(tops)).sum(axis=0)
    if not (rows := np.flatnonzero((across > 1) & (batch.unit >= 0))).size:
        return batch, None
    across, unit, instrument = across[rows], batch.unit[rows], reader.instrument
    level, highest = reader.saturation_levels[unit], np.fmax.reduce(tops)[rows]

    def number(name: str, otherwise: float) -> Array:
        values = cells.numbers(columns.raw(name))[rows] if name in columns else np.nan * rows
        return np.where(np.isfinite(values), values, otherwise)

    gate, exposure_s = number("gate", 0), instrument.per_unit("exposure_s")[unit]
    for label, share in instrument.gates.items():
        if label.isdecimal():
            exposure_s[gate == int(label)] *= share
    stamps = Stamps.of(
        _by_window(pixels, rows, level),
        background=batch.background[rows] / across,
        read_variance=batch.read_noise[rows] ** 2 / across,
        smear=np.nan_to_num(np.abs(number("ac_rate", 0)) * exposure_s),
        binning=np.rint(number("ac_binning", 1)).clip(1, MAX_BINNING),
        gate=gate,
    )
    return batch, TwoDimensional(rows, stamps, highest >= level, highest)


@kernel
def _by_window(pixels: Array, rows: Array, level: Array) -> Array:
    """[window, along, across] of these rows, with NaN from their level up."""
    result = np.empty((len(rows), pixels.shape[0], pixels.shape[1]), np.float32)
    source, target = pixels.reshape(-1, pixels.shape[2]), result.reshape(len(rows), -1)
    for first in range(0, len(rows), _IN_CACHE):
        for place in range(len(source)):
            for n in range(np.uint64(first), np.uint64(min(first + _IN_CACHE, len(rows)))):
                value = source[place, np.uint64(rows[n])]
                target[n, place] = np.nan if value >= level[n] else value
    return result
