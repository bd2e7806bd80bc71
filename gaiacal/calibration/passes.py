"""The pass that adds all windows to the sums of their unit and interval.

Workers add up the gradient. They send back the windows that are held out, and the weighted subset
from which the matrix of the normal equations is made.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array, group_rows, in_parts
from gaiacal.calibration.checkpoint import MAX_KEPT, MAX_KEPT_OF_MONTHS
from gaiacal.calibration.inheritance import Inheritance
from gaiacal.calibration.inputs.routing import Router, strata_of
from gaiacal.calibration.meter import READING, SUMMING, Meter
from gaiacal.calibration.statistics import gather, matrix_shares, mean_peak, statistics_of
from gaiacal.calibration.unit_fit import Gradient, Statistics, UnitFit
from gaiacal.kernels.line.fit import RESULT_COLUMNS
from gaiacal.profiles.variables import INJECTION
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.names import TEFF, is_known
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.digests import fingerprints, number_keys
from gaiacal.tables.reader import WindowReader
from gaiacal.threads import stream_map
from gaiacal.windows.batch import NO_SOURCE, WindowBatch, Windows

_MAX_HELD_OUT = (200_000, 40_000)  # windows, which wait in memory: in all, and of one interval
_MIN_TO_HOLD_OUT = 100
# How many windows go into the matrix: the least for a run, the share of an interval's windows, and
# the most for an interval.
_IN_MATRIX = (16_000, 0.02, 200_000)
_WAITING = 200_000  # so many windows may wait before they are added to the matrices
_IN_CACHE = 16_384  # the fits of so many windows stay in the processor's cache
_MAX_OTHER_COLUMNS = 48
_ODD = np.uint64(0xD6E8FEB86659FD93)


class _Share(NamedTuple):
    """Some windows of one interval, divided by what they are needed for."""

    gradients: list[Gradient]  # from the windows that are neither for the matrix nor held out
    for_matrix: WindowBatch
    held_out: Windows


class _Division:
    """Decides what each window of one interval is for. It goes by the window's content alone, so
    that the order, the batches and the workers change nothing.

    Attributes:
        fit: It lacks the bank's sums, which workers do not need.
        in_matrix: The share of all windows that go into the matrix.
        keeps_windows: Whether the bank is to keep the windows in place of their sums.
    """

    def __init__(self, interval: int, fit: UnitFit, inherited: Inheritance) -> None:
        self._interval, self.fit = interval, attrs.evolve(fit, earlier=None)
        windows, (least, share, most) = fit.task.windows, _IN_MATRIX
        sample, intervals = inherited.samples[interval], len(inherited.samples)
        self._in_sample, self._mean_peak = len(sample) / max(windows, 1), mean_peak(sample)
        self._sampled = inherited.intake.sampled
        room = min(_MAX_HELD_OUT[0] / intervals, _MAX_HELD_OUT[1])
        held_out = min(fit.task.settings.held_out, room / max(windows, 1))
        self._held_out = held_out * (windows >= _MIN_TO_HOLD_OUT)  # a share of the sources
        # If the subset left a knot few windows, the evidence would take their noise for a drift.
        if len(fit.layout.regressors.knots) <= 2:
            least = max(least // intervals, MAX_KEPT)
        wanted = np.clip(share * windows, least, most)
        self.in_matrix = wanted / windows if windows > 1.5 * wanted else 1.0
        ages = fit.layout.regressors.axes[-1].varies
        few = windows <= (min(MAX_KEPT_OF_MONTHS, least) if ages else MAX_KEPT)
        self.keeps_windows = few and not fit.earlier

    def weights(self, batch: WindowBatch) -> Array:
        """Each window's weight in the matrix, which is zero for most of them if they are many."""
        if self.in_matrix == 1:
            return np.ones(len(batch))
        strata, place = number_keys(strata_of(batch, self._interval))
        sampled = np.take([self._sampled.get(stratum, 1.0) for stratum in strata.tolist()], place)
        shares = matrix_shares(batch, sampled * self.in_matrix / self._in_sample, self._mean_peak)
        return np.asarray((fingerprints(batch) * _ODD < shares * 2.0**64) / shares)

    def divided(self, windows: Windows, prints: Array) -> _Share:
        """Divide windows that have these fingerprints, and fit those that only add a gradient."""
        batch = windows.batch
        of_source = batch.source.view(np.uint64) * _ODD >> np.uint64(32)
        # The sample was chosen by the fingerprints' high bits, so this takes the low ones.
        drawn = np.where(batch.source == NO_SOURCE, prints, of_source).astype(np.uint32)
        held, weighted = drawn < self._held_out * 2**32, self.weights(batch) > 0
        rest = np.flatnonzero(~held & ~weighted)
        parts = in_parts(rest, _IN_CACHE)
        gradients = [gather(self.fit, batch.take(rows)) for rows in parts]
        return _Share(gradients, batch.take(~held & weighted), windows.take(held))

    def statistics(self, batch: WindowBatch) -> Statistics:
        return statistics_of(self.fit, batch, self.weights(batch))


