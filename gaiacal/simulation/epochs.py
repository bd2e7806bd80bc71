"""A small sky, as Gaia DR4's two epoch products would show it."""

from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError
from gaiacal.instrument import clock
from gaiacal.simulation.detector import Detector
from gaiacal.simulation.population import Population
from gaiacal.simulation.simulator import Simulator
from gaiacal.simulation.stamps import spread_across
from gaiacal.sources.colour import ColourScale, nu_eff_from_bp_rp
from gaiacal.tables.writing import write_table

_STRIPS, _ACROSS = 9, 12
_STRIP_NS = 4.86e9  # from one CCD to the next
_SHEAR_MAS, _ATTITUDE_MAS = 0.4, 0.05


class Epochs(NamedTuple):
    """EPOCH_IMAGE and EPOCH_ASTROMETRY by transit; and the truth, by source and by window."""

    images: pd.DataFrame
    astrometry: pd.DataFrame
    sources: pd.DataFrame
    windows: pd.DataFrame

    def write(self, folder: PathLike) -> list[Path]:
        """As four Parquet files, whose paths it returns in the order of the fields."""
        names = ("epoch_image", "epoch_astrometry", "true_sources", "true_windows")
        paths = [Path(folder) / f"{name}.parquet" for name in names]
        for table, path in zip(self, paths, strict=True):
            write_table(table, path)
        return paths


