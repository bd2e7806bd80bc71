"""Fitting windows with their own templates, in place of the signals."""

from typing import NamedTuple

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.kernels.line.fit import Fit, fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import expected_samples, unit_samples
from gaiacal.profiles.family import NODES_PER_PIXEL, Support
from gaiacal.profiles.regressors import label_code
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.variables import AGE, BACKGROUND, BRIGHTNESS, FROM_THE_FIT
from gaiacal.templates.mixing import all_amounts, faint_reach
from gaiacal.windows.batch import MAX_SAMPLES, BatchRows, WindowBatch

_STARS = 400
_SKY, _FAINTEST = 25.0, 1000.0  # electrons: a sample's background, and a star's flux
_FAINT = 30_000.0  # electrons, or G 16: fainter stars get shorter windows
_COUNTS = -0.75  # the power of the flux in the sky's star counts: twice as many a magnitude


class TrialStars(NamedTuple):
    """Noise-free windows that run through all that a unit's signal varies with."""

    batch: WindowBatch
    packed: PackedProfiles
    fitted: Fit

    @classmethod
    def of(cls, signals: UnitSignals, bins: TemperatureBins) -> "TrialStars":
        """Make stars with colours like the calibration stars', from their brightest to faint."""
        rng, family = np.random.default_rng(0), signals.family
        length = max(min(Support.of(family).pixels - 1, MAX_SAMPLES), 4)
        blank, rows, values = typical_windows(signals, bins, rng, (length, _STARS))
        brightest = np.max(values.get(BRIGHTNESS.name, 3 * signals.sample.typical_flux))
        ends = np.power([min(_FAINTEST, brightest / 3), brightest], _COUNTS)
        flux = rng.uniform(ends[1], ends[0], _STARS) ** (1 / _COUNTS)
        packed = PackedProfiles.of_signals(signals, rows)
        place = (length - 1) / 2 - family.x.mean() + rng.uniform(-0.5, 0.5, _STARS)
        samples = expected_samples(blank, packed, 0, place, flux)[0] + blank.background
        away = np.abs(np.arange(length) - (length - 1) / 2)
        samples[np.outer(away > faint_reach(family), flux < _FAINT)] = np.nan
        batch = attrs.evolve(blank, samples=samples.astype(np.float32))
        return cls(batch, packed, fit(batch, packed))

    def amounts(self, signals: UnitSignals) -> Array:
        """The amounts [star, ingredient], given the `signals` from which these stars were made."""
        return all_amounts(signals.family.across(self.batch.ac_position), self.fitted.amounts)


def typical_windows(
    signals: UnitSignals, bins: TemperatureBins, rng: np.random.Generator, size: tuple[int, int]
) -> tuple[WindowBatch, BatchRows, dict[str, Array]]:
    """Empty windows [sample, window] whose conditions are spread like the calibration's own.

    Also returns the names of the batch's rows, and the values that were drawn for each variable.
    A small group gets more than its proportion, so that it is well represented too.
    """
    effects, sample, family, count = signals.effects, signals.sample, signals.family, size[1]
    values = {axis.name: axis.quantiles(rng.random(count)) for axis in effects.layout.axes}
    variables = tuple(name for name in values if name not in (*FROM_THE_FIT, AGE.name))
    stars = np.sqrt(effects.group_stars or [1])
    groups = rng.choice(len(stars), count, p=stars / stars.sum())
    codes = [list(map(label_code, effects.layout.keys, labels)) for labels in effects.layout.groups]
    batch = WindowBatch.of(
        np.zeros(size),
        colour=bins.spread(sample.stars_by_bin, family.typical_colour, count),
        ac_position=np.quantile(family.ac_range, rng.random(count)),
        background=values.get(BACKGROUND.name, _SKY),
        time=rng.integers(sample.first_time, sample.last_time + 1, count),
        variables=np.reshape([values[name] for name in variables], (-1, count)),
        keys=np.array(codes, np.int64)[groups].T,
    )
    return batch, BatchRows(variables, effects.layout.keys), values


def template_bias(
    batch: WindowBatch, signals: tuple[PackedProfiles, Array], templates: PackedProfiles, plain: Fit
) -> Array:
    """The position bias in pixels that each window's template causes.

    This is Eq. 5 for the window's own samples and variance, with its flux fitted too.

    Args:
        batch, plain: The windows, and their fits with the `templates` (one for each window).
        signals: The packed signals, and each window's index among them.
    """
    star = plain.position - batch.window_start, plain.flux
    signal, signal_slope = unit_samples(batch, *signals, *star)[0].swapaxes(0, 1).astype(float)
    ours = unit_samples(batch, templates, np.arange(len(batch)), *star)[0].astype(float)
    floor = plain.background + batch.read_noise**2 + templates.headers["extra_variance"]
    variance = np.maximum(plain.flux[:, None] * ours[:, 0] + floor[:, None], 1)
    header, x = templates.headers[:, None], np.arange(len(batch.samples)) - star[0][:, None]
    node = np.rint(x * NODES_PER_PIXEL)
    used = (header["first_node"] <= node) & (node <= header["last_node"])
    used &= header["saturation"] > batch.samples.T
    sky = np.isnan(batch.background)[:, None, None] * np.ones_like(ours[:, :1])
    design = np.nan_to_num(np.hstack([ours, sky]))
    weighted = np.nan_to_num(design * (used / variance)[:, None])
    response = np.linalg.solve(weighted @ design.mT + 1e-30 * np.eye(3), weighted)[:, 1]
    return np.asarray(np.vecdot(response, signal) / np.vecdot(response, signal_slope))
