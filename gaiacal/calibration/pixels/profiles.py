"""The two-dimensional part of a run.

The profiles come from a sample of each interval's windows, chosen by their fingerprints. The bank
keeps that sample, so that the windows of a later run join it.
"""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.bank.stamps import coordinates_of, line_of
from gaiacal.calibration.checkpoint import fields_among, named_arrays
from gaiacal.calibration.inputs.routing import Router
from gaiacal.calibration.pixels.fitting import Fitted, StampSample, fit_profiles
from gaiacal.kernels.line.fit import fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.stamp.fit import first_guess, fit_stamps
from gaiacal.kernels.stamp.images import FLUX, OFFSET, POSITION
from gaiacal.model.stamp_shapes import compressed, first_profile
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.stamp import IN_A_BANK, StampProfile
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.pixels import read_windows
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import BatchRows, WindowBatch
from gaiacal.windows.flags import Flag
from gaiacal.windows.stamps import Stamps, centre_across

_MOST_SAMPLED = 100_000  # windows of all intervals together
_IN_AN_INTERVAL = 400, 6000  # the limits on one interval's sample
_FEWEST = 12  # with fewer windows in all, no profile is fitted
_STAGES = (0.2, 1)  # the share of the unknowns in each stage of the fit
_RICH, _LEAST_SHARE = 2000, 0.5  # windows in a sample that call for all unknowns; fewer need less
_LOST_CHI2 = 6.0  # the chi-square that compression may add, over a window's 216 pixels
_TIGHT = 100.0  # the precision of a one-dimensional position as a reference, over its own
_SHIFT = 5e-4  # pixels: the expected size of `_shifts`
_UNFIT = int(Flag.DEFAULT_COLOUR | Flag.COLOUR_CLAMPED | Flag.UNKNOWN_GROUP | Flag.OUT_OF_RANGE)


class PixelWindows(NamedTuple):
    """Two-dimensional windows: their sums across scan, their pixels, and their fingerprints."""

    batch: WindowBatch
    stamps: Stamps
    saturated: Array
    prints: Array

    def take(self, rows: Array) -> "PixelWindows":
        batch, stamps = self.batch.take(rows), self.stamps.take(rows)
        return PixelWindows(batch, stamps, self.saturated[rows], self.prints[rows])

    def to_arrays(self, rows: BatchRows) -> dict[str, Array]:
        """The arrays in which a bank keeps these windows. `rows` names the batch's rows."""
        arrays = named_arrays(self.batch, "summed ") | named_arrays(self.stamps, "pixels ")
        arrays["pixels rows"] = np.array(json.dumps(rows))
        return arrays | {"pixels saturated": self.saturated, "pixels prints": self.prints}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], rows: BatchRows) -> Self | None:
        """The windows that these arrays hold, if any, for a run that reads these `rows`."""
        if "pixels rows" not in arrays:
            return None
        batch = WindowBatch.of(**fields_among(WindowBatch, arrays, "summed "))
        return cls(
            batch.in_rows(BatchRows(*json.loads(arrays["pixels rows"].item())), rows),
            Stamps(**fields_among(Stamps, arrays, "pixels ")),
            arrays["pixels saturated"],
            arrays["pixels prints"],
        )


