"""Two-dimensional windows: python scripts/bright.py [accuracy] [speed] [all_units] [flight]

Simulated stars of G 5–13, with gates, smear and saturation, go through `dr4`, `calibrate` and
`locate`. The real flight windows need GAIACAL_OUTSIDE_DATA.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import baselines
from gaiacal import CalibrationManager, Flag, TemplateBank, convert_dr4, set_threads
from gaiacal.arrays import rms, robust_scatter
from gaiacal.simulation import Detector, Population, Simulator, WavefrontField, simulate_epochs
from real_data import BRIGHT_SINGLES, flight_windows
from rig import GAIA, GAIACAL, best_of, blind, calibrated, cost_of, outside_data, show

FULL_WELL = 190_000.0
PIXELS = r"^al\d+_ac\d+$"


def download(
    path: Path, sources: int, transits: int, seed: int, optics: int = 0, noise: bool = True
) -> pd.DataFrame:
    """The windows of AF1 and AF5 in one row, with `true_al_mas`."""
    simulator = Simulator(
        WavefrontField.random(GAIA, 50 + 10 * optics, optics),
        Population((5, 13)),
        detector=Detector.flight(),
        noise=noise,
    )
    sky = simulate_epochs(sources, transits, seed, simulator, ac_rate=0.974, full_well=FULL_WELL)
    convert_dr4(sky.images, sky.astrometry, path)
    return (
        pd.read_parquet(path)
        .query("ccd_strip in (1, 5)")
        .merge(sky.windows, on=["source_id", "transit_id", "ccd_strip"])
    )


def judged(bank: TemplateBank, noisy: pd.DataFrame, exact: pd.DataFrame) -> list[dict[str, object]]:
    """The limit is each window's own error from its photons."""
    rows = []
    for saturated in (False, True):
        row: dict[str, object] = {"saturated": saturated}
        for windows in (noisy, exact):
            full = (windows.filter(regex=PIXELS) >= FULL_WELL).sum(axis=1)
            windows = windows[(full > 0) & (full <= 6) if saturated else full == 0]
            stars = bank.locate(windows)
            error, limit = stars.al_mas - stars.true_al_mas, photon_limit_mas(bank, windows, stars)
            if "scatter / limit" not in row:
                row |= {
                    "windows": len(stars),
                    "SATURATED": (stars.flag & Flag.SATURATED > 0).mean(),
                    "POOR_FIT": (stars.flag & Flag.POOR_FIT > 0).mean(),
                    "no position": error.isna().mean(),
                    "limit µas": 1000 * limit.median(),
                    "scatter / limit": rms((error / limit).dropna()),
                    "scatter / quoted": rms((error / stars.al_error_mas).dropna()),
                }
            else:
                row["noise-free / limit"] = rms((error / limit).dropna())
        rows.append(row)
    return rows


def photon_limit_mas(bank: TemplateBank, windows: pd.DataFrame, stars: pd.DataFrame) -> pd.Series:
    light, *slopes = bank.predict(
        windows, stars.position, stars.flux, ac_offset=stars.ac_offset, derivatives=True
    )
    pixels = windows.filter(regex=PIXELS).to_numpy().reshape(light.shape)
    floor = (windows.background + windows.read_noise**2) * windows.ac_binning / 12
    weights = (pixels < FULL_WELL) / (light.clip(0) + floor.to_numpy()[:, None, None])
    design = np.nan_to_num([*slopes, light] * np.sqrt(weights)).reshape(3, len(light), -1)
    information = np.einsum("iwp,jwp->wij", design, design)
    return np.linalg.pinv(information)[:, 0, 0] ** 0.5 * windows.al_step_mas.abs()


@cache
def case(optics: int) -> tuple[TemplateBank, pd.DataFrame, pd.DataFrame]:
    folder = Path(tempfile.mkdtemp(prefix="gaiacal-bright-"))
    windows = blind(download(folder / "w.parquet", 300, 40, 0, optics))
    began = time.perf_counter()
    print(CalibrationManager(folder / "bank.db").calibrate(windows))
    print(
        f"{time.perf_counter() - began:.0f} s; {(folder / 'bank.db').stat().st_size / 1e6:.0f} MB"
    )
    tests = (download(folder / f"{n}.parquet", 400, 3, 1, optics, bool(n)) for n in (1, 0))
    return TemplateBank.open(folder / "bank.db"), *tests


def accuracy() -> None:
    for optics in range(3):
        show(f"12,000 windows a unit, {50 + 10 * optics} nm", judged(*case(optics)))


def speed() -> None:
    """The others get bare arrays of whole, unsmeared windows, and one fixed profile."""
    bank, windows, _ = case(0)
    plain = windows.query("ccd_strip == 5 and gate in (7, 8, 9)")
    plain = plain[(plain.filter(regex=PIXELS) < 0.9 * FULL_WELL).all(axis=1)]
    pixels = plain.filter(regex=PIXELS).to_numpy(float).reshape(-1, 18, 12)
    noise = (plain[["background", "read_noise"]] ** [1, 2] / 12).to_numpy().T[..., None, None]
    psf, rows = bank.image_psf(1, 4, 5, oversampling=20, temperature=5000, gate=9), []

    def add(method: str, locate: Callable[[], object], table: pd.DataFrame) -> None:
        errors = (table.al_start_mas + table.al_step_mas * locate() - table.true_al_mas) * 1000
        rate = len(table) / best_of(3, locate)
        rows.append({"method": method, "a second": rate, "scatter (µas)": robust_scatter(errors)})

    for name, repeats in (("numpy", 20), ("photutils", 1)):
        arrays = (
            np.tile(a, (repeats, 1, 1)) for a in (pixels - noise[0], pixels.clip(0) + noise[1])
        )
        locate = partial(getattr(baselines, f"stamps_with_{name}"), *arrays, psf)
        add(f"{name} {metadata.version(name)}", locate, pd.concat([plain] * repeats))
    windows = pd.concat([windows] * 160, ignore_index=True)
    for threads in (1, None):
        set_threads(threads)
        add(
            f"bank.locate, threads: {threads or 'all'}",
            lambda: bank.locate(windows).position,
            windows,
        )
    show(
        "Two-dimensional windows",
        [r | {"times numpy": r["a second"] / rows[0]["a second"]} for r in rows],
    )


