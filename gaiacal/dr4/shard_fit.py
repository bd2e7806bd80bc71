"""Locating the sources of one shard, looking for their companions, and fitting their parameters."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, group_rows
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.locator import LocateOptions
from gaiacal.dr4.companions.pair import COLUMNS, Finding
from gaiacal.dr4.companions.scene import Scans, Scene
from gaiacal.dr4.epochs import fit_once, located_observations
from gaiacal.dr4.five_parameters import MIN_TRANSITS, Observations
from gaiacal.dr4.orbit_epochs import orbit_epochs
from gaiacal.dr4.products import LOCATED, read_product
from gaiacal.instrument.colour import nu_eff_from_bp_rp
from gaiacal.kernels.line.fit import fit
from gaiacal.kernels.line.prediction import unit_samples
from gaiacal.tables.columns.colours import filled
from gaiacal.tables.columns.table import Columns
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag

_TRIAL_COLOURS = np.linspace(1.1, 1.9, 17)  # nu_eff, in 1/µm
_UNFIT = FAILED | Flag.SATURATED | Flag.UNKNOWN_GROUP  # these keep a window out of the search
_NOT_SEARCHED = (
    f"fewer than {MIN_TRANSITS} transits are whole and unsaturated, too few to seek a companion"
)


@attrs.frozen(eq=False)
class LocatedWindows:
    """All the windows of some sources.

    Args:
        seen: Their positions on the sky, each taken for a single star's.
        scans: Their samples.
        single: One star's fit to their sums, as [place or flux, window]; NaN if they are unusable.
        axis: Where their samples lie on the sky, as [start, step or attitude error, window] in mas.
    """

    seen: Observations
    scans: Scans
    single: Array
    axis: Array

    @classmethod
    def of(cls, bank: TemplateBank, options: LocateOptions, tables: Sequence[Any]) -> Self:
        parts = [Columns(part) for table in tables for part in _coloured(bank, options, table)]
        located = [Columns(bank.locator.locate(part, options)) for part in parts]
        observations = map(located_observations, read_product(located, LOCATED))
        seen = Observations(*map(np.concatenate, zip(*observations, strict=True)))
        names = ("al_start_mas", "al_step_mas", "attitude_error_mas")
        axis = np.hstack([[part.numbers(name, "mas") for name in names] for part in parts])
        batch = WindowBatch.concatenate([bank.locator.reader(options).batch(p) for p in parts])
        profiles = bank.locator.profiles(bank.snapshot.timeline.find(batch.unit, batch.time))
        fitted = fit(batch, *profiles)
        usable = (fitted.flag & _UNFIT == 0) & seen.complete & seen.accepted
        copies = pd.DataFrame({"time": seen.years, "at": seen.position})[usable].duplicated()
        usable[usable] = ~copies
        single = np.where(usable, [fitted.position - batch.window_start, fitted.flux], np.nan)
        batch = attrs.evolve(batch, background=filled(batch.background, fitted.background))
        per_mas = seen.design[:, :2] / np.where(usable, axis[1], 1)[:, None]
        scans = Scans(batch, *profiles, per_mas, seen.angle_deg, seen.years, seen.transits)
        return cls(seen, scans, single, axis)

    def finding(self, rows: Array) -> tuple[Array, Finding | None]:
        """Search one source's rows for a companion.

        Returns the rows that could be used, and the finding, or None if they have too few transits.
        """
        rows = rows[np.isfinite(self.single[0, rows])]
        if len(np.unique(self.scans.transit[rows])) < MIN_TRANSITS:
            return rows, None
        scans = self.scans.take(rows)
        scans = attrs.evolve(scans, transit=np.unique(scans.transit, return_inverse=True)[1])
        place, flux = self.single[:, rows]
        return rows, Finding.of(Scene(scans, place, flux, np.ones(len(rows), bool)))

    def move_to_primary(self, rows: Array, searched: Array, pair: Scene) -> None:
        """Give a source's `rows` the primary's positions, or NaN where the pair's fit has none."""
        start, step, attitude = self.axis[:, searched]
        place = np.where(pair.kept, pair.place + pair.scans.batch.window_start, np.nan)
        self.seen.position[rows] = np.nan
        self.seen.position[searched] = start + step * place
        scans = pair.scans
        variance = unit_samples(scans.batch, scans.packed, scans.profile, pair.place, pair.flux)[1]
        variance += pair.place_error**2 * scans.packed.headers["noise_factor"][scans.profile]
        self.seen.error[searched] = np.hypot(step * variance**0.5, attitude)
        self.seen.excess_noise[rows] = 0  # the mission's is mostly the companion's doing


