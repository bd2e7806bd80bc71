"""The two-dimensional windows of a table."""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.stamps import MAX_BINNING, Stamps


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
    by_window = np.moveaxis(pixels, 2, 0)[rows]
    by_window[by_window >= level.astype(np.float32)[:, None, None]] = np.nan
    stamps = Stamps.of(
        by_window,
        background=batch.background[rows] / across,
        read_variance=batch.read_noise[rows] ** 2 / across,
        smear=smear[rows],
        binning=binning[rows],
        gate=gate[rows],
    )
    return batch, TwoDimensional(rows, stamps, highest >= level, highest, known)
