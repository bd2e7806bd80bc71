"""Epoch astrometry, the mission's or our own, as observations of single stars."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.astrometry.five_parameters import Observations, epoch_years, solve
from gaiacal.atomic import PathLike
from gaiacal.dr4.products import ASTROMETRY, by_strip, read_product
from gaiacal.errors import GaiacalError, GaiacalWarning
from gaiacal.instrument.clock import SECOND
from gaiacal.tables.columns.cells import NO_ID
from gaiacal.tables.columns.table import Table
from gaiacal.tables.streams import batches_of


def observations_of(table: Any) -> Observations:
    """From a table that `read_product` gave: ten entries a row, the sky mapper's first."""

    def column(name: str) -> Array:
        return by_strip(table, name, sky_mapper=True).ravel()

    return Observations(
        table["source_id"].to_numpy().repeat(10),
        np.arange(len(table)).repeat(10),
        column("centroid_pos_al"),
        column("centroid_pos_error_al"),
        np.nan_to_num(column("agis_source_excess_noise")),
        epoch_years(column("obs_time_tcb"), column("obs_time_bary_corr")),
        column("scan_pos_angle"),
        column("parallax_factor_al"),
        column("used_by_agis_al") > 0,
    )


def fit_astrometry(epochs: PathLike | Table) -> pd.DataFrame:
    """Each source's position, parallax and proper motion. All its rows are held in memory.

    Args:
        epochs: An EPOCH_ASTROMETRY product, in any form that `convert_dr4` takes; or what `locate`
            made of that function's windows, in which case `al_mas` is fitted where `flag` is 0.

    Returns:
        A row for each source, with `ra_offset`, `dec_offset` and `parallax` in mas, `pmra` and
        `pmdec` in mas a year, each with an `_error`; its `transits`; and `uwe`, the unit weight
        error.
    """
    if not _is_located(epochs):
        table = pa.concat_tables(read_product(epochs, ASTROMETRY))
        source, transit = (table[name].to_numpy() for name in ("source_id", "transit_id"))
        time = np.fmax.reduce(by_strip(table, "obs_time_tcb", sky_mapper=True), axis=1)
        # With no identifier, a transit is known by its second and its positions, or else its row.
        used = (time > 0) & (by_strip(table, "used_by_agis_al", sky_mapper=True) > 0).any(axis=1)
        second = np.where(used, time // SECOND, -np.arange(len(time))).astype(np.int64)
        total_uas = np.nansum(by_strip(table, "centroid_pos_al"), axis=1) * 1000
        nameless = transit == NO_ID
        place = np.rint(total_uas * nameless).astype(np.int64)
        rows = _once(source, np.where(nameless, second, transit), place, what="transit")
        return solve(observations_of(table.take(rows))).sources
    parts = []
    for columns in batches_of(epochs):
        names = (
            "al_mas",
            "al_error_mas",
            "attitude_error_mas",
            "epoch_yr",
            "scan_pos_angle",
            "parallax_factor_al",
        )
        if missing := [
            name for name in ("source_id", "transit_id", "flag", *names) if name not in columns
        ]:
            raise columns.error(
                f"it lacks {', '.join(missing)}; locate a table that gaiacal dr4 wrote"
            )
        ids = map(columns.identifiers, ("source_id", "transit_id"))
        strip = columns.numbers("ccd_strip" if "ccd_strip" in columns else "al_mas")
        parts.append((*ids, *map(columns.numbers, names), columns.numbers("flag") == 0, strip))
    *seen, strips = map(np.concatenate, zip(*parts, strict=True))
    rows = _once(seen[0], seen[1], strips.astype(float).view(np.int64), what="window")
    return solve(Observations(*(column[rows] for column in seen))).sources


def _once(*keys: Array, what: str) -> Array:
    """The first row with each combination of these."""
    rows = np.sort(np.unique(keys, axis=1, return_index=True)[1])
    if repeated := len(keys[0]) - len(rows):
        message = f"{repeated:,} {what}(s) were given twice, and count once"
        warnings.warn(message, GaiacalWarning, stacklevel=3)
    return rows


def _is_located(epochs: Any) -> bool:
    try:
        return "al_mas" in next(batches_of(epochs))
    except GaiacalError:  # a folder, a zip or a dictionary; or a fault that is reported later
        return False
