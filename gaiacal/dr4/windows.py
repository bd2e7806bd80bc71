"""Joining the two products' transits into a table with a row for each AF window."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.dr4.epochs import mission_observations
from gaiacal.dr4.five_parameters import solve
from gaiacal.dr4.layout import EpochImages, SampleOrder, centroid_offsets, choose_layout
from gaiacal.dr4.products import STRIPS, by_strip, lists_of
from gaiacal.errors import TableError
from gaiacal.instrument import clock
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.tables.columns.cells import NO_ID
from gaiacal.windows.reasons import VETOES

_PIXELS_ACROSS = 12  # the width of every AF window, however it is binned
_HARMLESS_FLAGS = 0x2000 | 0x8000  # a fall-back for the bias; a clamped profile of the mission's
# Saturation comes with "part discarded" and "cosmetic defect". Single pixels of it can be masked.
_SATURATED, _WITH_SATURATION = 0x100, 0x100 | 0x200 | 0x40
_MAX_UWE = 1.4
_DEFAULT_NU_EFF, _DEFAULT_NU_EFF_ERROR = 1.43, 0.085  # in 1/µm, for a source of unknown colour
NO_ASTROMETRY, NO_IMAGE = (f"transits with no {what}, left out" for what in ("astrometry", "image"))


class Converted(NamedTuple):
    table: Any
    layout: SampleOrder
    offsets: Array  # plain centroids minus the mission's, in pixels, for windows that it trusts
    two_dimensional: Array  # whether each of those windows has two dimensions


def convert(
    images: Any, astrometry: Any, counts: Counter[str], length: int, width: int
) -> Converted | None:
    """Make the window table from plain tables of the two products; None if they share no transit.

    Both tables must hold all the transits of their sources. No window may have more than `length`
    samples along scan, or `width` across. What is left out or barred is added to `counts`.
    """
    if len(astrometry) and lists_of(astrometry, "centroid_pos_al")[0].max() == 1:
        raise TableError(
            "EPOCH_ASTROMETRY has one centroid_pos_al a row, so its windows' strips are unknown; "
            "give it as the archive does, with a row for each transit and a value for each CCD"
        )
    images, astrometry = (_distinct(table, counts) for table in (images, astrometry))
    seen = mission_observations(astrometry, np.full(len(astrometry), STRIPS))
    solution = solve(seen)
    keys = [pd.MultiIndex.from_arrays(_ids(table)) for table in (images, astrometry)]
    rows = keys[1].get_indexer(keys[0])
    counts[NO_ASTROMETRY] += int((rows < 0).sum())
    counts[NO_IMAGE] += len(astrometry) - int((rows >= 0).sum())
    images, rows = EpochImages(images.filter(rows >= 0)), rows[rows >= 0]
    if not len(rows):
        return None
    astrometry, entries = astrometry.take(rows), (rows[:, None] * STRIPS + range(STRIPS)).ravel()
    seen = seen.take(entries)

    def column(name: str, *tables: Any) -> Array:
        """A column's value for each window, from the first table that has one."""
        values = [by_strip(table, name).ravel() for table in tables or (astrometry,)]
        return np.where(np.isnan(values[0]), values[-1], values[0])

    both = [column("ccd_proc_flags", table) for table in (astrometry, images.table)]
    flags = np.bitwise_or.reduce(np.nan_to_num(both).astype(int))
    maskable = (flags & _SATURATED > 0) & (images.shape[1].ravel() > 1)
    flagged = flags & 0xFFFF & ~(_HARMLESS_FLAGS | _WITH_SATURATION * maskable) > 0
    flagged |= (column("multipeak") > 0) | (column("blended") > 0) | ~seen.accepted
    # An outlier may be due to an error of attitude, which the window's reference would share.
    flagged |= (solution.weight[entries] < 0.5) & np.isfinite(solution.model[entries])
    trusted = np.where(flagged, np.nan, seen.position)
    layout = choose_layout(images, trusted, length)
    samples, middle = images.summed(layout, length)
    start, step = images.axis(layout, middle)
    gaia, transits = FocalPlane.load(), clock.decode_transits(seen.transit_id)
    place = solution.sources["source_id"].searchsorted(seen.source_id)
    uwe = solution.sources["uwe"].to_numpy()[place]
    strip = np.tile(np.arange(1, STRIPS + 1), len(rows))
    gate = np.nan_to_num(column("gates", images.table, astrometry)).astype(np.int16)
    across = images.shape[1].ravel()
    if unknown := set(map(str, np.unique(gate[across > 0]).tolist())) - {"0", *gaia.gates}:
        raise TableError(
            f"gate {min(unknown)} is none of Gaia's (0, {', '.join(gaia.gates)}), so its "
            "exposure is unknown"
        )
    exposure_s = gaia.ccds[0].exposure_s * gaia.exposure_shares(gate)
    time = clock.from_tcb(column("obs_time_tcb"))
    time = np.where(time == clock.NO_TIME, clock.from_obmt(transits.obmt_rev), time)
    row, excess = column("ccd_row", images.table), np.nan_to_num(seen.excess_noise)
    # The mission's error includes the errors of its attitude and geometry, which the samples' frame
    # shares.
    attitude = np.sqrt(np.fmax(seen.error**2 - column("ipd_error_al") ** 2, 0))
    veto = np.select([uwe > _MAX_UWE, np.isnan(uwe), flagged], VETOES, "")
    sky = column("background", images.table) * exposure_s * np.maximum(across, _PIXELS_ACROSS)
    reads = np.where(across > 1, across, gaia.per_unit("reads")[strip - 1])
    with np.errstate(invalid="ignore", divide="ignore"):
        table = {
            "source_id": seen.source_id,
            "transit_id": seen.transit_id,
            "telescope": transits.telescope.astype(np.int16),
            "ccd_row": np.where(np.isnan(row), transits.row, row).astype(np.int16),
            "ccd_strip": strip.astype(np.int16),
            "time": pa.array(time // 1000, pa.timestamp("us", "UTC"), mask=time == clock.NO_TIME),
            "gate": gate,
            "nu_eff": _measured_colour(column("nu_eff_used_in_astrometry"), column("nu_eff_error")),
            "g_mag": column("g_mag"),
            "ac_position": column("mu"),
            "ac_rate": column("ac_rate"),
            "injection_distance": column("source_dist_to_last_ci"),
            "background": sky,
            "read_noise": gaia.per_unit("read_noise")[strip - 1] * np.sqrt(reads),
            "al_start_mas": start,
            "al_step_mas": step,
            "scan_pos_angle": seen.angle_deg,
            "parallax_factor_al": seen.parallax_factor,
            "epoch_yr": seen.years,
            "centroid_pos_al": seen.position,
            "centroid_pos_error_al": seen.error,
            "attitude_error_mas": attitude,
            "used_by_agis_al": seen.accepted,
            "agis_source_excess_noise": excess,
            "reference_position": (solution.model[entries] - start) / step,
            "reference_error": np.sqrt(solution.model_variance[entries] + excess**2 + attitude**2)
            / np.abs(step),
            "veto": pa.array(veto, mask=veto == ""),
            **{f"s{k}": samples[:, k].astype(np.float32) for k in range(length)},
        }
    if width > 1:
        pixels = images.pixels(layout, length, width)
        table["ac_binning"] = binning = (_PIXELS_ACROSS // across.clip(1)).clip(1).astype(np.int16)
        table["ac_centre"] = np.where(across > 1, middle * binning, np.nan)
        table["al_shear_mas"] = np.nan_to_num(column("shear_term_al", images.table)) / binning
        table |= {f"al{i:02}_ac{j:02}": pixels[i, j] for i, j in np.ndindex(length, width)}
    present = np.isfinite(samples).any(axis=1)
    counts["windows with no samples, left out"] += int((~present).sum())
    for why in VETOES:
        counts[f"windows barred from calibration: {why}"] += int((veto[present] == why).sum())
    unsolved = int(solution.sources["uwe"].isna().sum())
    counts["sources with too few transits for a reference"] += unsolved
    offsets = centroid_offsets(samples, start, step, trusted)
    checked = np.isfinite(offsets)
    return Converted(pa.table(table).filter(present), layout, offsets[checked], across[checked] > 1)


def _measured_colour(nu_eff: Array, error: Array) -> Array:
    """The effective wavenumber in 1/µm, and NaN where it is only the mission's default."""
    nu_eff = np.where(nu_eff < 0.01, 1000 * nu_eff, nu_eff)
    # Its error, too, is in 1/nm in some files.
    unmeasured = np.isclose([error, 1000 * error], _DEFAULT_NU_EFF_ERROR, 0.01).any(axis=0)
    default = np.isclose(nu_eff, _DEFAULT_NU_EFF, 1e-6) & (unmeasured | ~(error > 0))
    return np.where(default, np.nan, nu_eff)


def _ids(table: Any) -> list[Array]:
    return [table[name].to_numpy() for name in ("source_id", "transit_id")]


def _distinct(table: Any, counts: Counter[str]) -> Any:
    """The rows that have a `transit_id`, in order of source and transit, and each once."""
    named = table["transit_id"].to_numpy() != NO_ID
    counts["rows with no transit_id, left out"] += int((~named).sum())
    table = table.filter(named)
    first = np.unique(_ids(table), axis=1, return_index=True)[1]
    counts["rows given twice, used once"] += len(table) - len(first)
    return table.take(first)
