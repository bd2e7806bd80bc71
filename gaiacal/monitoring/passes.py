"""The two passes over the windows: a robust look at each period, then its sums."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.health import sums
from gaiacal.calibration.checks.residuals import Residuals, source_numbers
from gaiacal.calibration.screens import screening
from gaiacal.errors import TableError
from gaiacal.instrument.clock import NO_TIME
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.inspection import COLOUR_COLUMNS
from gaiacal.tables.passes.digests import Block, fingerprints, number_keys
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.passes.repeats import LEFT_OUT, Repeats
from gaiacal.tables.passes.survey import Reservoir, Survey
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.digest import block_keys
from gaiacal.windows.flags import Flag

# Why a window is not measured. These stand in for its interval's index.
_NO_TEMPLATE, _NO_TIME, _DOUBTFUL, _NOT_CLEAN = -1, -2, -5, -6
_SKIPPED = {_NO_TEMPLATE: "no template", _NO_TIME: "no time", **LEFT_OUT}
_SKIPPED |= {_DOUBTFUL: "doubtful colour", _NOT_CLEAN: "not clean in the catalog"}
_UNCALIBRATED = int(
    Flag.COLOUR_UNCALIBRATED | Flag.OUT_OF_RANGE | Flag.UNKNOWN_GROUP | Flag.VARIABLE_MISSING
)

_MAX_FLUX = 30.0  # times the typical calibration star's: brighter ones weigh no more
MAX_PERIODS = 250_000  # units × periods in one run
_OF_A_SOURCE = 0.03  # the least share of a window's variance that is common to its source's windows
_BAD_COLOUR = int(Flag.COLOUR_CLAMPED | Flag.DEFAULT_COLOUR)


class Calibrated(NamedTuple):
    """Figures from the calibration of each window's interval, with an entry for each window."""

    reference_scatter: Array  # pixels
    information: Array  # pixels⁻²
    typical_flux: Array
    rejection_sigma: Array  # so that the monitor and the calibration use the same stars
    fwhm: Array


@attrs.frozen(eq=False)
class ResidualMeter:
    """Measures windows against one revision of a bank."""

    bank: TemplateBank
    reader: WindowReader
    period_ns: int
    repeats: Repeats = attrs.Factory(Repeats)

    def route(self, source: int, columns: Columns) -> tuple[WindowBatch, Array, Array]:
        """Read a table. Returns its windows, their intervals, and their blocks' keys.

        A window that is not measured has one of the `_SKIPPED` codes in place of its interval.

        A window's key does not depend on its colour or on a catalog, which may come later.
        """
        batch = self.reader.batch(columns)
        interval = self.bank.snapshot.timeline.find(batch.unit, batch.time)
        interval[batch.time == NO_TIME] = _NO_TIME
        self.repeats.mark(interval, batch, (source, columns.first_row), self.period_ns)
        keys = block_keys(interval, batch.time, self.period_ns)
        if columns.first_of(*COLOUR_COLUMNS) or self.reader.catalog is not None:
            interval[(interval >= 0) & (batch.flag & _BAD_COLOUR > 0)] = _DOUBTFUL
        interval[(interval >= 0) & (batch.excluded > 0)] = _NOT_CLEAN
        return batch, interval, keys

    def residuals(self, batch: WindowBatch, interval: Array) -> tuple[Residuals, Calibrated]:
        bank, (distinct, place) = self.bank.snapshot, number_keys(interval.astype(np.int64))
        units = [bank.model(bank.intervals[n]).signals for n in distinct]
        table = [
            [*(getattr(unit.sample, name) for name in Calibrated._fields[:-1]), unit.family.fwhm]
            for unit in units
        ]
        had = Calibrated(*np.transpose(table).take(place, axis=1))
        packed, profile = self.bank.locator.profiles(interval)
        return Residuals.of(batch, packed, profile, had.reference_scatter), had


def require_few_periods(label: str, periods: int) -> None:
    if periods > MAX_PERIODS:
        raise TableError(
            f"{label}: the windows fall in over {MAX_PERIODS:,} periods of all units together, "
            "which is the limit; use a longer --period or fewer files"
        )


