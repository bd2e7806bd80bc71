"""The figures of docs/real-data.md:  GAIACAL_OUTSIDE_DATA=FOLDER python scripts/real_data.py"""

import sys
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from gaiacal import Extraction, Flag, Spectrum, extract_windows
from gaiacal.arrays import rms, robust_scatter
from gaiacal.simulation import Population
from rig import UAS, calibrated, errors_uas, noise_free, one_unit, outside_data, show

BRIGHT_SINGLES = [0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 17, 18, 19, 20, 42, 60, 65, 77, 122, 123]


def repeatability(differences: np.ndarray, x: np.ndarray, y: np.ndarray, degree: int) -> float:
    """Of one measurement: the robust scatter over √2, after a clipped polynomial is removed."""
    x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    design = np.array([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)]).T
    kept = np.ones(len(x), bool)
    for _ in range(10):
        left = differences - design @ np.linalg.lstsq(design[kept], differences[kept])[0]
        kept = np.abs(left - np.median(left)) < 3 * robust_scatter(left)
    return robust_scatter(left) / np.sqrt(2)


def sdss(data: Path) -> dict[str, float]:
    bands = []
    for band in "ri":
        path = data / "windows" / f"sdss_m2_{band}.csv"
        with calibrated(path, "generic") as bank:
            bands.append(bank.locate(pd.read_csv(path)))
    both = bands[0].merge(bands[1], on="star").dropna()
    differences, x, y = (
        c.to_numpy()
        for c in (both.position_x - both.position_y, both.position_x, both.ac_position_x)
    )
    return {
        "located r": bands[0].position.notna().mean(),
        "located i": bands[1].position.notna().mean(),
        "unflagged r": (bands[0].flag == 0).mean(),
        "unflagged i": (bands[1].flag == 0).mean(),
        "stars": len(both),
        "repeatability (px)": repeatability(differences, x, y, 3),
    }


def exposures(data: Path, extraction: Extraction) -> list[dict[str, float]]:
    windows = extract_windows(sorted((data / "images").glob("*.FITS")), extraction)
    with calibrated(windows, "generic") as bank:
        located = bank.locate(windows).dropna(subset="position")
    frames = [own[["position", "ac_position"]].to_numpy() for _, own in located.groupby("image")]
    rows = []
    for a, b in ((0, 1), (1, 2), (0, 2)):
        offsets = (frames[b][:, None] - frames[a]).reshape(-1, 2)
        drift = offsets[KDTree(offsets).query_ball_point(offsets, 0.5, return_length=True).argmax()]
        distance, match = KDTree(frames[b]).query(frames[a] + drift)
        first, second = frames[a][distance < 1], frames[b][match[distance < 1]]
        scatter = repeatability(second[:, 0] - first[:, 0], *first.T, 1)
        rows.append(
            {
                "pair": f"{a + 1}–{b + 1}",
                "stars": len(first),
                "one position (px)": scatter,
                "difference (px)": scatter * np.sqrt(2),
            }
        )
    return rows


def sdss_pairs(data: Path, count: int = 2000) -> dict[str, float]:
    """Sums of two real windows, 2 or 3 samples apart. The truth is each one's own position."""
    windows, rng = pd.read_csv(data / "windows" / "sdss_m2_r.csv"), np.random.default_rng(0)
    with calibrated(windows, "generic") as bank:
        alone = bank.locate(windows).query("flag == 0 and flux > 30 * flux_error")
        a, b = (alone.loc[rng.choice(alone.index, 20 * count)] for _ in range(2))
        ratio = b.flux.to_numpy() / a.flux.to_numpy()
        a, b = (own[(ratio > 0.05) & (ratio < 0.6)][:count] for own in (a, b))
        samples, apart = windows.filter(regex=r"^s\d").to_numpy(), rng.integers(2, 4, len(a))
        shifted = np.take_along_axis(samples[a.index], np.arange(9) + apart[:, None], axis=1)
        found = bank.locate(
            pd.DataFrame(shifted + samples[b.index, :9])
            .add_prefix("s")
            .assign(
                background=a.background.to_numpy() + b.background.to_numpy(),
                read_noise=np.hypot(a.read_noise.to_numpy(), b.read_noise.to_numpy()),
                ac_position=a.ac_position.to_numpy(),
            ),
            refit=True,
        )
    first, second = ((own.position - own.window_start).to_numpy() for own in (a, b))
    errors = found.position - first + apart, found.second_position - second
    double = found.flag & Flag.DOUBLE > 0
    within = (errors[0].abs() < 3 * found.position_error) & (
        errors[1].abs() < 3 * found.second_position_error
    )
    return {
        "parted": double.mean(),
        "of those, both within 3σ": within[double].mean(),
        "primary (px)": robust_scatter(errors[0][double].to_numpy()),
        "companion (px)": robust_scatter(errors[1][double].to_numpy()),
    }


