"""The pass that adds all windows to the sums of their unit and interval.

Workers add up the gradient. They send back the windows that are held out, and the weighted subset
from which the matrix of the normal equations is made.
"""

from collections.abc import Mapping
from functools import partial, reduce
from typing import NamedTuple

import attrs
import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array, group_rows, in_parts
from gaiacal.calibration.checkpoint import MAX_KEPT, MAX_KEPT_OF_MONTHS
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
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.reader import WindowReader
from gaiacal.threads import stream_map
from gaiacal.windows.batch import NO_SOURCE, WindowBatch, Windows

_MAX_HELD_OUT = (200_000, 80_000)  # windows, which wait in memory: in all, and of one interval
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


@attrs.frozen(eq=False)
class _Division:
    """Decides what each window of one interval is for. It goes by the window's content alone, so
    that the order, the batches and the workers change nothing.
    """

    interval: int
    fit: UnitFit  # without the bank's sums, which workers do not need
    held_out: float  # the share of the sources that are held out
    sampled: Mapping[int, float]  # by stratum: the share that is in the sample, if not all is
    in_matrix: float  # the share of all windows that go into the matrix
    in_sample: float
    mean_peak: float

    def weights(self, batch: WindowBatch) -> Array:
        """Each window's weight in the matrix, which is zero for most of them if they are many."""
        if self.in_matrix == 1:
            return np.ones(len(batch))
        strata, place = number_keys(strata_of(batch, self.interval))
        sampled = np.take([self.sampled.get(stratum, 1.0) for stratum in strata.tolist()], place)
        shares = matrix_shares(batch, sampled * self.in_matrix / self.in_sample, self.mean_peak)
        return np.asarray((fingerprints(batch) * _ODD < shares * 2.0**64) / shares)

    def divided(self, windows: Windows, prints: Array) -> _Share:
        """Divide windows that have these fingerprints, and fit those that only add a gradient."""
        batch = windows.batch
        of_source = batch.source.view(np.uint64) * _ODD >> np.uint64(32)
        # The sample was chosen by the fingerprints' high bits, so this takes the low ones.
        drawn = np.where(batch.source == NO_SOURCE, prints, of_source).astype(np.uint32)
        held, weighted = drawn < self.held_out * 2**32, self.weights(batch) > 0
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

    def __init__(self, division: _Division, keeps_windows: bool) -> None:
        self.division, self._keeps_windows = division, keeps_windows
        self.fit, self.total = division.fit, division.fit.no_statistics()
        self.waiting: list[WindowBatch] = []
        self._held_out: list[Windows] = []
        self._kept: list[Windows] = []

    def take(self, share: _Share) -> None:
        reduce(Statistics.add, share.gradients, self.total)
        self.waiting.append(share.for_matrix)
        self._held_out.append(share.held_out)
        self._kept += [Windows(share.for_matrix, {}), share.held_out] * self._keeps_windows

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


@attrs.frozen(eq=False)
class Accumulation:
    """The pass that adds up all the windows, for any of a run's intervals.

    Args:
        inputs, router, meter: The run's tables, its router and its progress meter.
        samples: A sample of each interval's windows.
        sampled: By stratum: the share of its windows that are in the samples, if not all are.
        kept: For each interval: the windows that the bank keeps, which are added as well.
    """

    inputs: InputTables
    router: Router
    meter: Meter
    samples: Mapping[int, WindowBatch]
    sampled: Mapping[int, float]
    kept: Mapping[int, Windows]

    def run(self, fits: Mapping[int, UnitFit]) -> dict[int, Gathered]:
        divisions, gathered = {}, {}
        for interval, fit in fits.items():
            divisions[interval], keeps_windows = self._division(interval, fit)
            gathered[interval] = Gathered(divisions[interval], keeps_windows)
            none = self.samples[interval].take(np.zeros(0, int))
            old = self.kept.get(interval, Windows(none, {}))
            gathered[interval].take(divisions[interval].divided(old, fingerprints(old.batch)))
        for windows, shares in self.inputs.map(None, partial(_divide, self.router, divisions)):
            self.meter.advance(windows * READING)
            for interval, share in shares.items():
                gathered[interval].take(share)
            if sum(len(part) for each in gathered.values() for part in each.waiting) > _WAITING:
                self._add_waiting(gathered)
        self._add_waiting(gathered)
        return gathered

    def _add_waiting(self, gathered: Mapping[int, Gathered]) -> None:
        for added in stream_map(Gathered.add_waiting, gathered.values()):
            self.meter.advance(added * SUMMING)

    def _division(self, interval: int, fit: UnitFit) -> tuple[_Division, bool]:
        """How to divide an interval's windows, and whether the bank is to keep its windows."""
        windows, sample, (least, share, most) = fit.task.windows, self.samples[interval], _IN_MATRIX
        intervals = len(self.samples)
        room = min(_MAX_HELD_OUT[0] / intervals, _MAX_HELD_OUT[1])
        held_out = min(fit.task.settings.held_out, room / max(windows, 1))
        # If the subset left a knot few windows, the evidence would take their noise for a drift.
        if len(fit.layout.regressors.knots) <= 2:
            least = max(least // intervals, MAX_KEPT)
        wanted = np.clip(share * windows, least, most)
        ages = fit.layout.regressors.axes[-1].varies
        division = _Division(
            interval,
            attrs.evolve(fit, earlier=None),
            held_out * (windows >= _MIN_TO_HOLD_OUT),
            self.sampled,
            wanted / windows if windows > 1.5 * wanted else 1.0,
            len(sample) / max(windows, 1),
            mean_peak(sample),
        )
        few = windows <= (min(MAX_KEPT_OF_MONTHS, least) if ages else MAX_KEPT)
        return division, few and not fit.earlier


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
