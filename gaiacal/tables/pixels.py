"""The two-dimensional windows of a table."""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.stamps import Stamps

_MAX_BINNING = 4


class TwoDimensional(NamedTuple):
    rows: Array  # of the table
    stamps: Stamps  # with saturated pixels masked
    saturated: Array
    highest: Array  # pixel of each, before that


def read_stamps(
    reader: WindowReader, columns: Columns, layout: SampleLayout, batch: WindowBatch
) -> TwoDimensional | None:
    """`batch` has the same rows, summed across scan. None if no window has two dimensions."""
    if (source := layout.two_dimensional()) is None:
        return None
    pixels = reader.electrons(columns, source).transpose(2, 0, 1)
    across = (~np.isnan(pixels).all(axis=1)).sum(axis=1)
    if not (rows := np.flatnonzero((across > 1) & (batch.unit >= 0))).size:
        return None
    pixels, across, unit, instrument = (
        pixels[rows],
        across[rows],
        batch.unit[rows],
        reader.instrument,
    )

    def number(name: str, otherwise: float) -> Array:
        values = cells.numbers(columns.raw(name))[rows] if name in columns else np.nan * rows
        return np.where(np.isfinite(values), values, otherwise)

    gate, exposure_s = number("gate", 0), instrument.per_unit("exposure_s")[unit]
    for label, share in instrument.gates.items():
        exposure_s = np.where(
            label.isdecimal() and gate == int(label), share * exposure_s, exposure_s
        )
    stamps = Stamps.of(
        pixels,
        background=batch.background[rows] / across,
        read_variance=batch.read_noise[rows] ** 2 / across,
        smear=np.nan_to_num(np.abs(number("ac_rate", 0)) * exposure_s),
        binning=np.rint(number("ac_binning", 1)).clip(1, _MAX_BINNING),
        gate=gate,
    )
    full = pixels >= reader.saturation_levels[unit, None, None]
    highest = np.fmax.reduce(pixels, axis=(1, 2))
    return TwoDimensional(rows, stamps.without(full), np.asarray(full.any(axis=(1, 2))), highest)
