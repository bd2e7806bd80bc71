"""The difference between two banks, as a user would feel it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, grouped, rms
from gaiacal.bank.frames import with_times
from gaiacal.bank.locator import Locator
from gaiacal.bank.prediction import PLAINLY, star_stamps
from gaiacal.errors import ConflictError
from gaiacal.instrument.clock import NO_TIME, iso
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.kernels.line.fit import fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.regressors import label_code
from gaiacal.profiles.unit_model import UnitModel
from gaiacal.profiles.variables import BACKGROUND, BRIGHTNESS, FROM_THE_FIT, KEY_DEFAULTS
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.columns.table import Columns
from gaiacal.templates.sampling import resample
from gaiacal.windows.batch import MAX_SAMPLES, BatchRows, WindowBatch

_PHASES = np.arange(-0.45, 0.5, 0.1)
_FLUX, _BACKGROUND = 1e5, 50.0
_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # of each variable's range, and of the time
_BINS_APART = 5
_FIGURES = ("status", "mean_uas", "rms_uas", "max_uas")


def compare(first: Snapshot, second: Snapshot) -> pd.DataFrame:
    """A row for each unit and each span in which both banks have templates for it."""
    if first.instrument.shape != second.instrument.shape:
        raise ConflictError(
            f"{first.label} is for {first.instrument.name} and {second.label} for "
            f"{second.instrument.name}; compare banks with the same telescopes and CCDs"
        )
    sides = [grouped(bank.intervals, lambda interval: interval.unit) for bank in (first, second)]
    records, locators = [], (Locator(first), Locator(second))
    for unit in sorted(sides[0].keys() | sides[1].keys()):
        ours, theirs = (side.get(unit, []) for side in sides)
        pairs = [(a, b) for a in ours for b in theirs if a.start < b.end and b.start < a.end]
        cells = first.instrument.units[unit].cells
        for a, b in pairs:
            span = {"valid_from": iso(max(a.start, b.start)), "valid_to": iso(min(a.end, b.end))}
            models = first.model(a), second.model(b)
            cases = (_shifts(models, *case) for case in _cases(models))
            shifts = np.concatenate([*cases, *_stamp_shifts(models, locators)])
            shifts *= first.instrument.uas_per_pixel
            figures: tuple[object, ...] = ("no colour in common",)
            if len(shifts):
                figures = ("in both", shifts.mean(), rms(shifts), np.abs(shifts).max())
            records.append(cells | span | dict(zip(_FIGURES, figures, strict=False)))
        for side, (status, listed) in enumerate(
            (("only in first", ours), ("only in second", theirs))
        ):
            for interval in set(listed) - {pair[side] for pair in pairs}:
                span = {"valid_from": iso(interval.start), "valid_to": iso(interval.end)}
                records.append(cells | span | {"status": status})
    columns = [*UNIT_KEYS, "valid_from", "valid_to", *_FIGURES]
    return with_times(pd.DataFrame(records, columns=columns), "valid_from", "valid_to")


def _cases(
    models: tuple[UnitModel, UnitModel],
) -> Iterator[tuple[dict[str, float], dict[str, str], int]]:
    """Values, labels and times that run through whatever either model varies with."""
    ranges = models[1].variables | models[0].variables
    groups = [
        *models[0].groups,
        *(group for group in models[1].groups if group not in models[0].groups),
    ]
    samples = [model.signals.sample for model in models if model.drifts]
    rng = np.random.default_rng(0)
    for labels in [group for group in groups if group] or [{}]:
        shares = {name: rng.permutation(_SHARES) for name in ranges}
        for case in range(len(_SHARES) if ranges or samples else 1):
            values = {
                name: low * (high / low) ** shares[name][case]
                if name == BRIGHTNESS.name
                else low + (high - low) * shares[name][case]
                for name, (low, high) in ranges.items()
            }
            time = NO_TIME
            if samples:
                begin, end = samples[0].first_time, samples[0].last_time
                time = begin + int((end - begin) * _SHARES[case])
            yield values, labels, time


def _shifts(
    models: tuple[UnitModel, UnitModel], values: dict[str, float], labels: dict[str, str], time: int
) -> Array:
    """In pixels, for noise-free windows of all phases, colours and across-scan positions."""
    family, bins = models[0].signals.typical_family, models[0].instrument.bins
    stored = list(models[0].bin_temperatures.values())
    kelvin, across = (grid.ravel() for grid in np.meshgrid(stored, [-0.7, 0, 0.7]))
    length = min(round(family.x[-1] - family.x[0] - 0.8), MAX_SAMPLES)
    x = family.x.mean() + np.arange(length)[:, None] - (length - 1) / 2 + _PHASES
    profiles = resample(family.x, family.values(bins.coordinate(kelvin), across), x)
    background, flux = values.get(BACKGROUND.name, _BACKGROUND), values.get(BRIGHTNESS.name, _FLUX)
    samples = background + flux * profiles.transpose(1, 0, 2).reshape(length, -1)
    ones, fits = np.ones(samples.shape[1], int), []
    variables = {name: value for name, value in values.items() if name not in FROM_THE_FIT}
    for model in models:
        of_group = {
            key: labels.get(key, KEY_DEFAULTS.get(key, label))
            for key, label in model.groups[0].items()
        }
        colour = model.instrument.bins.coordinate(kelvin).repeat(len(_PHASES))
        batch = WindowBatch.of(
            samples,
            colour=colour,
            ac_position=np.interp(across, (-1, 1), family.ac_range).repeat(len(_PHASES)),
            background=background,
            time=time,
            variables=np.outer(list(variables.values()), ones),
            keys=np.outer([label_code(*pair) for pair in of_group.items()], ones),
        )
        packed = PackedProfiles.of_signals(
            model.signals, BatchRows(tuple(variables), tuple(of_group))
        )
        fits.append(np.where(model.signals.supports(colour), fit(batch, packed).position, np.nan))
    shifts = fits[1] - fits[0]
    return shifts[np.isfinite(shifts)]


def _stamp_shifts(
    models: tuple[UnitModel, UnitModel], locators: tuple[Locator, Locator]
) -> Iterator[Array]:
    """The same for two-dimensional windows, if both have a profile for them."""
    if all(model.signals.stamp for model in models):
        shared = (set(model.bin_temperatures.values()) for model in models)
        for kelvin in sorted(set.intersection(*shared))[::_BINS_APART]:
            windows = star_stamps(locators[0], models[0], 3, None, {"temperature": kelvin})
            times = (iso(model.signals.sample.last_time) for model in models)
            first, second = (
                locator.locate(Columns(windows.assign(time=time)), PLAINLY)["position"]
                for locator, time in zip(locators, times, strict=True)
            )
            yield (second - first).dropna().to_numpy()
