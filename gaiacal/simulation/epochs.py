"""A small sky, as Gaia DR4's two epoch products would show it."""

from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale, nu_eff_from_bp_rp
from gaiacal.simulation.detector import Detector
from gaiacal.simulation.population import Population
from gaiacal.simulation.readout import packed, read_out
from gaiacal.simulation.scanning import scanning_law
from gaiacal.simulation.simulator import Companions, Simulator
from gaiacal.simulation.stamps import PIXEL_ASPECT, spread_across
from gaiacal.simulation.untidiness import (
    Untidiness,
    archived_colour,
    centroid_shift,
    stellar_spectra,
)
from gaiacal.tables.writing import write_table

_STRIPS, _ACROSS = 9, 12
_STRIP_NS = 4.86e9  # from one CCD to the next
_SHEAR_MAS, _ATTITUDE_MAS = 0.4, 0.05
_SATURATION_FLAGS = 0x340  # with "part discarded" and "cosmetic defect", as in flight
_REVOLUTIONS = (1200, 8800)  # the range of times, if there is no mission
_PARAMETERS = ["ra_offset", "dec_offset", "parallax", "pmra", "pmdec"]


class Epochs(NamedTuple):
    """EPOCH_IMAGE and EPOCH_ASTROMETRY by transit; and the truth, by source and by window."""

    images: pd.DataFrame
    astrometry: pd.DataFrame
    sources: pd.DataFrame
    windows: pd.DataFrame

    def write(self, folder: PathLike) -> list[Path]:
        """Write four Parquet files into `folder`, and return their paths in the fields' order."""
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
    untidiness: Untidiness | None = None,
) -> Epochs:
    """Simulate a DR4 download of stars that have parallaxes and proper motions.

    The result has the two products, `images` and `astrometry`; the truth, `sources` and `windows`;
    and `write(folder)`. `sky_mapper` to `descending` choose among the layouts that the draft of
    the data model leaves open.

    Args:
        sources: How many stars.
        transits: How many each star has. All are in row 4 of telescope 1, so that few stars make a
            calibration. If the simulator has a `mission`, they fall on its telescopes, rows and
            times instead.
        seed: The same one gives the same sky.
        simulator: Gaia's optics, detector and stars. By default G 11.5–17, with the flight
            detector. Without its `noise`, samples and attitude are exact.
        sky_mapper: Whether EPOCH_IMAGE's arrays have ten values, the sky mapper's first, or nine.
        padded: Whether each window is padded to the transit's largest, or they lie end to end.
        across_first: Whether a two-dimensional window's index runs fastest across scan.
        descending: Whether `sample_size_al` is negative.
        ac_rate: The fastest drift across scan, in pixels a second. In flight it is 0.974.
        full_well: Electrons at which the pixels of two-dimensional windows clip, if any.
        untidiness: For a download as untidy as flight. Without it, the stars are single
            blackbodies at random times and scan angles, and the mission accepts every transit.
    """
    numbers = (sources, 1), (transits, 1), (seed, 0)
    if not all(isinstance(number, int) and number >= least for number, least in numbers):
        raise SettingError(
            "give whole numbers: at least 1 source and 1 transit, and a seed of 0 or more"
        )
    simulator = simulator or Simulator(
        population=Population((11.5, 17)), detector=Detector.flight()
    )
    rng, gaia = np.random.default_rng(seed), simulator.instrument
    if untidiness and not simulator.population.spectra:
        population = attrs.evolve(simulator.population, spectra=stellar_spectra(rng))
        simulator = attrs.evolve(simulator, population=population)
    truth = _draw_sources(rng, sources, simulator.population, untidiness)
    seen = _draw_transits(rng, truth, transits, simulator, untidiness)
    tcb_ns = (5 + (seen["revolutions"].to_numpy() - 1717.6256) / 1461) * 365.25 * clock.DAY
    tcb_ns = tcb_ns[:, None] + _STRIP_NS * np.arange(_STRIPS + 1)
    w = _along_scan(seen, tcb_ns) + rng.normal(0, _ATTITUDE_MAS, tcb_ns.shape) * simulator.noise
    rejected = np.zeros(len(seen), bool)
    if untidiness and simulator.noise:
        attitude, rejected = untidiness.draw_attitude(rng, len(seen))
        w += attitude[:, None]

    step = gaia.uas_per_pixel / 1000 * (-1 if descending else 1)
    windows, shares = _observe(rng, simulator, seen, tcb_ns, step, ac_rate)
    across, present = windows["n_samp_ac"].to_numpy(), windows["present"].to_numpy()
    cosmic_rays = untidiness.cosmic_rays if untidiness else 0.0
    noise = rng if simulator.noise else None
    samples = read_out(noise, windows, across, shares, across_first, cosmic_rays)
    levels = np.where(across > 1, full_well or np.inf, np.inf).astype(np.float32)
    saturated = np.array([each.max() for each in samples]) >= levels
    samples = [
        np.minimum(each, level) if there else each[:0]
        for each, level, there in zip(samples, levels, present, strict=True)
    ]
    wings = 500 + 11 * windows["read_noise"] ** 2
    error = abs(step) * np.sqrt(1.1 * windows["true_flux"] + wings) / windows["true_flux"]
    start = w[:, 1:].ravel() - step * windows["place"] - _SHEAR_MAS * windows["middle"]

    def arrays(values: object, with_sky_mapper: bool = True) -> list[Array]:
        by_window = np.broadcast_to(np.asarray(values), len(windows)).reshape(-1, _STRIPS)
        return list(np.hstack([by_window[:, :1], by_window]) if with_sky_mapper else by_window)

    transit_id = (
        (seen["revolutions"].to_numpy() * 21_600e9 / 204_800).astype(np.int64) << 17
        | seen["telescope"].to_numpy() - 1 << 15
        | seen["row"].to_numpy() << 12
        | rng.integers(14, 1980, len(seen))
    )
    ids = {"source_id": seen["source_id"].to_numpy(), "transit_id": transit_id}
    flags = (_SATURATION_FLAGS * saturated * bool(untidiness)).astype(np.int16)
    per_ccd = {
        "gates": windows["gate"],
        "background": windows["background"] / windows["exposure_s"] / _ACROSS,
        "ccd_proc_flags": flags,
        "n_samp_al": windows.filter(regex=r"^s\d").notna().sum(axis=1) * present,
        "n_samp_ac": across,
        "sample_pos_al": start,
        "sample_size_al": step,
        "shear_term_al": _SHEAR_MAS,
    }
    images = ids | {"ccd_row": seen["row"].to_numpy()}
    images |= {name: arrays(values, sky_mapper) for name, values in per_ccd.items()}
    images["af19_samples"] = [
        packed(samples[n : n + _STRIPS], padded) for n in range(0, len(samples), _STRIPS)
    ]
    centroids = w + centroid_shift(*seen[["ratio", "second_along_mas"]].to_numpy().T)[:, None]
    used = present.reshape(-1, _STRIPS) & ~rejected[:, None]
    stated = np.hypot(_ATTITUDE_MAS, untidiness.attitude_mas if untidiness else 0)
    astrometry = ids | {
        "obs_time_bary_corr": seen["barycentric_ns"],
        "parallax_factor_al": seen["parallax_factor"],
        "agis_source_excess_noise": 0.0,
        **archived_colour(nu_eff_from_bp_rp(seen["bp_rp"]), seen["default_colour"]),
        "g_mag": seen["g"],
        "ac_rate": ac_rate * seen["drift"],
        "obs_time_tcb": list(tcb_ns.astype(np.int64)),
        "scan_pos_angle": arrays(np.degrees(seen["angle"]).repeat(_STRIPS)),
        "centroid_pos_al": list(centroids + rng.normal(0, arrays(error))),
        "centroid_pos_error_al": arrays(np.hypot(error, stated)),
        "ipd_error_al": arrays(error),
        "used_by_agis_al": list(np.pad(used, ((0, 0), (1, 0)))),
        "ccd_proc_flags": arrays(flags),
        "gates": arrays(windows["gate"]),
        "source_dist_to_last_ci": arrays(windows.get("injection_distance", 1000)),
        "mu": arrays(windows["ac_position"]),
    }
    products = pd.DataFrame(images), pd.DataFrame(astrometry)
    true_windows = windows[["source_id", "ccd_strip"]].assign(
        transit_id=transit_id.repeat(_STRIPS), true_al_mas=w[:, 1:].ravel()
    )
    return Epochs(
        *(untidiness.as_archived(rng, *products) if untidiness else products),
        truth if untidiness else truth[[*_PARAMETERS, "source_id"]],
        true_windows[present],
    )


