"""From all of a source's windows to its row of results."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, group_rows
from gaiacal.bank.bank import BankLike, TemplateBank, opened
from gaiacal.bank.locator import SKY_COLUMNS, LocateOptions
from gaiacal.dr4.epochs import fit_once, gathered, located_observations
from gaiacal.dr4.five_parameters import Observations
from gaiacal.dr4.products import LOCATED, read_product
from gaiacal.dr4.shards import Shards
from gaiacal.errors import GaiacalWarning
from gaiacal.tables.catalogs import CatalogLike
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.inputs import InputTables, Progress, WindowsLike
from gaiacal.tables.writing import to_arrow
from gaiacal.windows.flags import Flag

_FROM_LOCATE = (*SKY_COLUMNS, "flag")
_NEEDED = ("source_id", "al_start_mas", "al_step_mas", *LOCATED.required)
_TRIAL_COLOURS = np.linspace(1.1, 1.9, 17)  # nu_eff, in 1/µm


def fit_sources(
    windows: WindowsLike,
    bank: BankLike,
    *,
    catalog: CatalogLike | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Locate each source in all its windows, and fit its position, parallax and proper motion.

    A source with no known colour gets the one whose profile fits its windows best. The windows may
    come in any order. They are sorted through temporary files, so memory stays flat.

    Args:
        windows: What `convert_dr4` wrote: a table or its file, or several.
        bank: A bank for those windows, open or by its path.
        catalog: A catalog, its file or its table, for the colours that the windows lack.
        scheduler: The address of a Dask scheduler. By default this machine's threads work.
        progress: Called with a stage's name, the work done and its total, if known.

    Returns:
        A row for each `source_id`, with the columns of `fit_astrometry`.
    """
    options = LocateOptions(catalog, True, None, False)
    with (
        opened(bank) as bank,
        InputTables.open(windows, scheduler, progress) as inputs,
        Shards.temporary(inputs.size) as shards,
    ):
        for head in inputs.heads():  # so that an error names its file, and comes before the work
            if missing := [n for n in _NEEDED if n not in head and n not in _FROM_LOCATE]:
                raise head.error(f"it lacks {', '.join(missing)}; give what gaiacal dr4 wrote")
            bank.locator.locate(head, options)
        # Chi-square is left out: that of a few sources, which may be double, says little of a bank.
        for warning in bank.locator.diagnose(inputs.heads(), options, pd.DataFrame()).warnings:
            warnings.warn(warning, GaiacalWarning, stacklevel=2)
        for _, columns in inputs.batches("Sorting by source"):
            shards.add(to_arrow(columns.alone().table), columns.identifiers("source_id"))
        fits = inputs.share("Fitting sources", partial(_fit_shard, bank, options), shards)
        return gathered(filter(None, fits), shards.nameless)


def _fit_shard(
    bank: TemplateBank, options: LocateOptions, tables: list[Any]
) -> tuple[pd.DataFrame, int] | None:
    if not tables:
        return None
    located = (Columns(part) for table in tables for part in _located(bank, options, table))
    parts = map(located_observations, read_product(located, LOCATED))
    return fit_once(Observations(*map(np.concatenate, zip(*parts, strict=True))))


def _located(bank: TemplateBank, options: LocateOptions, table: Any) -> list[Any]:
    """The results for the windows that have a colour, and for those whose colour was fitted."""
    located = bank.locator.locate(Columns(table), options)
    unknown = located["flag"].to_numpy() & Flag.DEFAULT_COLOUR > 0
    if not unknown.any():
        return [located]
    windows = Columns(table.filter(unknown))
    others = [n for n, name in enumerate(windows.names) if name != "nu_eff"]

    def with_colour(nu_eff: Array) -> Any:
        coloured = windows.table.select(others).append_column("nu_eff", [nu_eff])
        return bank.locator.locate(Columns(coloured), options)

    chi2 = np.array([with_colour(np.full(len(windows), nu))["chi2"] for nu in _TRIAL_COLOURS])
    best = np.empty(len(windows))
    for rows in group_rows(windows.identifiers("source_id")).values():
        best[rows] = _best_colour(chi2[:, rows])
    return [located.filter(~unknown), with_colour(best)]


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
