"""Five parameters from tables of epochs: the mission's centroids, or our located windows."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.dr4 import downloads
from gaiacal.dr4.five_parameters import Observations, solve
from gaiacal.dr4.products import ASTROMETRY, LOCATED, by_window, lists_of, read_product
from gaiacal.dr4.shards import Shards
from gaiacal.dr4.units import epoch_years
from gaiacal.errors import GaiacalError, GaiacalWarning, TableError
from gaiacal.tables.passes.inputs import InputTables, WindowsLike
from gaiacal.windows.flags import FAILED, Flag


def fit_astrometry(epochs: WindowsLike) -> pd.DataFrame:
    """Fit each source's position, parallax and proper motion, in constant memory.

    Windows that the mission rejected stay out, a crossing that was detected twice counts once, and
    outliers are down-weighted. Transits that scatter too much widen the error bars.

    Args:
        epochs: EPOCH_ASTROMETRY in any form that `convert_dr4` takes, with a row for each transit
            or for each CCD. Or what `locate` made of that function's windows: a table, a file, or
            several of either.

    Returns:
        A row for each `source_id`, with `ra_offset`, `dec_offset` and `parallax` in mas, and `pmra`
        and `pmdec` in mas a year, each with an `_error`; the `transits` that were used; `uwe`, the
        unit weight error; the `excess_noise` in mas that the error bars allow for; and `problem`,
        which says why the values are NaN, and is otherwise empty.
    """
    epochs = list(epochs) if isinstance(epochs, Iterator) else epochs
    if located := _as_located(epochs):
        size = located.size
        tables = read_product((b for each in located.sources for b in each.batches()), LOCATED)
        observations = map(located_observations, tables)
    else:
        size = downloads.size_of(listed := list(downloads.listed(epochs, ASTROMETRY.name)))
        tables = read_product(downloads.batches(listed, ASTROMETRY.name), ASTROMETRY)
        observations = map(mission_observations, tables)
    with Shards.temporary(size) as shards:
        for seen in observations:
            shards.add(pa.table(seen._asdict()), seen.source_id)
        columns = ([each.to_numpy() for each in t.columns] for shard in shards for t in shard)
        fits = (fit_once(Observations(*each)) for each in columns)
        return gathered(fits, shards.nameless)


def _as_located(epochs: Any) -> InputTables | None:
    """The inputs, if they are what `locate` wrote."""
    try:
        with InputTables.open(epochs) as inputs:
            return inputs if "al_mas" in next(inputs.sources[0].batches()) else None
    except GaiacalError:  # a download's folder, a zip or a dictionary; or a fault reported later
        return None


def mission_observations(table: Any, counts: Array | None = None) -> Observations:
    """The windows of a plain table of EPOCH_ASTROMETRY. `counts` has the number in each row.

    By default, a row has as many windows as centroids.
    """
    windows = np.maximum(lists_of(table, "centroid_pos_al")[0], 1) if counts is None else counts

    def column(name: str) -> Array:
        return by_window(table, name, windows)

    return Observations(
        table["source_id"].to_numpy().repeat(windows),
        table["transit_id"].to_numpy().repeat(windows),
        column("centroid_pos_al"),
        column("centroid_pos_error_al"),
        column("agis_source_excess_noise"),
        epoch_years(column("obs_time_tcb"), column("obs_time_bary_corr")),
        column("scan_pos_angle"),
        column("parallax_factor_al"),
        (column("used_by_agis_al") > 0) & ~(column("outlier_flag") > 0),
    )


def located_observations(table: Any) -> Observations:
    """The windows of a plain table of what `locate` gave. Every one with a position counts."""

    def column(name: str) -> Array:
        return by_window(table, name, np.ones(len(table), int))

    flag = np.nan_to_num(column("flag"), nan=FAILED, posinf=FAILED).astype(np.int64)
    # A window's error bar is not scaled by its own chi-square, which a poor fit's must be.
    misfit = np.where(flag & Flag.POOR_FIT, np.sqrt(column("chi2").clip(1)), 1)
    return Observations(
        table["source_id"].to_numpy(),
        table["transit_id"].to_numpy(),
        np.where(flag & FAILED, np.nan, column("al_mas")),
        np.hypot(misfit * column("al_error_mas"), column("attitude_error_mas")),
        column("agis_source_excess_noise"),
        column("epoch_yr"),
        column("scan_pos_angle"),
        column("parallax_factor_al"),
        column("used_by_agis_al") > 0,
    )


def fit_once(seen: Observations) -> tuple[pd.DataFrame, int]:
    """Fit the sources, counting a repeated transit once.

    Returns the sources' table, and the number of transits that were in the input more than once.
    """
    rows = np.flatnonzero(seen.complete & seen.accepted)
    usable = seen.take(rows)
    transit = usable.transits
    # A copy has the same position to a tenth of a µas, which every format keeps.
    keys = {"transit": transit, "id": usable.transit_id, "position": usable.position.round(4)}
    keys["second"] = np.rint(usable.years * 365.25 * 86_400)
    again = pd.DataFrame(keys).duplicated().to_numpy()
    # One window alone may match another by chance, but a copy repeats its whole transit.
    again = again & (np.bincount(transit, again) >= np.bincount(transit) / 2)[transit]
    kept = np.setdiff1d(np.arange(len(seen.position)), rows[again], assume_unique=True)
    return solve(seen.take(kept)).sources, len(np.unique(transit[again]))


def gathered(fits: Iterable[tuple[pd.DataFrame, int]], nameless: int) -> pd.DataFrame:
    """One table from the shards' results, with a warning of each kind of row that was left out."""
    if not (results := list(fits)):
        raise TableError("no row has a source_id; give each its source's number")
    tables, repeated = zip(*results, strict=True)
    for count, what in (
        (sum(repeated), "transit(s) were given twice, and count once"),
        (nameless, "epoch(s) have no source_id, and were left out"),
    ):
        if count:
            warnings.warn(f"{count:,} {what}", GaiacalWarning, stacklevel=3)
    return pd.concat(tables).sort_values("source_id", ignore_index=True)