@attrs.define
class _StampDraw:
    """By interval: the windows with the lowest fingerprints."""

    intervals: dict[int, PixelWindows] = attrs.field(factory=dict)

    def merge(self, other: "_StampDraw") -> Self:
        count = len({0, *self.intervals, *other.intervals})
        most = int(np.clip(_MOST_SAMPLED // count, *_IN_AN_INTERVAL))
        for interval, new in other.intervals.items():
            if old := self.intervals.get(interval):
                new = PixelWindows(
                    WindowBatch.concatenate([old.batch, new.batch]),
                    Stamps.joined([old.stamps, new.stamps]),
                    np.append(old.saturated, new.saturated),
                    np.append(old.prints, new.prints),
                )
            self.intervals[interval] = new
        for interval, each in self.intervals.items():
            lowest = np.unique(each.prints, return_index=True)[1][:most]
            self.intervals[interval] = each.take(lowest)
        return self


def has_stamps(inputs: InputTables) -> bool:
    return any(SampleLayout.of(head).may_have_pixels(head) for head in inputs.heads)


def _add_stamps(router: Router, draw: _StampDraw, source: int, columns: Columns) -> None:
    batch, found = read_windows(router.reader, columns, SampleLayout.of(columns))
    if found:
        _, intervals, prints = router.route(source, columns, batch)
        windows = PixelWindows(batch.take(found.rows), *found[1:3], prints[found.rows])
        intervals = np.where(windows.batch.excluded == 0, intervals[found.rows], -1)
        parts = {n: windows.take(rows) for n, rows in group_rows(intervals).items() if n >= 0}
        draw.merge(_StampDraw(parts))


def sampled_pixels(
    inputs: InputTables, router: Router, kept: Mapping[int, PixelWindows]
) -> dict[int, PixelWindows]:
    """By interval: a sample of the input's two-dimensional windows and the `kept` ones.

    It is empty if the input has no such windows.
    """
    new = inputs.fold("Sampling pixels", _StampDraw, partial(_add_stamps, router))
    return new.merge(_StampDraw(dict(kept))).intervals if new.intervals else {}


def stamp_profiles(
    found: Mapping[int, PixelWindows],
    signals: Mapping[int, UnitSignals],
    reader: WindowReader,
    iterations: int,
    tick: Callable[[float], None],
) -> dict[int, StampProfile]:
    """Fit a two-dimensional profile for each interval that has both `signals` and such windows."""
    rows, units = BatchRows(reader.variables, reader.keys), reader.instrument.units
    samples = {}
    for interval in sorted(found.keys() & signals.keys()):
        telescope = units[found[interval].batch.unit[0]].telescope
        sample = _sample(found[interval], signals[interval], rows, (telescope, interval))
        if len(sample.stamps):
            samples[interval] = sample
    if sum(len(each.stamps) for each in samples.values()) < _FEWEST:
        return {}
    stamps = Stamps.joined([s.stamps for s in samples.values()])
    values = np.vstack([s.values for s in samples.values()])
    gates, counts = np.unique(stamps.gate, return_counts=True)
    width = float(np.max(stamps.pixels.shape[2] + stamps.smear))
    start, layout = first_profile(
        (float(np.median([signals[n].family.fwhm for n in samples])), _width_across(stamps)),
        (stamps.pixels.shape[1] / 2 + 1, width / 2 + 1),
        IN_A_BANK,
        np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)]).T,
        np.delete(gates, counts.argmax()).tolist(),
        on_a_line=True,
    )
    windows = np.median([len(each.stamps) for each in samples.values()])
    shares = np.multiply(_STAGES, np.clip(np.sqrt(windows / _RICH), _LEAST_SHARE, 1))
    stages = [layout.shallower(share) for share in shares]
    fitted = fit_profiles(list(samples.values()), start, stages, iterations, tick)
    profiles = {}
    for (interval, sample), state in zip(samples.items(), fitted, strict=True):
        if (used := state.weights > 0).any():
            flux = float(np.quantile(sample.stars[used, FLUX], 0.9))
            profile, stars = compressed(state.profile, flux, _LOST_CHI2), state.fit.stars[used]
            centres = centre_across(sample.stamps.pixels[used]) * sample.stamps.binning[used]
            profiles[interval] = attrs.evolve(
                profile,
                shifts=_shifts(sample, state, profile).tolist(),
                flux_factor=float(np.median(sample.stars[used, FLUX] / stars[:, FLUX])),
                centre_of_light=float(np.median(centres - stars[:, OFFSET])),
            )
    return profiles


def _sample(
    windows: PixelWindows, signals: UnitSignals, rows: BatchRows, path: tuple[int, int]
) -> StampSample:
    """One interval's usable windows, ready for the two-dimensional fit.

    A window with no masked or saturated samples is held to its one-dimensional position, so that
    both profiles have the same origin.
    """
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
    """Each regressor's shift that makes free fits of whole windows agree with their sums' fits.

    A profile with few shapes does not ensure that by itself. The two fits have most of their noise
    in common, so the shifts add little noise.
    """
    assert sample.reference is not None
    free = fit_stamps(sample.shapes(profile), state.fit.stars)
    place, precision = sample.reference.T
    held = precision * free.errors[:, POSITION] ** 2 > _TIGHT / 4
    whole = held & (state.weights > 0) & free.located
    weights = np.sqrt(precision[whole] / _TIGHT)
    design = profile.regressors(sample.values, sample.stamps.gate)[whole] * weights[:, None]
    apart = (free.stars[:, POSITION] - place)[whole] * weights
    ridge = np.mean(apart**2) / _SHIFT**2 if whole.any() else 1.0
    normal = design.T @ design + (ridge + 1e-9) * np.eye(design.shape[1])
    return np.linalg.solve(normal, apart @ design)


def _width_across(stamps: Stamps) -> float:
    """The FWHM in pixels, from the share of the light in the brightest column."""
    profiles = stamps.light().sum(axis=1)
    widths = 0.8 * stamps.binning * profiles.sum(axis=1) / profiles.max(axis=1).clip(1)
    return float(np.clip(np.quantile(widths, 0.2), 1.2, 8))