def fit_shard(
    bank: TemplateBank, options: LocateOptions, tables: list[Any]
) -> tuple[pd.DataFrame, int, pd.DataFrame]:
    """Locate, search and fit the sources of one shard.

    Returns the sources' table, the number of repeated transits, and the table of epochs.
    """
    windows, found, problems = LocatedWindows.of(bank, options, tables), [], []
    for rows in group_rows(windows.seen.source_id).values():
        row: dict[str, Any] = {"has_companion": False, "note": ""}
        try:
            searched, finding = windows.finding(rows)
        except np.linalg.LinAlgError:
            finding, why = None, ["the search for a companion failed; check its samples"]
        else:
            row, why = finding.row() if finding else (row, [_NOT_SEARCHED])
        if finding and finding.fit and finding.is_parted:
            windows.move_to_primary(rows, searched, finding.fit.scene)
        found.append(row)
        problems.append(why)
    sources, repeated = fit_once(seen := windows.seen)
    told = zip(sources.pop("problem"), problems, strict=True)
    sources = sources.join(pd.DataFrame(found, columns=COLUMNS))
    sources["problem"] = ["; ".join(filter(None, [own, *more])) for own, more in told]
    kelvin = bank.instrument.bins.temperature(windows.scans.batch.colour)
    nu_eff = nu_eff_from_bp_rp(bank.colour_scale.bp_rp(kelvin))
    image_error = np.sqrt((seen.error**2 - windows.axis[2] ** 2).clip(0))
    return sources, repeated, orbit_epochs(seen, image_error, nu_eff)


def _coloured(bank: TemplateBank, options: LocateOptions, table: Any) -> list[Any]:
    """Split a table into the windows that have a colour, and the others.

    The others are given the colour that fits their source best.
    """
    unknown = bank.locator.reader(options).batch(Columns(table)).flag & Flag.DEFAULT_COLOUR > 0
    if not unknown.any():
        return [table]
    windows = Columns(table.filter(unknown))
    others = windows.table.select([n for n, name in enumerate(windows.names) if name != "nu_eff"])
    trials = (others.append_column("nu_eff", [np.full(len(others), nu)]) for nu in _TRIAL_COLOURS)
    chi2 = np.array([bank.locator.locate(Columns(each), options)["chi2"] for each in trials])
    best = np.empty(len(windows))
    for rows in group_rows(windows.identifiers("source_id")).values():
        best[rows] = _best_colour(chi2[:, rows])
    return [table.filter(~unknown), others.append_column("nu_eff", [best])]


def _best_colour(chi2: Array) -> float:
    """The `nu_eff` with the least misfit, from one source's `chi2` [trial colour, window]."""
    fitted = chi2[:, np.isfinite(chi2).all(axis=0)]
    # A window that fits no colour, as after a cosmic ray, counts for less.
    misfit = (fitted / fitted.min(axis=0).clip(1)).sum(axis=1)
    least = int(np.clip(misfit.argmin(), 1, len(misfit) - 2))
    before, middle, after = misfit[least - 1 : least + 2]
    if (curvature := before - 2 * middle + after) <= 0:
        return float(_TRIAL_COLOURS[misfit.argmin()]) if np.ptp(misfit) else np.nan
    place = least + (before - after) / (2 * curvature)
    return float(np.interp(place, np.arange(len(misfit)), _TRIAL_COLOURS))