def _divide(
    router: Router, divisions: Mapping[int, _Division], source: int, columns: Columns
) -> tuple[int, dict[int, _Share]]:
    batch, intervals, prints = router.route(source, columns)
    windows, shares = Windows(batch, _other_numbers(columns, router.reader)), {}
    for interval, rows in group_rows(intervals).items():
        if division := divisions.get(interval):
            part = windows if len(rows) == len(batch) else windows.take(rows)
            shares[interval] = division.divided(part, prints[rows])
    return len(batch), shares


class Gathered:
    """What a pass has found of one interval. `total` lacks the held-out windows at first."""

    def __init__(self, division: _Division) -> None:
        self.division = division
        self.fit, self.total = division.fit, division.fit.no_statistics()
        self.waiting: list[WindowBatch] = []
        self._held_out: list[Windows] = []
        self._kept: list[Windows] = []

    def take(self, share: _Share) -> None:
        for gradient in share.gradients:
            self.total.add(gradient)
        self.waiting.append(share.for_matrix)
        self._held_out.append(share.held_out)
        self._kept += [Windows(share.for_matrix, {}), share.held_out] * self.division.keeps_windows

    def add_waiting(self) -> int:
        """Add the windows that wait for the matrix, and return their number."""
        if not self.waiting:
            return 0
        batch, self.waiting = WindowBatch.concatenate(self.waiting), []
        self.total.add(self.division.statistics(batch))
        return len(batch)

    def add_held_out(self) -> Statistics:
        """Return the `total` with the held-out windows, which then are held out no longer."""
        held_out = self.held_out
        self._held_out = [held_out.take(np.zeros(0, int))]
        return self.total.add(self.fit.completed(self.division.statistics(held_out.batch)))

    @property
    def held_out(self) -> Windows:
        return Windows.joined(self._held_out)

    @property
    def kept(self) -> Windows | None:
        """All the windows, if they are so few that the bank keeps them in place of their sums."""
        return Windows.joined(self._kept) if self._kept else None


def accumulated(
    fits: Mapping[int, UnitFit], inherited: Inheritance, meter: Meter
) -> dict[int, Gathered]:
    """Add up all the windows of these intervals: the run's, and any that the bank keeps."""
    divisions = {interval: _Division(interval, fit, inherited) for interval, fit in fits.items()}
    gathered = {interval: Gathered(division) for interval, division in divisions.items()}

    def add_waiting() -> None:
        for added in stream_map(Gathered.add_waiting, gathered.values()):
            meter.advance(added * SUMMING)

    for interval, division in divisions.items():
        none = inherited.samples[interval].take(np.zeros(0, int))
        old = kept.windows if (kept := inherited.windows.get(interval)) else Windows(none, {})
        gathered[interval].take(division.divided(old, fingerprints(old.batch)))
    intake = inherited.intake
    for windows, shares in intake.inputs.map(None, partial(_divide, intake.router, divisions)):
        meter.advance(windows * READING)
        for interval, share in shares.items():
            gathered[interval].take(share)
        if sum(len(part) for each in gathered.values() for part in each.waiting) > _WAITING:
            add_waiting()
    add_waiting()
    return gathered


def _other_numbers(columns: Columns, reader: WindowReader) -> dict[str, Array]:
    """The numeric columns that the model lacks, against which held-out residuals are tested.

    They are never a simulator's truth, nor results of an earlier fit, which follow the residuals.
    """
    taken = {*reader.variables, *reader.keys, *INJECTION.aliases, *RESULT_COLUMNS}
    found: dict[str, Array] = {}
    for name in columns.other_names:
        unused = name not in taken and (name in TEFF or not is_known(name))
        if unused and not name.startswith("true_") and columns.names.count(name) == 1:
            kind = cells.plain(columns.raw(name)[:0]).type
            numeric = pa.types.is_primitive(kind) and not pa.types.is_temporal(kind)
            if numeric and kind != pa.null() and len(found) < _MAX_OTHER_COLUMNS:
                found[name] = cells.numbers(columns.raw(name)).astype(np.float32)
    return found
