"""The two-dimensional part of a run: where pixels saturate, and then the profiles.

Both come from a sample of each span's windows, chosen by their fingerprints.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.bank.stamps import coordinates_of, line_of
from gaiacal.calibration.inputs.routing import Router
from gaiacal.estimation.stamp.shapes import compressed, first_profile
from gaiacal.estimation.stamp.solving import Fitted, StampSample, fit_profiles
from gaiacal.kernels.line.fit import fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.stamp.fit import first_guess, fit_stamps
from gaiacal.kernels.stamp.images import FLUX, OFFSET, POSITION
from gaiacal.passes.inputs import InputTables
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.stamp import IN_A_BANK, PACES, StampProfile
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.pixels import read_windows
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import BatchRows, WindowBatch
from gaiacal.windows.flags import Flag
from gaiacal.windows.stamps import Stamps, centre_across

_IN_ALL, _IN_A_SPAN = 100_000, (400, 12_000)  # windows in the samples
_PEAKS = 2000  # of a unit
_FEWEST = 12  # in all
_ROUNDS = (0.2, 0.2, 0.35, 0.35, 0.6, 1, 1)  # each one's share of the unknowns
_RICH, _POOR_SHARE = 2000, 0.6  # windows in a typical sample; the most of that share with fewer
_PILE = (0.015, 4, 6)  # the top of the peaks; the windows there; and times as many as just below
_LOST_CHI2 = 6.0  # to compression, over a window's 216 pixels
_BELOW_THE_PILE = 0.98
_TIGHT = 100.0  # the precision of a one-dimensional position as a reference, over its own
_SHIFT = 5e-4  # pixels: the expected size of `_shifts`
_UNFIT = int(Flag.DEFAULT_COLOUR | Flag.COLOUR_CLAMPED | Flag.UNKNOWN_GROUP | Flag.OUT_OF_RANGE)


class _Windows(NamedTuple):
    batch: WindowBatch
    stamps: Stamps
    saturated: Array
    prints: Array

    def take(self, rows: Array) -> "_Windows":
        return _Windows(self.batch.take(rows), self.stamps.take(rows), *(a[rows] for a in self[2:]))


@attrs.define
class _Samples:
    """By span: the windows with the lowest fingerprints."""

    spans: dict[int, _Windows] = attrs.field(factory=dict)

    def merge(self, other: "_Samples") -> Self:
        most = int(np.clip(_IN_ALL // len({0, *self.spans, *other.spans}), *_IN_A_SPAN))
        for span, new in other.spans.items():
            if old := self.spans.get(span):
                new = _Windows(
                    WindowBatch.concatenate([old.batch, new.batch]),
                    Stamps.joined([old.stamps, new.stamps]),
                    np.append(old.saturated, new.saturated),
                    np.append(old.prints, new.prints),
                )
            self.spans[span] = new
        for span, each in self.spans.items():
            self.spans[span] = each.take(np.unique(each.prints, return_index=True)[1][:most])
        return self


@attrs.define
class _Peaks:
    """By unit: the highest pixels of its brightest windows."""

    units: dict[int, Array] = attrs.field(factory=dict)

    def merge(self, other: "_Peaks") -> Self:
        for unit, peaks in other.units.items():
            self.units[unit] = np.sort(np.append(self.units.get(unit, []), peaks))[-_PEAKS:]
        return self


def has_stamps(inputs: InputTables) -> bool:
    return any(SampleLayout.of(head).may_have_pixels(head) for head in inputs.heads())


def with_saturation(reader: WindowReader, inputs: InputTables) -> WindowReader:
    """With the levels at which peaks pile up. A unit that shows none takes the usual one."""
    found = inputs.fold("Looking for saturation", partial(_peaks, reader)).units
    if not found:
        return reader
    piles = {unit: level for unit, peaks in found.items() if (level := _pile(peaks))}
    levels = reader.saturation_levels.copy()
    usual = np.median([*piles.values()]) if piles else _pile(np.concatenate([[], *found.values()]))
    for unit, peaks in found.items():
        if unit in piles:
            levels[unit] = piles[unit]
        elif usual and np.quantile(peaks, 0.99) < usual * (1 + 4 * _PILE[0]):
            levels[unit] = usual
    return attrs.evolve(reader, saturation_levels=levels)


def _peaks(reader: WindowReader, tables: Iterable[tuple[int, Columns]]) -> _Peaks:
    result = _Peaks()
    for _, columns in tables:
        batch, found = read_windows(reader, columns, SampleLayout.of(columns))
        if found:
            known = np.isfinite(found.highest)
            units, highest = batch.unit[found.rows][known], found.highest[known]
            result.merge(_Peaks({unit: highest[rows] for unit, rows in group_rows(units).items()}))
    return result


def _pile(peaks: Array) -> float | None:
    """Just below the highest of them that many reach and few exceed, as cosmic rays may."""
    depth, least, contrast = _PILE
    peaks = np.sort(peaks)
    edges = np.searchsorted(peaks, np.outer([1 - 11 * depth, 1 - depth], peaks))
    above = len(peaks) - np.searchsorted(peaks, peaks, "right")
    within, below = len(peaks) - above - edges[1], (edges[1] - edges[0]) / 10
    piled = (within >= least + contrast * below + 4 * below**0.5) & (above <= 0.1 * within)
    if not piled.any():
        return None
    top = int(np.flatnonzero(piled)[-1])
    return _BELOW_THE_PILE * float(np.median(peaks[edges[1, top] : top + 1]))


def _sampled(router: Router, tables: Iterable[tuple[int, Columns]]) -> _Samples:
    result = _Samples()
    for source, columns in tables:
        batch, found = read_windows(router.reader, columns, SampleLayout.of(columns))
        if found:
            _, spans, prints = router.placed(source, batch)
            windows = _Windows(batch.take(found.rows), *found[1:3], prints[found.rows])
            spans = np.where(windows.batch.excluded == 0, spans[found.rows], -1)
            parts = {
                span: windows.take(rows) for span, rows in group_rows(spans).items() if span >= 0
            }
            result.merge(_Samples(parts))
    return result


def stamp_profiles(
    inputs: InputTables, router: Router, signals: Mapping[int, UnitSignals]
) -> dict[int, StampProfile]:
    """By span, for those of the one-dimensional `signals` that have two-dimensional windows."""
    reader, found = router.reader, inputs.fold("Sampling pixels", partial(_sampled, router)).spans
    rows, units = BatchRows(reader.variables, reader.keys), reader.instrument.units
    samples = {
        span: _sample(
            found[span], signals[span], rows, (units[found[span].batch.unit[0]].telescope, span)
        )
        for span in sorted(found.keys() & signals.keys())
    }
    samples = {span: each for span, each in samples.items() if len(each.stamps)}
    if sum(len(each.stamps) for each in samples.values()) < _FEWEST:
        return {}
    inputs.progress("Fitting two-dimensional profiles", 0, None)
    stamps, values = (
        Stamps.joined([s.stamps for s in samples.values()]),
        np.vstack([s.values for s in samples.values()]),
    )
    gates, counts = np.unique(stamps.gate, return_counts=True)
    width = float(np.max(stamps.pixels.shape[2] + stamps.smear))
    start, layout = first_profile(
        (float(np.median([signals[span].family.fwhm for span in samples])), _width_across(stamps)),
        (stamps.pixels.shape[1] / 2 + 1, width / 2 + 1),
        IN_A_BANK,
        np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)]).T,
        np.delete(gates, counts.argmax()).tolist(),
        on_a_line=True,
    )
    rich = np.median([len(each.stamps) for each in samples.values()]) >= _RICH
    shares = np.multiply(_ROUNDS, 1 if rich else _POOR_SHARE)
    layouts = {share: layout.shallower(share) for share in shares}
    fitted = fit_profiles(list(samples.values()), start, [layouts[share] for share in shares])
    profiles = {}
    for (span, sample), state in zip(samples.items(), fitted, strict=True):
        if (used := state.weights > 0).any():
            level = float(reader.saturation_levels[found[span].batch.unit[0]])
            flux = float(np.quantile(sample.stars[used, FLUX], 0.9))
            profile = compressed(state.profile, flux, _LOST_CHI2)
            profiles[span] = attrs.evolve(
                profile,
                shifts=_shifts(sample, state, profile).tolist(),
                flux_factor=float(
                    np.median(sample.stars[used, FLUX] / state.fit.stars[used, FLUX])
                ),
                centre_of_light=_centre_of_light(sample.stamps.take(used), state.fit.stars[used]),
                pace=len(PACES) - 1,
                saturation=level if np.isfinite(level) else None,
            )
    return profiles


def _sample(
    windows: _Windows, signals: UnitSignals, rows: BatchRows, path: tuple[int, int]
) -> StampSample:
    """A whole window is held to its one-dimensional position, which keeps the two origins one."""
    packed = PackedProfiles.of_signals(signals, rows)
    summed = fit(windows.batch, packed)
    usable = summed.located & (summed.flag & _UNFIT & ~int(np.median(summed.flag & _UNFIT)) == 0)
    (batch, stamps, saturated, _), summed = windows.take(np.flatnonzero(usable)), summed[usable]
    stars = first_guess(stamps)
    stars[:, POSITION], stars[:, FLUX] = summed.position - batch.window_start, summed.flux
    reference = np.column_stack([stars[:, POSITION], _TIGHT / summed.position_error**2])
    partial_sums = saturated | (summed.flag & Flag.MASKED_SAMPLES.value > 0)
    reference[partial_sums, 1] /= _TIGHT**2
    if signals.origin == "reference":
        told = partial_sums & np.isfinite(batch.reference_position)
        spread = batch.stated_reference_error**2 + signals.sample.reference_scatter**2 + 1e-9
        stars[told, POSITION] = (batch.reference_position - batch.window_start)[told]
        reference[told] = np.column_stack([stars[:, POSITION], 1 / spread])[told]
    line = line_of(batch, packed, 0, stars)[0]
    return StampSample(stamps, coordinates_of(batch, summed.flux), stars, path, line, reference)


def _shifts(sample: StampSample, state: Fitted, profile: StampProfile) -> Array:
    """What makes free fits of whole windows agree with their sums, which few shapes do not ensure.

    The two have most of their noise in common, so this adds little.
    """
    assert sample.reference is not None
    free = fit_stamps(sample.shapes(profile), state.fit.stars)
    place, precision = sample.reference.T
    whole = (
        (state.weights > 0)
        & free.located
        & (precision * free.errors[:, POSITION] ** 2 > _TIGHT / 4)
    )
    weights = np.sqrt(precision[whole] / _TIGHT)
    design = profile.regressors(sample.values, sample.stamps.gate)[whole] * weights[:, None]
    apart = (free.stars[:, POSITION] - place)[whole] * weights
    ridge = np.mean(apart**2) / _SHIFT**2 if whole.any() else 1.0
    return np.linalg.solve(
        design.T @ design + (ridge + 1e-9) * np.eye(design.shape[1]), apart @ design
    )


def _centre_of_light(stamps: Stamps, stars: Array) -> float:
    return float(np.median(centre_across(stamps.pixels) * stamps.binning - stars[:, OFFSET]))


def _width_across(stamps: Stamps) -> float:
    """The FWHM in pixels, from the share of the light in the brightest column."""
    profiles = stamps.light().sum(axis=1)
    widths = 0.8 * stamps.binning * profiles.sum(axis=1) / profiles.max(axis=1).clip(1)
    return float(np.clip(np.quantile(widths, 0.2), 1.2, 8))