def simulate_epochs(
    sources: int = 200,
    transits: int = 40,
    seed: int = 0,
    simulator: Simulator | None = None,
    *,
    sky_mapper: bool = True,
    padded: bool = False,
    across_first: bool = True,
    descending: bool = True,
    ac_rate: float = 0.0,
    full_well: float | None = None,
) -> Epochs:
    """Single stars with parallaxes and proper motions, seen at random times and scan angles.

    The result has the two products, `images` and `astrometry`; the truth, `sources` and `windows`;
    and `write(folder)`. `sky_mapper` to `descending` choose among the layouts that the draft of
    the data model leaves open.

    Args:
        sources: How many stars.
        transits: Of each, all in row 4 of telescope 1, so that few stars make a calibration.
            If the simulator has a `mission`, they fall on all its units and times instead.
        seed: The same one gives the same sky.
        simulator: Gaia's optics, detector and stars. By default G 11.5–17, with the flight
            detector. Without its `noise`, samples and attitude are exact.
        sky_mapper: Whether EPOCH_IMAGE's arrays have ten values, the sky mapper's first, or nine.
        padded: Whether each window is padded to the transit's largest, or they lie end to end.
        across_first: Whether a two-dimensional window's index runs fastest across scan.
        descending: Whether `sample_size_al` is negative.
        ac_rate: The fastest drift across scan, in pixels a second. In flight it is 0.974.
        full_well: Electrons at which the pixels of two-dimensional windows clip, if any.
    """
    if not all(
        isinstance(n, int) and n >= least for n, least in ((sources, 1), (transits, 1), (seed, 0))
    ):
        raise SettingError(
            "give whole numbers: at least 1 source and 1 transit, and a seed of 0 or more"
        )
    simulator = simulator or Simulator(
        population=Population((11.5, 17)), detector=Detector.flight()
    )
    rng, count, gaia = np.random.default_rng(seed), sources * transits, simulator.instrument
    truth = pd.DataFrame(
        rng.normal(0, [1, 1, 2, 10, 10], (sources, 5)),
        columns=["ra_offset", "dec_offset", "parallax", "pmra", "pmdec"],
    )
    truth = truth.assign(
        parallax=truth["parallax"].abs(), source_id=(np.arange(sources) + 1 << 35) + (1 << 60)
    )
    magnitude = simulator.population.draw_magnitudes(rng, sources).repeat(transits)
    kelvin = simulator.population.draw_temperatures(rng, sources).repeat(transits)
    revolutions, angle = rng.uniform(1200, 8800, count), rng.uniform(-np.pi, np.pi, count)
    telescope, row = np.ones(count, int), np.full(count, 4)
    if mission := simulator.mission:
        telescope, row = (rng.integers(1, size + 1, count) for size in gaia.shape[:2])
        known = np.array([0.0, 19_999.0])
        revolutions = np.interp(mission.draw_times(gaia, rng, count), clock.from_obmt(known), known)
    tcb_ns = (5 + (revolutions - 1717.6256) / 1461) * 365.25 * clock.DAY
    tcb_ns = tcb_ns[:, None] + _STRIP_NS * np.arange(_STRIPS + 1)
    years, factor = tcb_ns / (365.25 * clock.DAY) - 7.5, rng.uniform(-0.7, 0.7, count)
    star = truth.loc[truth.index.repeat(transits)]
    a, d, parallax, pmra, pmdec = star.iloc[:, :5].to_numpy().T[..., None]
    sin, cos = np.sin(angle)[:, None], np.cos(angle)[:, None]
    w = (a + pmra * years) * sin + (d + pmdec * years) * cos + parallax * factor[:, None]
    w += rng.normal(0, _ATTITUDE_MAS, w.shape) * simulator.noise

    unit = np.ravel_multi_index(
        (telescope[:, None] - 1, row[:, None] - 1, np.arange(_STRIPS)), gaia.shape
    ).ravel()
    present = mission.has(gaia, unit) if mission else np.ones(len(unit), bool)
    stars = magnitude.repeat(_STRIPS), kelvin.repeat(_STRIPS)
    exact = attrs.evolve(simulator, noise=False)
    windows = exact.observe(
        rng,
        star["source_id"].to_numpy().repeat(_STRIPS),
        unit,
        clock.from_tcb(tcb_ns[:, 1:].ravel()),
        stars,
    )
    step = gaia.uas_per_pixel / 1000 * (-1 if descending else 1)
    gate = windows.get("gate", 0 * windows["ccd_row"])
    exposure_s = gaia.ccds[0].exposure_s * gate.astype(str).map(gaia.gates).fillna(1.0)
    across = np.where(stars[0] < 13, np.where(windows["ccd_strip"] == 1, _ACROSS // 2, _ACROSS), 1)
    middle = (across - 1) / 2 + rng.uniform(-0.5, 0.5, len(across)) * (across > 1)
    windows["read_noise"] /= np.where(across > 1, gaia.per_unit("reads")[unit] ** 0.5, 1)
    drift = ac_rate * np.sin(2 * np.pi * revolutions)
    spread, two = np.zeros((len(across), 0, 0)), across > 1
    if two.any():
        binning, place = _ACROSS // across, windows["true_position"] - windows["window_start"]
        places = [place, binning * middle + (binning - 1) / 2, drift.repeat(_STRIPS) * exposure_s]
        size = int(windows[two].filter(regex=r"^s\d").notna().sum(axis=1).max()), _ACROSS
        spread = spread_across(
            simulator.field, unit[two], stars[1][two], np.transpose(places)[two], size
        )
    samples = _read_out(rng if simulator.noise else None, windows, across, spread, across_first)
    if full_well:
        samples = [
            np.minimum(each, full_well) if n > 1 else each
            for each, n in zip(samples, across, strict=True)
        ]
    samples = [
        window if there else window[:0] for window, there in zip(samples, present, strict=True)
    ]
    wings = 500 + 11 * windows["read_noise"] ** 2
    error = abs(step) * np.sqrt(1.1 * windows["true_flux"] + wings) / windows["true_flux"]
    start = (
        w[:, 1:].ravel()
        - step * (windows["true_position"] - windows["window_start"])
        - _SHEAR_MAS * middle
    )

    def arrays(values: object, with_sky_mapper: bool = True) -> list[Array]:
        by_window = np.broadcast_to(np.asarray(values), count * _STRIPS).reshape(count, _STRIPS)
        return list(np.hstack([by_window[:, :1], by_window]) if with_sky_mapper else by_window)

    transit_id = (
        (revolutions * 21_600e9 / 204_800).astype(np.int64) << 17
        | telescope - 1 << 15
        | row << 12
        | rng.integers(14, 1980, count)
    )
    ids = {"source_id": star["source_id"].to_numpy(), "transit_id": transit_id}
    per_ccd = {
        "gates": gate,
        "background": windows["background"] / exposure_s / _ACROSS,
        "ccd_proc_flags": np.int16(0),
        "n_samp_al": windows.filter(regex=r"^s\d").notna().sum(axis=1) * present,
        "n_samp_ac": across,
        "sample_pos_al": start,
        "sample_size_al": step,
        "shear_term_al": _SHEAR_MAS,
    }
    images = (
        ids
        | {"ccd_row": row}
        | {name: arrays(values, sky_mapper) for name, values in per_ccd.items()}
    )
    images["af19_samples"] = [
        _packed(samples[n : n + _STRIPS], padded) for n in range(0, len(samples), _STRIPS)
    ]
    astrometry = ids | {
        "obs_time_bary_corr": 0.0,
        "parallax_factor_al": factor,
        "agis_source_excess_noise": 0.0,
        "nu_eff_used_in_astrometry": nu_eff_from_bp_rp(ColourScale.gaia_dr3().bp_rp(kelvin)) / 1000,
        "g_mag": magnitude,
        "ac_rate": drift,
        "obs_time_tcb": list(tcb_ns.astype(np.int64)),
        "scan_pos_angle": arrays(np.degrees(angle).repeat(_STRIPS)),
        "centroid_pos_al": list(w + rng.normal(0, arrays(error))),
        "centroid_pos_error_al": arrays(np.hypot(error, _ATTITUDE_MAS)),
        "ipd_error_al": arrays(error),
        "used_by_agis_al": list(np.pad(present.reshape(count, _STRIPS), ((0, 0), (1, 0)))),
        "ccd_proc_flags": arrays(np.int16(0)),
        "gates": arrays(gate),
        "source_dist_to_last_ci": arrays(windows.get("injection_distance", 1000)),
        "mu": arrays(windows["ac_position"]),
    }
    true_windows = windows[["source_id", "ccd_strip"]].assign(
        transit_id=transit_id.repeat(_STRIPS), true_al_mas=w[:, 1:].ravel()
    )
    return Epochs(pd.DataFrame(images), pd.DataFrame(astrometry), truth, true_windows[present])


def _read_out(
    rng: np.random.Generator | None,
    windows: pd.DataFrame,
    across: Array,
    shares: Array,
    across_first: bool,
) -> list[Array]:
    """Each window's noisy samples, spread by the `shares` of those with two dimensions."""
    expected, sky, noise = (
        windows.filter(regex=r"^s\d").to_numpy(),
        windows["background"].to_numpy(),
        windows["read_noise"].to_numpy(),
    )
    lengths, samples = np.isfinite(expected).sum(axis=1), [np.zeros(0)] * len(windows)
    for n_al, n_ac in np.unique([lengths, across], axis=1).T:
        alike = np.flatnonzero((lengths == n_al) & (across == n_ac))
        spread = np.ones((len(alike), n_al, 1))
        if n_ac > 1:
            spread = shares[np.cumsum(across > 1)[alike] - 1, :n_al]
            spread = spread.reshape(len(alike), n_al, n_ac, -1).sum(axis=-1)
        level = sky[alike, None, None]
        pixels = (expected[alike, :n_al, None] - level) * spread + level / n_ac
        if rng:
            pixels = rng.poisson(np.maximum(pixels, 0)) + rng.normal(
                0, noise[alike, None, None], pixels.shape
            )
        for row, window in zip(
            alike, pixels if across_first else pixels.swapaxes(1, 2), strict=True
        ):
            samples[row] = window.ravel().astype(np.float32)
    return samples


def _packed(windows: list[Array], padded: bool) -> Array:
    size = max(map(len, windows)) * padded
    return np.concatenate(
        [
            np.append(window, np.full(max(size - len(window), 0), np.nan, window.dtype))
            for window in windows
        ]
    )