def _draw_sources(
    rng: np.random.Generator, count: int, population: Population, untidiness: Untidiness | None
) -> pd.DataFrame:
    truth = pd.DataFrame(rng.normal(0, [1, 1, 2, 10, 10], (count, 5)), columns=_PARAMETERS)
    truth = truth.assign(
        parallax=truth["parallax"].abs(), source_id=(np.arange(count) + 1 << 35) + (1 << 60)
    )
    scale = ColourScale.gaia_dr3()
    if untidiness:
        more = untidiness.draw_sources(rng, count, population.magnitudes, len(population.spectra))
        bp_rp = np.take([spectrum.bp_rp for spectrum in population.spectra], more["spectrum"])
        return truth.join(more).assign(bp_rp=bp_rp, temperature=scale.temperature(bp_rp))
    g, kelvin = population.draw_magnitudes(rng, count), population.draw_temperatures(rng, count)
    plain = dict.fromkeys(("ratio", "east", "north", "default_colour"), 0)
    return truth.assign(g=g, temperature=kelvin, bp_rp=scale.bp_rp(kelvin), **plain)


def _draw_transits(
    rng: np.random.Generator,
    truth: pd.DataFrame,
    transits: int,
    simulator: Simulator,
    untidiness: Untidiness | None,
) -> pd.DataFrame:
    """A row for each transit, with its geometry and its source's properties at that time."""
    seen = truth.loc[truth.index.repeat(transits)].reset_index(drop=True)
    gaia, mission, count = simulator.instrument, simulator.mission, len(seen)
    pairs = {unit[:2] for unit in simulator.units or gaia.units} if mission else {(1, 4)}
    telescopes, rows = (np.unique(numbers) for numbers in zip(*pairs, strict=True))
    known = np.array([0.0, 19_999.0])

    def revolutions_at(time: Any) -> Array:
        return np.interp(time, clock.from_obmt(known), known)

    if untidiness:
        first, last = revolutions_at(mission.span) if mission else _REVOLUTIONS
        gaps = np.sort(revolutions_at([(event.start, event.end) for event in gaia.events]), None)
        whole = np.arange(np.ceil(first), np.floor(last))
        scans = [scanning_law(rng, transits, whole, gaps) for _ in truth.index]
        seen = seen.join(pd.concat(scans, ignore_index=True))
        seen["row"] = rows[(seen["across"] * len(rows)).astype(int)]
        seen["telescope"] = seen["telescope"].clip(telescopes[0], telescopes[-1])
        cycles = seen["revolutions"] / 4 / seen["period_days"]
        varied = seen["g"] + seen["amplitude"] * np.sin(2 * np.pi * cycles)
        seen["g"] = varied.clip(*simulator.population.magnitudes)
    else:
        revolutions, angle = rng.uniform(*_REVOLUTIONS, count), rng.uniform(-np.pi, np.pi, count)
        seen["telescope"], seen["row"] = rng.choice(telescopes, count), rng.choice(rows, count)
        if mission:
            revolutions = revolutions_at(mission.draw_times(gaia, rng, count))
        seen = seen.assign(revolutions=revolutions, angle=angle, barycentric_ns=0.0)
        seen["parallax_factor"] = rng.uniform(-0.7, 0.7, count)
        seen["drift"] = np.sin(2 * np.pi * revolutions)
    sin, cos = np.sin(seen["angle"]), np.cos(seen["angle"])
    return seen.assign(
        second_along_mas=seen["east"] * sin + seen["north"] * cos,
        second_across_mas=seen["north"] * sin - seen["east"] * cos,
    )


