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

_IN_CACHE = 64  # windows that are transposed at a time


class TwoDimensional(NamedTuple):
    rows: Array  # the table's rows that have two dimensions
    stamps: Stamps  # with saturated pixels masked
    saturated: Array
    highest: Array  # each window's highest pixel, before masking
    smear_known: Array  # for every row of the table


def read_windows(
    reader: WindowReader, columns: Columns, layout: SampleLayout, with_stamps: bool = True
) -> tuple[WindowBatch, TwoDimensional | None]:
    """Read all windows, summed across scan; and, `with_stamps`, any two-dimensional ones."""
    if not with_stamps or (source := layout.two_dimensional()) is None:
        return reader.batch(columns, layout), None
    pixels = reader.electrons(columns, source)
    batch = reader.batch(columns, layout, pixels)
    tops = np.fmax.reduce(pixels)
    across = (~np.isnan(tops)).sum(axis=0)

    def number(name: str, otherwise: float) -> Array:
        values = cells.numbers(columns.raw(name)) if name in columns else np.nan * tops[0]
        return np.where(np.isfinite(values), values, otherwise)

    gate, instrument = number("gate", 0), reader.instrument
    exposure_s = instrument.per_unit("exposure_s")[batch.unit] * instrument.exposure_shares(gate)
    smear = np.nan_to_num(np.abs(number("ac_rate", 0)) * exposure_s)
    # A window with any other binning, or a smear wider than itself, is known by its sums alone.
    usable = np.isin(binning := number("ac_binning", 1), range(1, MAX_BINNING + 1))
    usable &= (smear <= across * binning) & ~np.isinf(batch.background + batch.read_noise)
    if not (rows := np.flatnonzero(usable & (across > 1) & (batch.unit >= 0))).size:
        return batch, None
    across, level = across[rows], reader.saturation_levels[batch.unit[rows]]
    highest = np.fmax.reduce(tops)[rows]
    known = reader.instrument.per_unit("tdi_phases")[batch.unit] == 0
    known |= np.isfinite(number("ac_rate", np.nan))
    stamps = Stamps.of(
        _by_window(pixels, rows, level.astype(np.float32)),
        background=batch.background[rows] / across,
        read_variance=batch.read_noise[rows] ** 2 / across,
        smear=smear[rows],
        binning=binning[rows],
        gate=gate[rows],
    )
    return batch, TwoDimensional(rows, stamps, highest >= level, highest, known)


@kernel
def _by_window(pixels: Array, rows: Array, level: Array) -> Array:
    """The pixels of these rows as [window, along, across], with NaN from each one's `level` up."""
    result = np.empty((len(rows), *pixels.shape[:2]), np.float32)
    for first in range(0, len(rows), _IN_CACHE):
        for i, j in np.ndindex(pixels.shape[:2]):
            for n in range(first, min(first + _IN_CACHE, len(rows))):
                pixel = pixels[i, j, np.uint64(rows[n])]
                result[n, i, j] = np.float32(np.nan) if pixel >= level[n] else pixel
    return result