def flight_windows(data: Path, refit: bool = False) -> tuple[float, pd.DataFrame]:
    """The width of a template from the bright single stars, and all windows located with it."""
    windows = pd.read_csv(data / "windows" / "gaia_af_windows_136.csv")
    with calibrated(windows[windows["index"].isin(BRIGHT_SINGLES)], "generic") as bank:
        located = bank.locate(windows, refit=refit)
        located["labels"] = located["labels"].mask(
            located["index"].isin(BRIGHT_SINGLES), "bright single"
        )
        return bank.template().signal.fwhm, located


def real_spectra(data: Path, optics: int, count: int = 600_000) -> dict[str, float]:
    table = pd.read_csv(data / "pickles_dwarfs_300_1100nm.csv", index_col=0).clip(lower=0)
    spectra = [
        Spectrum.tabulated(table.index, table[name]).reddened(a_v)
        for name in table
        for a_v in np.linspace(0, 1.5, 7)
    ]
    simulator = one_unit(optics, 50.0 + 10 * optics, population=Population(spectra=spectra))
    windows = noise_free(simulator)
    with calibrated(simulator.windows(count, optics)) as bank:
        errors, clamped = (
            errors_uas(bank, windows),
            bank.locate(windows).flag & Flag.COLOUR_CLAMPED > 0,
        )
    # With no noise in the calibration either, what is left is what bp_rp does not say.
    with calibrated(attrs.evolve(simulator, noise=False).windows(count, optics)) as bank:
        floor = rms(errors_uas(bank, windows)[~clamped])
    return {
        "nm": 50 + 10 * optics,
        "error": rms(errors),
        "share clamped": clamped.mean(),
        "within the bins": rms(errors[~clamped]),
        "floor": floor,
    }


def profile_windows(profile: CubicSpline, count: int, noise: bool) -> pd.DataFrame:
    rng = np.random.default_rng(count)
    position, flux = 5.5 + rng.uniform(-0.5, 0.5, count), 10 ** rng.uniform(4.5, 5.7, count)
    samples = 50 + flux[:, None] * np.maximum(profile(np.arange(12) - position[:, None]), 0)
    samples = rng.poisson(samples) + rng.normal(0, 5, samples.shape) if noise else samples
    table = pd.DataFrame(samples).add_prefix("s")
    return table.assign(background=50.0, read_noise=5.0, true_position=position)


def hst(data: Path, name: str, count: int = 20_000) -> dict[str, object]:
    """The pixel-phase error in pixels, at one place on the detector."""
    table = pd.read_csv(data / "profiles" / f"epsf_hst_{name}.csv", index_col=0)
    profile = CubicSpline(table.index, table.iloc[:, table.shape[1] // 2])
    windows, exact = profile_windows(profile, count, True), profile_windows(profile, 2000, False)
    row: dict[str, object] = {"profile": name}
    for label, given in (
        ("no references", windows),
        ("references", windows.assign(reference_position=windows.true_position)),
    ):
        with calibrated(given, "generic") as bank:
            row[label] = np.std(errors_uas(bank, exact)) / UAS
    star, centroid = exact.filter(regex=r"^s\d").to_numpy() - 50, np.full(len(exact), 5.5)
    row["centroid"] = np.std(star @ np.arange(12) / star.sum(axis=1) - exact.true_position)
    for _ in range(40):
        weighted = star * np.exp(-0.5 * ((np.arange(12) - centroid[:, None]) / 1.3) ** 2)
        centroid = weighted @ np.arange(12) / weighted.sum(axis=1)
    return row | {"weighted centroid": np.std(centroid - exact.true_position)}


def main(data: Path) -> None:
    show("SDSS, r against i", [sdss(data)])
    show("Three exposures, in y, at default settings", exposures(data, Extraction()))
    show("The same, with gain and bias level", exposures(data, Extraction(gain=39, bias_level=320)))
    fwhm, located = flight_windows(data)
    show(
        f"Gaia flight windows, with a template of FWHM {fwhm:.2f} px",
        [
            {
                "label": label,
                "windows": len(own),
                "no position": own.position.isna().sum(),
                "poor fit": (own.flag & Flag.POOR_FIT > 0).sum(),
                "clean": (own.flag == 0).sum(),
                "median chi2": own.chi2.median(),
            }
            for label, own in located.groupby("labels")
        ],
    )
    kinds = (Flag.DOUBLE, Flag.REPAIRED, Flag.UNRESOLVED, Flag.COMPANION_OUTSIDE, Flag.POOR_FIT)
    show(
        "The same, with refit",
        [
            {"label": label} | {kind.name: (own.flag & kind > 0).sum() for kind in kinds}
            for label, own in flight_windows(data, refit=True)[1].groupby("labels")
        ],
    )
    show("Pairs made of two SDSS windows", [sdss_pairs(data)])
    show(
        "HST profiles: pixel-phase error (px)",
        [hst(data, name) for name in ("wfc3uv_f606w_x", "wfc3ir_f160w_x", "wfc3ir_f105w_centre")],
    )
    show(
        "Pickles spectra known by bp_rp (µas)", [real_spectra(data, optics) for optics in range(4)]
    )


if __name__ == "__main__":
    main(
        outside_data()
        or sys.exit("set GAIACAL_OUTSIDE_DATA to the folder that docs/real-data.md describes")
    )