def _along_scan(seen: pd.DataFrame, tcb_ns: Array) -> Array:
    """The true positions along scan [transit, CCD], in mas."""
    names = [*_PARAMETERS, "angle", "parallax_factor", "barycentric_ns"]
    a, d, parallax, pmra, pmdec, angle, factor, delay = seen[names].to_numpy().T[..., None]
    years = (tcb_ns + delay) / (365.25 * clock.DAY) - 7.5
    along = (a + pmra * years) * np.sin(angle) + (d + pmdec * years) * np.cos(angle)
    return np.asarray(along + parallax * factor)


def _observe(
    rng: np.random.Generator,
    simulator: Simulator,
    seen: pd.DataFrame,
    tcb_ns: Array,
    step_mas: float,
    ac_rate: float,
) -> tuple[pd.DataFrame, Array]:
    """The noise-free windows, and the spread across scan of those that have two dimensions."""
    gaia, mission = simulator.instrument, simulator.mission
    of = {name: column.to_numpy().repeat(_STRIPS) for name, column in seen.items()}
    strips = np.tile(np.arange(_STRIPS), len(seen))
    unit = np.ravel_multi_index((of["telescope"] - 1, of["row"] - 1, strips), gaia.shape)
    offset, paired = of["second_along_mas"] / step_mas, np.flatnonzero(of["ratio"])
    more: dict[str, Any] = {}
    if "spectrum" in of:
        second = (each[paired] for each in (of["ratio"], offset, of["second_spectrum"]))
        more = {"spectra": of["spectrum"], "companions": Companions(paired, *second)}
    time, stars = clock.from_tcb(tcb_ns[:, 1:].ravel()), (of["g"], of["temperature"])
    exact = attrs.evolve(simulator, noise=False)
    windows = exact.observe(rng, of["source_id"], unit, time, stars, **more)
    gate = windows.get("gate", 0 * windows["ccd_row"])
    exposure_s = gaia.ccds[0].exposure_s * gaia.exposure_shares(gate)
    across = np.where(of["g"] < 13, np.where(strips == 0, _ACROSS // 2, _ACROSS), 1)
    middle = (across - 1) / 2 + rng.uniform(-0.5, 0.5, len(across)) * (across > 1)
    windows["read_noise"] /= np.where(across > 1, gaia.per_unit("reads")[unit] ** 0.5, 1)
    place = windows["true_position"] - windows["window_start"]
    shares, two, binning = np.zeros((len(across), 0, 0)), across > 1, _ACROSS // across
    if two.any():
        places = [place, binning * middle + (binning - 1) / 2, ac_rate * of["drift"] * exposure_s]
        places += [of["ratio"], offset, of["second_across_mas"] / abs(step_mas) / PIXEL_ASPECT]
        size = int(windows[two].filter(regex=r"^s\d").notna().sum(axis=1).max()), _ACROSS
        kelvin, where = of["temperature"][two], np.transpose(places)[two]
        shares = spread_across(simulator.field, unit[two], kelvin, where, size)
    present = mission.has(gaia, unit) if mission else True
    windows = windows.assign(gate=gate, exposure_s=exposure_s, n_samp_ac=across, present=present)
    return windows.assign(place=place, middle=middle), shares
