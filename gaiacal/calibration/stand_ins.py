"""Going on from an interval whose sums are in bank format 1 or 2.

Its signals become noise-free windows, spread as its real ones were and weighted to hold as much
information. Fitting those gives sums of today's model, with the old posterior as their likelihood.
"""

import json
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration.checkpoint import fields_among, with_default_labels
from gaiacal.calibration.checks.validation import Trend, Validation
from gaiacal.calibration.first_profile import started
from gaiacal.calibration.solving import solved, with_best_band
from gaiacal.calibration.statistics import statistics_of
from gaiacal.calibration.unit_fit import Task, UnitFit
from gaiacal.calibration.unit_groups import planned
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import expected_samples
from gaiacal.model.counts import WindowCounts
from gaiacal.model.shapes import LIMITS, Band, Extent
from gaiacal.profiles.family import NODES_PER_PIXEL, Support
from gaiacal.profiles.regressors import label_code
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.variables import BACKGROUND, BRIGHTNESS
from gaiacal.templates.locating import typical_windows
from gaiacal.windows.batch import MAX_SAMPLES, WindowBatch

_WINDOWS = 4096
_SKY = 2e-3  # the sky as a share of a typical star's peak, if the background is unknown
_ROUNDS = 3
_CENTRE, _FWHM, _REFERENCED, _FLOOR, _NEEDS_COLOUR = 0, 1, 2, 4, 5  # places in the old "state"
_EARLIER_TREND = "something that an earlier run named"


def from_older_format(signals: UnitSignals, arrays: Mapping[str, Array], task: Task) -> UnitFit:
    """A fit and its sums in today's model, from the interval's stored `signals` and `arrays`."""
    state, sample = arrays["state"], signals.sample
    counts = WindowCounts(**fields_among(WindowCounts, arrays, ""))
    stars = signals.effects.group_stars
    counts.groups[: len(stars)] = stars
    counts.groups[0] += counts.used - counts.groups.sum()
    batch, labels = _stand_ins(signals, counts, task)
    first, last = counts.time_range
    days = range(first // DAY, last // DAY + 1) if first != NO_TIME else ()
    extent = Extent(float(state[_CENTRE]), float(state[_FWHM]), bool(state[_REFERENCED]))
    settings = attrs.evolve(task.settings, min_stars=10, min_signal_to_noise=1.0, iterations=30)
    alone = attrs.evolve(task, windows=counts.used, settings=settings, labels=labels, days=days)
    alone = attrs.evolve(alone, origin=None, extent=extent)
    if extent.referenced:
        error = _reference_error(signals, arrays, counts)
        batch = attrs.evolve(batch, reference_error=np.full(len(batch), error))
    else:
        batch = attrs.evolve(batch, reference_position=np.full(len(batch), np.nan))
    band = Band(int(np.abs(LIMITS - sample.band_limit).argmin()), float(state[_FLOOR]))
    (fit,) = planned([attrs.evolve(started(alone, batch), band=band)], [batch])
    for _ in range(_ROUNDS):
        # Noise-free windows pass any screen, but for what the model does not follow yet.
        fit = fit.with_working(uncertainty=1.0, flux_cap=np.inf)
        total = statistics_of(fit, batch, np.ones(len(batch)))
        total.sums.scale(counts.information / total.counts.information)
        total.counts = attrs.evolve(counts, all_phases=np.ones_like(counts.phases))
        total = fit.completed(total)
        (fit,) = solved([with_best_band(fit, total, 1)], [total], sweeps=4)
    total.counts, more = counts, json.loads(arrays["more"].tobytes()) if "more" in arrays else {}
    fit = fit.with_working(
        needs_colour=bool(state[_NEEDS_COLOUR]),
        saturation=signals.saturation,
        expected_chi2=signals.expected_chi2,
        reference_scatter=sample.reference_scatter,
        sigmas=sample.rejection_sigma,
        excess=signals.excess,
        sky=tuple(more["sky"]) if more.get("sky") else None,
        flux_cap=0.0,
    )
    if any(levels := signals.effects.group_saturation):
        by_code = dict(zip(signals.effects.layout.group_codes, levels, strict=True))
        levels = tuple(by_code.get(code, 0.0) for code in fit.layout.regressors.group_codes)
        fit = fit.with_working(effects=attrs.evolve(fit.working.effects, group_saturation=levels))
    known = Trend(signals.unmodelled**2, counts.information**2, signals.unmodelled > 0, False)
    validation = Validation(sample.validation, {_EARLIER_TREND: known})
    return attrs.evolve(fit, task=task, earlier=total, validation=validation)


def _stand_ins(
    signals: UnitSignals, counts: WindowCounts, task: Task
) -> tuple[WindowBatch, dict[int, str]]:
    family, rng, support = signals.family, np.random.default_rng(0), Support.of(signals.family)
    length, typical_flux = min(support.pixels, MAX_SAMPLES), signals.sample.typical_flux
    batch, rows, values = typical_windows(signals, task.instrument.bins, rng, (length, _WINDOWS))
    batch, labels = with_default_labels(batch, rows, task.rows)
    for group in signals.effects.layout.group_labels:
        labels |= {label_code(key, label): label for key, label in group.items()}
    across = counts.across[0] + counts.across[1] * 3**0.5 * rng.uniform(-1, 1, _WINDOWS)
    position = -support.first / NODES_PER_PIXEL - 0.4 + rng.uniform(-0.5, 0.5, _WINDOWS)
    columns: dict[str, Any] = attrs.asdict(batch) | {
        "unit": task.unit,
        "ac_position": np.interp(across, (-1, 1), family.ac_range)
        if any(counts.across)
        else np.nan,
        "background": values.get(BACKGROUND.name, _SKY * typical_flux * family.typical.max()),
        "read_noise": task.instrument.ccd_of(task.unit).read_noise,
        "reference_position": position,
    }
    batch = WindowBatch.of(**columns)
    flux = values.get(BRIGHTNESS.name, counts.typical_flux) * typical_flux / counts.typical_flux
    packed = PackedProfiles.of_signals(signals, task.rows)
    light = expected_samples(batch, packed, 0, position, np.asarray(flux))[0] + batch.background
    nodes = (np.arange(length)[:, None] - position) * NODES_PER_PIXEL
    inside = (support.first - 0.5 < nodes) & (nodes < support.last + 0.5)
    return attrs.evolve(batch, samples=np.where(inside, light, np.nan).astype(np.float32)), labels


def _reference_error(
    signals: UnitSignals, arrays: Mapping[str, Array], counts: WindowCounts
) -> float:
    """The error of the references that the old sums imply, in pixels.

    It explains how much less information the old matrix, [node, pixels back], has on a shift than
    the photons alone would give.
    """
    support, family = Support.of(signals.family), signals.family
    scale = signals.sample.typical_flux / counts.typical_flux
    slope = np.gradient(family.typical, family.x)[support.at_nodes] * scale
    earlier = NODES_PER_PIXEL * np.arange(support.pixels) <= np.arange(support.nodes)[:, None]
    node, back = np.nonzero(earlier)
    entries = arrays["matrix"][:, 0] * slope[node] * slope[node - NODES_PER_PIXEL * back]
    of_shift = max((entries * (1 + (back > 0))).sum(), 1e-6 * counts.information)
    return float(np.sqrt(max(counts.used * (1 / of_shift - 1.2 / counts.information), 0)))