def survey(meter: ResidualMeter, inputs: InputTables, stage: str) -> Survey:
    """Pass over the windows for their digests, and a sample of each period."""

    def add(result: Survey, source: int, columns: Columns) -> None:
        batch, interval, keys = meter.route(source, columns)
        periods = result.given.keys.union(number_keys(keys)[0].tolist())
        require_few_periods(columns.label, sum(key >= 0 for key in periods))  # before they use room
        prints = fingerprints(batch)
        result.given.add(source, columns.first_row, keys, prints, batch)
        skipped = np.bincount(-interval[interval < 0])
        result.tallies.update({_SKIPPED[-int(n)]: int(skipped[n]) for n in np.flatnonzero(skipped)})
        result.reservoir.add(batch, keys, prints, interval >= 0)

    return inputs.fold(stage, lambda: Survey(Reservoir(200_000, least=24, most=400)), add)


def centres(
    meter: ResidualMeter, sample: WindowBatch, keys: Array, windows: Mapping[Block, int]
) -> pd.DataFrame:
    """Each period's typical offset, extra variance and chi-square, in a row for each key.

    These let a large change be measured, rather than rejected.

    A row also has the period's number of `windows`, and the mean number of `others` in it that
    share a window's source.
    """
    found, _ = meter.residuals(sample, meter.bank.snapshot.timeline.find(sample.unit, sample.time))
    chi2 = found.fit.chi2 / found.expected_chi2 / chi2_quantile(0.0, found.fit.dof)
    frame = pd.DataFrame({"offset": found.offset, "chi2": chi2, "variance": found.variance}, keys)
    frame = frame.replace([np.inf, -np.inf], np.nan)
    groups = frame.groupby(level=0)
    apart = frame["offset"] - groups["offset"].transform("median")
    frame["square"] = apart**2 / screening.MEDIAN_SQUARE
    typical, allowance = frame.groupby(level=0).median(), 1 + 4 / np.sqrt(groups.size())
    scattered = typical["square"] > typical["variance"] * allowance**2
    shifted = typical["offset"] ** 2 > typical["variance"] * (allowance - 1) ** 2
    visits = frame.groupby([keys, source_numbers(sample.source)]).size()
    pairs, sampled = (visits * (visits - 1)).groupby(level=0).sum(), groups.size()
    counts = pd.Series(windows).groupby(level=1).sum().loc[typical.index]
    return pd.DataFrame(
        {
            "offset": typical["offset"].where(shifted, 0),
            "extra_variance": (typical["square"] - typical["variance"]).where(scattered, 0),
            "chi2": typical["chi2"].where(typical["chi2"] > allowance**0.5, 1),
            "others": pairs / sampled * (counts - 1) / (sampled - 1),
            "windows": counts,
        }
    ).fillna(0)


@attrs.define
class Totals:
    """A row of `sums` and the period's parts, for each key that `centres` lists."""

    sums: Array
    parts: Array

    def merge(self, other: "Totals") -> Self:
        self.sums, self.parts = self.sums + other.sums, self.parts + other.parts
        return self


def shapes_to_ppm(fwhm: Any) -> Array:
    """Factors from `ShapeResiduals` to ppm of width, and of Gram-Charlier skewness and kurtosis."""
    sigma = fwhm / 2.355
    return 1e6 * np.array([sigma**0, -6 / sigma**3, 24 / sigma**4])


def centred(totals: Totals) -> Array:
    """The parts, with each slope's weight and sum taken about its period's weighted mean."""
    parts, design = totals.parts.astype(float), totals.sums[:, sums.DESIGN]
    weight, offsets = parts[:, :, 0, 0], parts[:, :, 0, 1]
    whole = np.maximum(design[:, :1], 1e-300)
    mean_offset = offsets / np.maximum(weight, 1e-300)
    for n in (1, 2):
        spread = design[:, [sums.PAIRS.index((n, n))]] / whole - (design[:, [n]] / whole) ** 2
        parts[:, :, n, 1] -= parts[:, :, n, 0] * mean_offset
        parts[:, :, n, 0] = weight * spread
        parts[spread[:, 0] < 1e-3, :, n] = 0
    return parts


