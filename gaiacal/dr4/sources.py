"""From all of a source's windows to its row of results."""

import warnings
from collections import deque
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gaiacal.atomic import PathLike
from gaiacal.bank.bank import BankLike, opened
from gaiacal.bank.locator import SKY_COLUMNS, LocateOptions
from gaiacal.dr4.epochs import gathered
from gaiacal.dr4.products import LOCATED
from gaiacal.dr4.shard_fit import LocatedWindows, fit_shard
from gaiacal.dr4.shards import Shards
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.plotting import Figure
from gaiacal.tables.catalogs import CatalogLike
from gaiacal.tables.passes.inputs import InputTables, Progress, WindowsLike
from gaiacal.tables.writing import check_output, to_arrow, write_tables

_FROM_LOCATE = (*SKY_COLUMNS, "flag")
_NEEDED = ("source_id", "al_start_mas", "al_step_mas", *LOCATED.required)


def fit_sources(
    windows: WindowsLike,
    bank: BankLike,
    *,
    catalog: CatalogLike | None = None,
    epochs: PathLike | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Look for each source's companion, and fit its position, parallax and proper motion.

    A source with no known colour gets the one whose profile fits its windows best. The windows may
    come in any order. They are sorted through temporary files, so memory stays flat.

    Args:
        windows: What `convert_dr4` wrote: a table or its file, or several.
        bank: A bank for those windows, open or by its path.
        catalog: A catalog, its file or its table, for the colours that the windows lack.
        epochs: A file for our position in every window, in the form that orbit fitters read.
        scheduler: The address of a Dask scheduler. By default this machine's threads work.
        progress: Called with a stage's name, the work done and its total, if known.

    Returns:
        A row for each `source_id`, with the columns of `fit_astrometry`, which are the primary's
        where a companion is fitted. Then `has_companion` and its `significance` in σ; its
        `east_mas`, `north_mas` and `contrast_mag`, each with an `_error`; the pair's `axis_deg`;
        the contrast limits `limit_25mas_mag` to `limit_400mas_mag`; and a `note` if the pair has
        moved, or seems to have a third star. `problem` says why a value is NaN.
    """
    options = LocateOptions(catalog)
    with (
        opened(bank) as bank,
        InputTables.open(windows, scheduler, progress) as inputs,
        Shards.temporary(inputs.size) as shards,
    ):
        if epochs is not None:
            check_output(epochs, inputs.rows, [*inputs.paths, options.catalog_name])
        for head in inputs.heads:  # so that an error names its file, and comes before the work
            if missing := [n for n in _NEEDED if n not in head and n not in _FROM_LOCATE]:
                raise head.error(f"it lacks {', '.join(missing)}; give what gaiacal dr4 wrote")
            bank.locator.locate(head, options)
        # Chi-square is not diagnosed: a few sources, which may be double, say little about a bank.
        for warning in bank.locator.diagnose(inputs.heads, options, pd.DataFrame()).warnings:
            warnings.warn(warning, GaiacalWarning, stacklevel=2)
        for _, columns in inputs.batches("Sorting by source"):
            shards.add(to_arrow(columns.alone().table), columns.identifiers("source_id"))
        fits: list[tuple[pd.DataFrame, int]] = []

        def tables() -> Iterator[pd.DataFrame]:
            work = partial(fit_shard, bank, options)
            for sources, repeated, positions in inputs.share("Fitting sources", work, shards):
                fits.append((sources, repeated))
                yield positions

        with threadpool_limits(1):
            if epochs is None or not shards:
                deque(tables(), 0)
            else:
                write_tables(tables(), epochs)
        return gathered(fits, shards.nameless)


def plot_source(
    windows: WindowsLike, bank: BankLike, source_id: int, *, catalog: CatalogLike | None = None
) -> Figure:
    """Draw what one source's windows say of a companion, and return the Matplotlib figure.

    It has the significance on the sky, the contrast limit, and the residuals against scan angle.

    Args:
        windows, bank, catalog: As for `fit_sources`.
        source_id: The source to draw.
    """
    from gaiacal.dr4.companions.picture import drawn  # Matplotlib is slow to load

    with opened(bank) as bank, InputTables.open(windows) as inputs:
        tables = [
            to_arrow(columns.alone().table).filter(own)
            for _, columns in inputs.batches(None)
            if "source_id" in columns
            and (own := columns.identifiers("source_id") == source_id).any()
        ]
        found = tables and LocatedWindows.of(bank, LocateOptions(catalog), tables)
        if not found or not (finding := found.finding(np.arange(len(found.scans.batch)))[1]):
            raise TableError(
                f"{inputs.label} has no source {source_id} with enough usable windows; check the id"
            )
        return drawn(finding, source_id)
