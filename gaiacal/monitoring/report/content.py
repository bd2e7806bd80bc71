"""What the report shows, as plain data."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, grouped, significant
from gaiacal.bank.frames import measurement_frame
from gaiacal.bank.health.alarms import Alarm
from gaiacal.bank.health.sums import UNITS
from gaiacal.bank.quality import Quality
from gaiacal.instrument.clock import DAY, iso, time_of
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.instrument.timeline import Interval
from gaiacal.kernels.stamp.images import centred_image
from gaiacal.kernels.stamp.packing import Line
from gaiacal.profiles.effects import Conditions
from gaiacal.profiles.sampling import full_width, resample
from gaiacal.profiles.signals import TYPICAL, UnitSignals
from gaiacal.profiles.stamp import StampProfile
from gaiacal.profiles.variables import BRIGHTNESS, describe
from gaiacal.storage.schema import MEASURES
from gaiacal.storage.snapshot import Snapshot
from gaiacal.templates.template import astrometric_bias
from gaiacal.templates.unit_model import UnitModel
from gaiacal.windows.reasons import in_words

_MAX_POINTS = 50_000  # periods of all units together; beyond this, neighbours are averaged
_POINTS = 15  # of a curve against a variable
_CURVES = 3  # temperatures drawn for each unit
_RECENT = 5  # periods that the map of drift averages
_SPREAD = (0.1, 0.5, 0.9)  # quantiles over the units


def rounded(values: Any, digits: int = 3) -> Any:
    """Nested lists of short numbers, with None for NaN."""
    if not isinstance(values, float):
        values = np.asarray(values, float).tolist()
    if isinstance(values, list):
        return [rounded(each, digits) for each in values]
    short = significant(values, digits)
    return (int(short) if short.is_integer() else short) if math.isfinite(short) else None


def report_data(bank: Snapshot, alarms: Sequence[Alarm]) -> dict[str, Any]:
    instrument, series = bank.instrument, _series(bank, alarms)
    units, quality = {}, Quality.of(bank)
    for index, intervals in grouped(bank.intervals, lambda each: each.unit).items():
        unit = instrument.units[index]
        assert quality is not None
        dates = [[iso(each.start), iso(each.end)] for each in intervals]
        own = (alarm for alarm in alarms if alarm.unit == unit)
        marks = [{"time": a.time, "kind": a.kind, "resolved": a.resolved} for a in own]
        in_time = {"intervals": dates, "series": series.get(unit), "alarms": marks}
        units["-".join(map(str, unit))] = _unit(bank, intervals[-1], quality) | in_time
    return {
        "shape": instrument.shape,
        "telescopes": [telescope.name for telescope in instrument.telescopes],
        "measures": UNITS,
        "recent": _RECENT,
        "angle": ["µas", 1] if instrument.has_scale else ["px", 1 / instrument.uas_per_pixel],
        "units": units,
        "courses": list(telescope_courses(bank)),
    }


def _unit(bank: Snapshot, interval: Interval, quality: Quality) -> dict[str, Any]:
    instrument, calibration = bank.instrument, bank.model(interval)
    signals, templates = calibration.signals, pd.DataFrame(bank.template_rows(interval.calibration))
    kelvin = templates["temperature"].to_numpy()
    shown = kelvin[np.unique(np.linspace(0, len(kelvin) - 1, _CURVES).round().astype(int))]
    colours = instrument.bins.coordinate(shown)
    values = signals.values(colours, 0.0)
    fits = np.array([calibration.template(each)(signals.family.x) for each in shown])
    noise = signals.signal(colours[len(colours) // 2]).uncertainty
    inner = slice(4, -4)  # the margins are extrapolated
    return {
        "maps": {
            "cost": rounded(calibration.template_cost),
            "uncertainty": rounded(quality.by_series[interval.series] * instrument.uas_per_pixel),
            "chromaticity": rounded(_chromaticity(signals, values) * instrument.uas_per_pixel),
            "stars": signals.sample.windows,
        },
        "origin": signals.origin,
        "stamp": signals.stamp and _stamp(signals, signals.stamp),
        "effects": _effects(calibration),
        "fwhm": rounded(signals.family.fwhm),
        "rejected": {in_words(reason): count for reason, count in signals.sample.rejected.items()},
        "validation": signals.sample.validation,
        "x": rounded(signals.family.x[inner], 4),
        "shown": rounded(shown) if instrument.bins.count > 1 else [None],
        "signals": rounded(values[:, inner], 4),
        "templates": rounded(fits[:, inner], 4),
        "residuals": rounded((values - fits)[:, inner] * 1e6),
        "noise": rounded(noise[inner] * 1e6),
        "temperature": rounded(kelvin, 4),
        "coefficients": rounded(templates[[f"c{n}" for n in range(bank.settings.terms)]].T, 4),
        "bias": rounded(templates["bias_uas"]),
        "uncertainty": rounded(templates["uncertainty_uas"]),
    }


def _stamp(signals: UnitSignals, stamp: StampProfile) -> dict[str, Any]:
    """The images [across, along] of a typical star with no smear, and of the mean residual."""
    size, family = stamp.residual.shape, signals.family
    middle = np.array([(size[0] - 1) / 2])
    line = resample(family.x, family.typical, np.arange(size[0]) - middle)
    values = np.array([family.typical_colour, *[np.nan] * 3])
    image = centred_image(stamp, values, size, Line(np.array([[line, 0 * line]]), middle))
    return {"profile": rounded(image.T, 2), "residual": rounded(1e6 * stamp.residual.T, 2)}


def _effects(model: UnitModel) -> dict[str, Any]:
    """How far each variable, each group and time move a typical star's image, in µas."""
    family, effects = model.signals.family, model.signals.effects
    scale, curves = model.instrument.uas_per_pixel, []

    def moved(conditions: Conditions) -> Any:
        return rounded((effects.shift(family, conditions) - effects.shift(family, TYPICAL)) * scale)

    for name, (low, high) in model.variables.items():
        x = (np.geomspace if name == BRIGHTNESS.name else np.linspace)(low, high, _POINTS)
        y = moved(Conditions({name: x}))
        curves.append({"name": name, "unit": describe(name).unit, "x": rounded(x, 5), "y": y})
    if effects.drifts:
        times = effects.layout.knots[:-1]
        days, y = rounded(np.divide(times, DAY), 10), [moved(Conditions(time=t)) for t in times]
        curves.append({"name": "time", "unit": "UTC", "x": days, "y": y})
    errors = rounded(effects.group_errors * scale)
    groups = [
        [effects.layout.group_name(n), stars, moved(Conditions(group=n)), errors[n]]
        for n, stars in enumerate(effects.group_stars)
    ]
    return {"curves": curves, "groups": groups if effects.layout.keys else []}


