"""The difference between two banks, as a user would feel it."""

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, grouped, rms
from gaiacal.bank.frames import with_times
from gaiacal.bank.locator import Locator
from gaiacal.bank.prediction import PLAINLY, predicted
from gaiacal.errors import ConflictError
from gaiacal.instrument.clock import FOREVER, NO_TIME, iso
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.profiles.variables import BRIGHTNESS
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.columns.table import Columns, as_table
from gaiacal.templates.unit_model import UnitModel
from gaiacal.windows.batch import MAX_SAMPLES
from gaiacal.windows.flags import FAILED, Flag

_STARS = 600  # trial stars, which stand for all stars
_FLUX, _BACKGROUND = 1e5, 50.0  # in electrons, unless a model varies with them
_COLUMNS = [*UNIT_KEYS, "valid_from", "valid_to", "status", "mean_uas", "rms_uas", "max_uas"]
_ALONE = ("only in first", "only in second")


def compare(first: Snapshot, second: Snapshot) -> pd.DataFrame:
    """A row for each unit and each range of time in which both banks have templates for it."""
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
        name = first.instrument.units[unit]
        for a, b in pairs:
            ends = max(a.start, b.start), min(a.end, b.end)
            models = first.model(a), second.model(b)
            shifts = _shifts(_trial_stars(*models, *ends), *models, locators)
            shifts *= first.instrument.uas_per_pixel
            figures: tuple[object, ...] = ("no colour in common",)
            if len(shifts):
                figures = ("in both", shifts.mean(), rms(shifts), np.abs(shifts).max())
            records.append([*name, *map(iso, ends), *figures])
        for side, (status, listed) in enumerate(zip(_ALONE, (ours, theirs), strict=True)):
            for interval in set(listed) - {pair[side] for pair in pairs}:
                records.append([*name, iso(interval.start), iso(interval.end), status])
    table = pd.DataFrame(
        [dict(zip(_COLUMNS, row, strict=False)) for row in records], None, _COLUMNS
    )
    return with_times(table, "valid_from", "valid_to")


def _trial_stars(first: UnitModel, second: UnitModel, start: int, end: int) -> pd.DataFrame:
    """Stars that run through whatever either model varies with, between two instants."""
    rng, sample = np.random.default_rng(0), first.signals.sample
    groups = pd.DataFrame([*first.groups, *second.groups])
    stars = groups.sample(_STARS, replace=True, random_state=0, ignore_index=True)
    stars = stars.assign(**first.unit.cells, flux=_FLUX, background=_BACKGROUND)
    stars["temperature"] = np.resize(list(first.bin_temperatures.values()), _STARS)
    stars["ac_position"] = np.quantile(first.signals.family.ac_range, rng.uniform(0.1, 0.9, _STARS))
    for name, ends in (second.variables | first.variables).items():
        values = (np.geomspace if name == BRIGHTNESS.name else np.linspace)(*ends, 11)
        stars[name] = rng.choice(values[1:-1], _STARS)
    time = np.full(_STARS, NO_TIME if end == FOREVER else end - 1)
    if sample.last_time != NO_TIME:
        time = rng.integers(sample.first_time, sample.last_time + 1, _STARS).clip(start, end - 1)
    return stars.assign(time=time.astype("datetime64[ns]"))


def _shifts(
    stars: pd.DataFrame, first: UnitModel, second: UnitModel, locators: tuple[Locator, Locator]
) -> Array:
    """How far the second bank moves the first model's noise-free windows, in pixels.

    The windows are one-dimensional, and also two-dimensional if both models have such a profile.
    """
    x, stamp = first.signals.family.x, second.signals.stamp and first.signals.stamp
    shifts, phases = [], np.linspace(-0.5, 0.5, len(stars))
    sizes: list[tuple[int, ...]] = [(min(round(np.ptp(x) - 0.8), MAX_SAMPLES),)]
    for size in [*sizes, stamp.residual.shape] if stamp else sizes:
        place = (size[0] - 1) / 2 - x.mean() + phases
        values = {"position": place, "ac_offset": np.nan, "flux": stars["flux"]}
        blank = Columns(as_table(np.zeros((len(stars), *size))).join(stars))
        light = as_table(predicted(locators[0], [blank], PLAINLY, values)[0])
        windows = Columns(light.add(stars["background"], axis=0).join(stars))
        ours, theirs = (locator.locate(windows, PLAINLY) for locator in locators)
        known = (ours["flag"] | theirs["flag"]) & (FAILED | Flag.COLOUR_UNCALIBRATED) == 0
        shifts.append((theirs["position"] - ours["position"])[known])
    return np.concatenate(shifts)