def all_units() -> None:
    """The whole mission, for few bright sources and for ten times as many."""
    rows, simulator = [], Simulator.in_flight(population=Population((5, 13)))
    with tempfile.TemporaryDirectory() as folder:
        for sources in (20, 200):
            path, bank = (Path(folder) / f"{sources}.{end}" for end in ("parquet", "db"))
            sky = simulate_epochs(sources, 80, 0, simulator, ac_rate=0.974, full_well=FULL_WELL)
            convert_dr4(sky.images, sky.astrometry, path)
            cost = cost_of(*GAIACAL, "calibrate", path, "--bank", bank)
            rows.append({"sources": sources, "bank MB": bank.stat().st_size / 1e6} | cost)
            show("Bright stars in all units", rows[-1:])


def _moffat_residual(pixels: np.ndarray) -> np.ndarray:
    x, y = np.indices(pixels.shape)

    def residual(p: np.ndarray) -> np.ndarray:
        u, v = x - p[0], y - p[1]
        radius = np.abs((u / p[2]) ** 2 + (v / p[3]) ** 2 + p[4] * u * v)
        return pixels - p[6] * (1 + radius) ** -p[5] - p[7]

    start = [
        *np.unravel_index(pixels.argmax(), pixels.shape),
        2,
        2,
        0,
        2,
        np.ptp(pixels),
        pixels.min(),
    ]
    return residual(
        least_squares(lambda p: (residual(p) / np.sqrt(pixels)).ravel(), start, x_scale="jac").x
    )


def _draw_flight(singles: pd.DataFrame, maps: np.ndarray, figures: pd.DataFrame) -> None:
    figure = Figure((7.5, 5.2), layout="constrained")
    (profile, each), below = figure.subplots(2, 2)
    with calibrated(singles, "generic") as bank:
        shares = bank.image_psf().data
    shown = profile.imshow(shares.clip(1e-5), norm=LogNorm(), origin="lower", extent=(-9, 9, -6, 6))
    figure.colorbar(shown, label="share of the flux", shrink=0.8)
    profile.set(title="The pooled profile", xlabel="along scan (pixels)", ylabel="across scan")
    each.plot(figures["Moffat"], figures["gaiacal"], "o")
    each.axline((0, 0), slope=1, color="k", lw=0.8)
    each.set(title="Each star's RMS residual, % of peak", xlabel="Moffat", ylabel="gaiacal")
    titles = "gaiacal, with the star left out", "A Moffat profile for each star"
    for axes, title, own in zip(below, titles, np.sqrt(np.mean(maps**2, axis=0)), strict=True):
        shown = axes.imshow(own.T, norm=LogNorm(0.03, 20), origin="lower")
        axes.set(title=title, xlabel="along scan (sample)")
    figure.colorbar(shown, ax=below, label="RMS residual, % of peak", shrink=0.8)
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "flight.png", dpi=110)


def flight() -> None:
    if (data := outside_data()) is None:
        return
    table = pd.read_csv(data / "windows" / "gaia_af_windows_136.csv")
    singles, rows, maps = table[table["index"].isin(BRIGHT_SINGLES)], [], []
    for label in singles.index:
        star = singles.loc[[label]]
        pixels = star.filter(regex=PIXELS).to_numpy(float).reshape(18, 12)
        with calibrated(singles.drop(label), "generic") as bank:
            found = bank.locate(star)
            left = (
                pixels
                - bank.predict(star, found.position, found.flux, ac_offset=found.ac_offset)[0]
            )
        residuals = {"gaiacal": left - np.median(left), "Moffat": _moffat_residual(pixels)}
        maps.append([100 * each / np.ptp(pixels) for each in residuals.values()])
        rows.append(
            {"star": label} | {k: 100 * rms(v) / np.ptp(pixels) for k, v in residuals.items()}
        )
    show("Each bright single star, left out: RMS residual in % of its peak", rows)
    print(pd.DataFrame(rows).drop(columns="star").median().to_string())
    _draw_flight(singles, np.array(maps), pd.DataFrame(rows))
    stars = flight_windows(data, refit=True)[1]
    flags = {
        each.name: stars.flag & each > 0 for each in (Flag.REPAIRED, Flag.DOUBLE, Flag.POOR_FIT)
    }
    print(pd.DataFrame(flags).assign(windows=1).groupby(stars["labels"]).sum().to_string())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the typical chi-square")  # of noise-free windows
    for name in sys.argv[1:] or ("accuracy", "speed", "all_units", "flight"):
        {each.__name__: each for each in (accuracy, speed, all_units, flight)}[name]()