def _chromaticity(signals: UnitSignals, values: Array) -> float:
    """The bias (Eq. 5) of the coolest star minus the hottest's, with one template, in pixels."""
    if len(values) < 2:
        return math.nan
    family = signals.family
    slopes = resample(family.x, values, family.x, derivative=True)
    biases = astrometric_bias(values, slopes, family.typical)
    return float(biases[0] - biases[-1])


def _state(periods: pd.DataFrame, measure: str) -> Any:
    """The weighted mean of some periods, and its error."""
    weights = (periods[f"{measure}_error"] ** -2).fillna(0)
    if not weights.sum():
        return None
    return rounded([(periods[measure] * weights).sum() / weights.sum(), weights.sum() ** -0.5])


def _series(bank: Snapshot, alarms: Sequence[Alarm]) -> dict[Any, dict[str, Any]]:
    """Each unit's series of measurements, at the length of period that the bank has most of."""
    frame = measurement_frame(bank)
    if frame.empty:
        return {}
    period_s = int(frame["period_s"].mode().iloc[0])
    frame = frame[frame["period_s"] == period_s]
    frame = frame.assign(day=frame["period_start"].astype("int64") / DAY)
    errors = [f"{name}_error" for name in MEASURES]
    merged = math.ceil(len(frame) / _MAX_POINTS)
    if merged > 1:
        slot = frame["day"] * 86_400 // (period_s * merged)
        groups = frame.groupby([*UNIT_KEYS, slot.rename("slot"), "series"])
        frame = groups[["day", *MEASURES, *errors]].mean()
        frame[errors] = frame[errors].div(np.sqrt(groups.size()), axis=0)
        frame = frame.reset_index()
    current = {bank.instrument.units[interval.unit]: interval.series for interval in bank.intervals}
    changed = {alarm.unit: time_of(alarm.time) / DAY for alarm in alarms if not alarm.resolved}
    ends = {interval.series: interval.end / DAY for interval in bank.intervals}
    series = {}
    for unit, of_unit in frame.groupby(list(UNIT_KEYS)):
        in_force = of_unit["series"] == current.get(unit)
        # Average the periods since the last change, or the newest alone if the change is within it.
        since = min(changed.get(unit, 0), of_unit["day"].max())
        recent = of_unit[in_force & (of_unit["day"] >= since)].tail(_RECENT)
        ended = of_unit["day"] + period_s / 86_400 > of_unit["series"].map(ends).fillna(-np.inf)
        series[unit] = {
            "day": rounded(of_unit["day"], 10),
            "recent": {name: _state(recent, name) for name in ("position", "width")},
            "superseded": np.flatnonzero(ended).tolist(),
            **{name: rounded(of_unit[name], 4 if name == "chi2" else 3) for name in MEASURES},
            **{name: rounded(of_unit[name], 2) for name in errors},
        }
    return series


