"""Finding the level at which a detector's pixels saturate."""

from collections.abc import Mapping
from functools import partial
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.pixels import read_windows
from gaiacal.tables.reader import WindowReader

_PEAKS = 2000  # so many of each unit's highest peaks are kept
_DEPTH = 0.015  # the depth of a pile of peaks, as a share of its level
_LEAST, _CONTRAST = 4, 6  # a pile's fewest windows, and its least density over that just below it
_BELOW_THE_PILE = 0.98
_SAME_LEVEL = 1 + 4 * _DEPTH


@attrs.define
class _Peaks:
    """By unit: the highest pixels of its brightest windows."""

    units: dict[int, Array] = attrs.field(factory=dict)

    def merge(self, other: "_Peaks") -> Self:
        for unit, peaks in other.units.items():
            self.units[unit] = np.sort(np.append(self.units.get(unit, []), peaks))[-_PEAKS:]
        return self


def saturation_levels(
    reader: WindowReader, inputs: InputTables, learned: Mapping[int, float | None]
) -> Array:
    """Each unit's saturation level, in electrons a pixel.

    The level is where peaks pile up, in that unit or else in the others.
    A level that earlier runs `learned` stays, unless these windows show a clearly lower one. It
    decides which samples are masked, and windows are known again by their other samples.
    """
    found = inputs.fold("Looking for saturation", _Peaks, partial(_add_peaks, reader)).units
    piles = {unit: level for unit, peaks in found.items() if (level := pile_of(peaks))}
    every = np.concatenate([[], *found.values()])
    usual = np.median([*piles.values()]) if piles else pile_of(every)
    levels = reader.instrument.per_unit("full_well").copy()
    for unit, peaks in found.items():
        if unit in piles:
            levels[unit] = piles[unit]
        elif usual and np.quantile(peaks, 0.99) < usual * _SAME_LEVEL:
            levels[unit] = usual
    for unit, level in learned.items():
        if level and not (usual and unit in found and levels[unit] * _SAME_LEVEL < level):
            levels[unit] = level
    return levels


def _add_peaks(reader: WindowReader, total: _Peaks, _: int, columns: Columns) -> None:
    batch, found = read_windows(reader, columns, SampleLayout.of(columns))
    if found:
        known = np.isfinite(found.highest)
        units, highest = batch.unit[found.rows][known], found.highest[known]
        total.merge(_Peaks({unit: highest[rows] for unit, rows in group_rows(units).items()}))


def pile_of(peaks: Array) -> float | None:
    """The level just below the highest pile of peaks, or None if there is no pile.

    A pile is a level that many peaks reach and few exceed; cosmic rays may exceed it.

    A pile is narrow if samples are clipped, and wider if the wells fill. The narrower it is, the
    fewer peaks chance would put in it.
    """
    peaks = np.sort(peaks)
    above = len(peaks) - np.searchsorted(peaks, peaks, "right")
    for depth in (_DEPTH, _DEPTH / 100):
        edges = np.searchsorted(peaks, np.outer([1 - 11 * depth, 1 - depth], peaks))
        within, below = len(peaks) - above - edges[1], (edges[1] - edges[0]) / 10
        piled = (within >= _LEAST + _CONTRAST * below + 4 * below**0.5) & (above <= 0.1 * within)
        if piled.any():
            top = int(np.flatnonzero(piled)[-1])
            return _BELOW_THE_PILE * float(np.median(peaks[edges[1, top] : top + 1]))
    return None