def measure(meter: ResidualMeter, inputs: InputTables, typical: pd.DataFrame) -> Totals:
    """Pass over the windows for the sums of each period that `typical` lists."""
    bins, scale = meter.bank.instrument.bins, meter.bank.instrument.uas_per_pixel
    bp_rp = meter.bank.colour_scale.bp_rp(bins.temperature(np.linspace(-1, 1, 257)))

    def empty() -> Totals:
        parts = np.zeros((len(typical), sums.PARTS, sums.LINEAR_MEASURES, 2), np.float32)
        return Totals(np.zeros((len(typical), sums.WIDTH)), parts)

    def add(totals: Totals, source: int, columns: Columns) -> None:
        batch, interval, keys = meter.route(source, columns)
        if not len(rows := np.flatnonzero(interval >= 0)):
            return
        batch, place = batch.take(rows), typical.index.get_indexer(keys[rows])
        found, had = meter.residuals(batch, interval[rows])
        colour = bp_rp.take(np.rint((batch.colour + 1) * 128).astype(int))
        terms = _terms(found, had, colour, typical.to_numpy().T.take(place, 1), scale)
        for column, values in terms.items():
            totals.sums[:, column] += np.bincount(place, values, len(typical))
        part = (batch.time % meter.period_ns // 1000 * sums.PARTS) // (meter.period_ns // 1000)
        by_term, cell = totals.parts.reshape(-1, sums.IN_A_PART.size).T, place * sums.PARTS + part
        for into, column in zip(by_term, sums.IN_A_PART.flat, strict=True):
            np.add.at(into, cell, terms[column].astype(np.float32))

    return inputs.fold("Measuring", empty, add)


def _usable(found: Residuals, sigmas: Array, typical: Array) -> tuple[Array, Array, Array]:
    """Which windows count, which of those pass the calibration's screens, and their variances."""
    fitted, (centre, extra_variance, typical_chi2) = found.fit, typical
    variance = found.variance + extra_variance
    counted = (fitted.flag & _UNCALIBRATED == 0) & ~screening.too_faint(fitted)
    used = counted & fitted.located & (fitted.flag & Flag.SATURATED.value == 0)
    used &= ~screening.fits_poorly(fitted, sigmas, found.expected_chi2 * typical_chi2)
    # The centre comes from a small sample and may be off, so it only ever lets more stars in.
    distance = np.minimum(np.abs(found.offset), np.abs(found.offset - centre))
    return counted, used & ~(distance**2 > sigmas**2 * variance), variance


def _terms(
    found: Residuals, had: Calibrated, colour: Array, typical: Array, uas_per_pixel: float
) -> dict[int, Array]:
    """What each window adds to each place in a row of sums."""
    fitted, (counted, used, variance) = found.fit, _usable(found, had.rejection_sigma, typical[:3])
    referenced = used & np.isfinite(found.offset)
    brightness = np.where(used, fitted.flux / had.typical_flux, 1)
    chi2 = np.where(used, fitted.chi2, 0)
    # A source repeats the error of its reference in all its windows, and perhaps in every period.
    of_reference, (others, windows) = np.nan_to_num(1 - found.noise / variance), typical[3:]
    repeated = others * np.maximum(of_reference, _OF_A_SOURCE)
    share = np.minimum(1, _MAX_FLUX / brightness) / (1 + repeated)
    lasting = (repeated + of_reference) / (1 + repeated) / windows
    weight = np.where(referenced, share / (variance * uas_per_pixel**2), 0)
    offset = np.where(referenced, found.offset * uas_per_pixel, 0)
    template = found.of_colour + fitted.model_variance
    information = template / (found.of_colour * found.noise * had.information)
    axes = (1.0, colour, -2.5 * np.log10(brightness))
    terms = {
        sums.WINDOWS: counted,
        sums.USED: used,
        sums.REFERENCED: referenced,
        sums.CHI2: chi2,
        sums.CHI2_SQUARED: chi2**2,
        sums.OFFSET_SQUARED: weight * offset**2,
        sums.TEMPLATE_VARIANCE: np.where(referenced, weight * template * uas_per_pixel**2, 0),
        sums.TEMPLATE_SHARE: np.where(used, share * information + lasting, 0),
    }
    terms |= {sums.OFFSET.start + n: weight * offset * axis for n, axis in enumerate(axes)}
    for n, (i, j) in enumerate(sums.PAIRS, sums.DESIGN.start):
        terms[n] = weight * axes[i] * axes[j]
    for n, to_ppm in enumerate(shapes_to_ppm(had.fwhm)):
        amount = np.where(used, found.shapes.amounts[n], 0) * to_ppm
        precision = np.where(used, found.shapes.weights[n] * share / to_ppm**2, 0)
        terms[sums.SHAPE_WEIGHT.start + n] = precision
        terms[sums.SHAPE.start + n] = precision * amount
        terms[sums.SHAPE_SQUARED.start + n] = precision * amount**2
    return terms