def telescope_courses(bank: Snapshot) -> Iterator[dict[str, Any]]:
    """How each drifting telescope changes in time.

    An entry has days since 1970; the low, median and high of the units' shifts in µas and of their
    changes of width in percent; and the telescope's events.
    """
    instrument, every = bank.instrument, map(bank.model, bank.intervals)
    for telescope, models in grouped(every, lambda model: model.unit.telescope).items():
        by_unit = grouped(models, lambda model: model.unit).values()
        courses = (np.hstack([_course(model.signals) for model in own]) for own in by_unit)
        if not (units := [each for each in courses if each.size]):
            continue
        jumps = (jump for model in models for jump in model.signals.effects.layout.jumps)
        steps = {jump.start for jump in jumps if jump.found}
        days = np.unique(np.concatenate([each[0] for each in units]).round(1))
        shifts = np.array([np.interp(days, each[0], each[1]) for each in units])
        widths = np.array([np.interp(days, each[0], each[2]) for each in units])
        shifts = (shifts - shifts.mean(axis=1, keepdims=True)) * instrument.uas_per_pixel
        widths = 100 * (widths / widths.mean(axis=1, keepdims=True) - 1)
        events = [(e.start, e.name) for e in instrument.events if e.concerns(telescope)]
        events += [(step, "a step that was found") for step in sorted(steps)]
        yield {
            "telescope": telescope,
            "day": days.tolist(),
            "shift": np.quantile(shifts, _SPREAD, axis=0).round(1).tolist(),
            "width": np.quantile(widths, _SPREAD, axis=0).round(4).tolist(),
            "events": [{"x": time / DAY, "title": f"{name}, {iso(time)}"} for time, name in events],
        }


def _course(signals: UnitSignals) -> Array:
    """A typical star's drift, as [3, knot]: the day, and its shift and full width in pixels."""
    family, effects = signals.family, signals.effects
    times = effects.layout.knots[:-1] if effects.drifts else ()  # the last is extrapolated
    moments = [Conditions(time=time) for time in times]
    colour = np.array([family.typical_colour])
    widths = [full_width(family.x, signals.values(colour, 0.0, each)[0]) for each in moments]
    return np.array([np.divide(times, DAY), [effects.shift(family, c) for c in moments], widths])
