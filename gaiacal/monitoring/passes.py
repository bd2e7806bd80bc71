"""The two passes over the windows: a robust look at each period, then its sums."""

from collections.abc import Iterable
from typing import Self

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.bank.bank import TemplateBank
from gaiacal.flags import Flag
from gaiacal.instrument.clock import NO_TIME
from gaiacal.kernels.fit import Fit, ShapeResiduals, chi2_quantile, fit_with_shapes
from gaiacal.monitoring import sums
from gaiacal.passes.survey import Block, Reservoir, Survey, fingerprints, in_blocks, number_keys
from gaiacal.profiles.signals import COLOUR_NODES
from gaiacal.storage.ingested import block_keys
from gaiacal.tables.columns import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch

# Why a window has no interval to be measured in. These stand in for the interval's index.
SKIPPED = {-1: "no template", -2: "no time", -3: "doubtful colour", -4: "not clean in the catalog"}

_MAX_FLUX = 30.0  # times the typical calibration star's: brighter ones weigh no more
_BAD_COLOUR = int(Flag.COLOUR_CLAMPED | Flag.DEFAULT_COLOUR)


@attrs.frozen(eq=False)
class Residuals:
    """A batch's fits, with what the bank expects of them. Offsets and variances are in µas."""

    fit: Fit
    shapes: ShapeResiduals
    expected_chi2: Array
    offset: Array
    variance: Array  # without the template's
    template_variance: Array
    information: Array  # as a share of the calibration's
    typical_flux: Array
    sigma: Array  # of a Gaussian as wide as the profile
    rejection_sigma: Array  # the calibration's, so that both use the same stars


@attrs.frozen(eq=False)
class ResidualMeter:
    """Measures windows against one revision of a bank."""

    bank: TemplateBank
    reader: WindowReader
    period_ns: int

    def route(self, columns: Columns) -> tuple[WindowBatch, Array, Array]:
        """The windows, their intervals and their blocks' keys."""
        batch = self.reader.batch(columns)
        interval = self.bank.snapshot.timeline.find(batch.unit, batch.time)
        interval[batch.excluded > 0] = -4
        doubtful = batch.flag & _BAD_COLOUR
        if (
            "temperature" not in columns
            and not columns.first_of("nu_eff", "bp_rp")
            and self.reader.catalog is None
        ):
            doubtful = np.zeros_like(doubtful)  # all stars have the default colour
        interval[doubtful > 0] = -3
        interval[batch.time == NO_TIME] = -2
        return batch, interval, block_keys(interval, batch.time, self.period_ns)

    def residuals(self, batch: WindowBatch, interval: Array) -> Residuals:
        fitted, shapes = fit_with_shapes(batch, *self.bank.locator.profiles(interval))
        distinct, place = number_keys(interval.astype(np.int64))
        units = [
            self.bank.snapshot.model(self.bank.snapshot.intervals[n]).signals for n in distinct
        ]
        floor, slope, scatter, information, typical_flux, fwhm, rejection_sigma = np.array(
            [
                (
                    u.expected_chi2.floor,
                    u.expected_chi2.slope,
                    u.sample.reference_scatter,
                    u.sample.information,
                    u.sample.typical_flux,
                    u.family.fwhm,
                    u.sample.rejection_sigma,
                )
                for u in units
            ]
        ).T.take(place, axis=1)
        node = (batch.colour + 1) * ((COLOUR_NODES - 1) / 2)
        table, below = (
            np.array([u.uncertainty for u in units]),
            np.minimum(node.astype(int), COLOUR_NODES - 2),
        )
        lower, upper = table[place, below], table[place, below + 1]
        template = (lower + (node - below) * (upper - lower)) ** 2
        expected_chi2, scale = floor + slope * fitted.flux, self.bank.instrument.uas_per_pixel
        own = np.maximum(fitted.position_error**2 - template, 0.01 * template) * expected_chi2
        stated = np.minimum(np.abs(np.nan_to_num(batch.reference_error)), 1e9)
        return Residuals(
            fitted,
            shapes,
            expected_chi2,
            (fitted.position - batch.reference_position) * scale,
            (own + scatter**2 + stated**2) * scale**2,
            template * scale**2,
            1 / (own * information),
            typical_flux,
            fwhm / 2.355,
            rejection_sigma,
        )


def survey(meter: ResidualMeter, tables: Iterable[tuple[int, Columns]]) -> Survey:
    result = Survey(Reservoir(200_000, least=24, most=400))
    for source, columns in tables:
        batch, interval, keys = meter.route(columns)
        prints = fingerprints(batch)
        result.given.add(source, keys, prints)
        result.reservoir.add(batch, keys, prints, interval >= 0)
    return result


def centres(meter: ResidualMeter, sample: WindowBatch, keys: Array) -> pd.DataFrame:
    """By key: what is typical in that period, so that a large change is measured, not rejected."""
    found = meter.residuals(sample, meter.bank.snapshot.timeline.find(sample.unit, sample.time))
    chi2 = found.fit.chi2 / found.expected_chi2 / chi2_quantile(0.0, found.fit.dof)
    frame = pd.DataFrame({"offset": found.offset, "chi2": chi2, "variance": found.variance}, keys)
    frame = frame.replace([np.inf, -np.inf], np.nan)
    groups = frame.groupby(level=0)
    frame["square"] = (frame["offset"] - groups["offset"].transform("median")) ** 2 / 0.4549
    typical, allowance = frame.groupby(level=0).median(), 1 + 4 / np.sqrt(groups.size())
    scattered = typical["square"] > typical["variance"] * allowance**2
    shifted = typical["offset"] ** 2 > typical["variance"] * (allowance - 1) ** 2
    return pd.DataFrame(
        {
            "offset": typical["offset"].where(shifted, 0),
            "extra_variance": (typical["square"] - typical["variance"]).where(scattered, 0),
            "chi2": typical["chi2"].where(typical["chi2"] > allowance**0.5, 1),
        }
    ).fillna(0)


@attrs.define
class Totals:
    """A row of `sums` for each key of the `centres`."""

    sums: Array

    def merge(self, other: "Totals") -> Self:
        self.sums = self.sums + other.sums
        return self


def measure(
    meter: ResidualMeter,
    typical: pd.DataFrame,
    repeated: set[Block],
    tables: Iterable[tuple[int, Columns]],
) -> Totals:
    totals = np.zeros((len(typical), sums.WIDTH))
    bins, nodes = meter.bank.instrument.bins, np.linspace(-1, 1, 257)
    bp_rp = meter.bank.colour_scale.bp_rp(bins.temperature(nodes))
    for source, columns in tables:
        batch, interval, keys = meter.route(columns)
        rows = np.flatnonzero((interval >= 0) & ~in_blocks(repeated, source, keys))
        if not len(rows):
            continue
        batch = batch.take(rows)
        distinct, place = number_keys(keys[rows])
        place = np.searchsorted(typical.index.to_numpy(), distinct).take(place)
        colour = bp_rp.take(np.rint((batch.colour + 1) * 128).astype(int))
        terms = _terms(
            meter.residuals(batch, interval[rows]), colour, typical.to_numpy().T.take(place, 1)
        )
        for column, (chosen, values) in terms.items():
            totals[:, column] += np.bincount(place, np.where(chosen, values, 0), len(totals))
    return Totals(totals)


def _terms(
    found: Residuals, colour: Array, typical: Array
) -> dict[int, tuple[Array, Array | float]]:
    """For each place in a row of sums: which windows add to it, and what."""
    fitted, (centre, extra_variance, typical_chi2) = found.fit, typical
    chi2, variance = fitted.chi2 / found.expected_chi2, found.variance + extra_variance
    referenced = np.isfinite(found.offset)
    used = fitted.located & (fitted.flag & Flag.SATURATED.value == 0)
    used &= chi2 <= chi2_quantile(found.rejection_sigma, fitted.dof) * typical_chi2
    # The centre comes from a small sample and may be off, so it only ever lets more stars in.
    distance = np.minimum(np.abs(found.offset), np.abs(found.offset - centre))
    used &= ~referenced | (distance**2 <= found.rejection_sigma**2 * variance)
    counted = (fitted.flag & Flag.COLOUR_UNCALIBRATED.value == 0) & ~(
        fitted.flux < 10 * fitted.flux_error
    )
    used &= counted
    referenced &= used

    brightness = np.where(used, fitted.flux / found.typical_flux, 1)
    share = np.minimum(1, _MAX_FLUX / brightness)
    weight, offset = share / variance, np.where(referenced, found.offset, 0)
    axes = (1.0, colour, -2.5 * np.log10(brightness))
    terms: dict[int, tuple[Array, Array | float]] = {
        sums.WINDOWS: (counted, 1.0),
        sums.USED: (used, 1.0),
        sums.REFERENCED: (referenced, 1.0),
        sums.CHI2: (used, fitted.chi2),
        sums.CHI2_SQUARED: (used, fitted.chi2**2),
        sums.OFFSET_SQUARED: (referenced, weight * offset**2),
        sums.TEMPLATE_VARIANCE: (referenced, weight * found.template_variance),
        sums.TEMPLATE_SHARE: (used, share * found.information),
    }
    terms |= {
        sums.OFFSET.start + n: (referenced, weight * offset * axis) for n, axis in enumerate(axes)
    }
    terms |= {
        sums.DESIGN.start + n: (referenced, weight * axes[i] * axes[j])
        for n, (i, j) in enumerate(sums.PAIRS)
    }
    # To parts per million of the width, and of the skewness and kurtosis of Gram and Charlier.
    for n, to_ppm in enumerate((1e6, -6e6 / found.sigma**3, 24e6 / found.sigma**4)):
        amount = np.where(used, found.shapes.amounts[n], 0) * to_ppm
        own = np.where(used, found.shapes.weights[n], 0) * share / (found.expected_chi2 * to_ppm**2)
        terms[sums.SHAPE_WEIGHT.start + n] = (used, own)
        terms[sums.SHAPE.start + n] = (used, own * amount)
        terms[sums.SHAPE_SQUARED.start + n] = (used, own * amount**2)
    return terms
