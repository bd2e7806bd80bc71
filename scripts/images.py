"""`measure` on simulated fields, against `sep` and `photutils`:  python scripts/images.py

The comparisons need GAIACAL_OUTSIDE_DATA, the folder that docs/real-data.md describes.
"""

import math
import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import photutils
import sep
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from photutils.background import Background2D
from photutils.detection import DAOStarFinder
from photutils.psf import EPSFBuilder, PSFPhotometry, extract_stars
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scipy.special import ndtr

from gaiacal import Extraction, measure_images
from gaiacal.arrays import rms
from real_data import repeatability
from rig import best_of, outside_data, show

REACH = 14
WIDTHS = (0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0, 2.5)  # of sep's Gaussian window, in pixels
OVERSAMPLINGS = (1, 2, 4)  # of photutils' profile
Profile = Callable[[np.ndarray, float], np.ndarray]  # of offsets, and of the place from −1 to 1


def comatic(sigma: float) -> Profile:
    """A core, and a tail that grows along the axis. The centre of light stays at 0."""

    def profile(offsets: np.ndarray, place: float) -> np.ndarray:
        parts = ((0.8, -0.25 * place, sigma), (0.2, place, 1.5 * sigma))
        return sum(
            a * (ndtr((offsets - c + 0.5) / s) - ndtr((offsets - c - 0.5) / s)) for a, c, s in parts
        )

    return profile


def draw_field(
    path: Path, profile: Profile, seed: int, size: int = 1000, pitch: int = 40
) -> pd.DataFrame:
    """Isolated stars, in electrons. Returns the truth."""
    rng = np.random.default_rng(seed)
    grid = np.mgrid[pitch : size - pitch // 2 : pitch, pitch : size - pitch // 2 : pitch].reshape(
        2, -1
    )
    (x, y), flux = grid + rng.uniform(-4, 4, grid.shape), 10 ** rng.uniform(3.8, 5.3, grid.shape[1])
    image = np.full((size, size), 100.0)
    for *centre, light in zip(x, y, flux, strict=True):
        columns, rows = (np.arange(-REACH, REACH + 1) + round(c) for c in centre)
        across, down = (
            profile(p - c, 2 * c / size - 1) for p, c in zip((columns, rows), centre, strict=True)
        )
        image[np.ix_(rows, columns)] += light * np.outer(down, across)
    noisy = rng.poisson(image) + rng.normal(0, 5, image.shape)
    fits.writeto(
        path, noisy.astype("f4"), fits.Header({"GAIN": 1.0, "RDNOISE": 5.0}), overwrite=True
    )
    return pd.DataFrame({"x": x, "y": y, "flux": flux})


def matched(stars: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    stars = stars.dropna(subset="x")
    distance, nearest = KDTree(truth[["x", "y"]]).query(stars[["x", "y"]])
    true = truth.iloc[nearest].add_prefix("true_").set_axis(stars.index)
    return stars.join(true)[distance < 1.5]


def changing_seeing(folder: Path, size: int = 1000) -> list[dict[str, float]]:
    """With no references the origin is a convention, so a plane or a cubic is taken out."""
    sigmas = {folder / f"{n}.fits": sigma for n, sigma in enumerate((1.0, 1.25, 1.5))}
    truths = [
        draw_field(path, comatic(sigma), n, size) for n, (path, sigma) in enumerate(sigmas.items())
    ]
    rows = []
    for (_, own), truth in zip(
        measure_images(list(sigmas)).stars.groupby("image"), truths, strict=True
    ):
        both = matched(own[own.flag == 0], truth)
        row = {
            "measured": len(both) / len(truth),
            "flux / true": (both.flux / both.true_flux).median(),
        }
        for axis, degree in product("xy", (1, 3)):
            x, y = both.x / size, both.y / size
            powers = [x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)]
            design = np.array(powers).T / both[[f"{axis}_error"]].to_numpy()
            pulls = (both[axis] - both[f"true_{axis}"]) / both[f"{axis}_error"]
            row[f"{axis}, degree {degree}"] = rms(
                pulls - design @ np.linalg.lstsq(design, pulls)[0]
            )
        rows.append(row)
    return rows


def slanting(
    folder: Path, fwhm: float, with_photutils: bool = False, pitch: int = 30
) -> dict[str, float]:
    """324 stars with coma and a rotated ellipse, against the limit of their true profile."""
    rng, size = np.random.default_rng(0), 19 * pitch
    grid = np.mgrid[pitch:size:pitch, pitch:size:pitch].reshape(2, -1)
    (x, y), flux = grid + rng.uniform(-3, 3, grid.shape), 10 ** rng.uniform(3.8, 5.3, grid.shape[1])
    fine, sigma = (np.arange(25 * 5) - 62) / 5, (fwhm**2 - 0.46) ** 0.5 / 2.355

    def star(dx: float, dy: float) -> np.ndarray:
        u, v = (
            (0.8 * (fine - dx) + 0.6 * (fine[:, None] - dy)) / sigma,
            (0.8 * (fine[:, None] - dy) - 0.6 * (fine - dx)) / sigma,
        )
        light = 0.85 * np.exp(-((u / 1.2) ** 2 + (v * 1.2) ** 2) / 2) + 0.15 / 4 * np.exp(
            -((u - 1) ** 2 + v**2) / 8
        )
        return light.reshape(25, 5, 25, 5).mean(axis=(1, 3)) / (2 * np.pi * sigma**2)

    image, limits = np.full((size, size), 100.0), []
    for a, b, light in zip(x, y, flux, strict=True):
        dx, dy = a - round(a), b - round(b)
        image[round(b) - 12 : round(b) + 13, round(a) - 12 : round(a) + 13] += light * (
            own := star(dx, dy)
        )
        slopes = (
            np.reshape([star(dx + 1e-4, dy) - own, star(dx, dy + 1e-4) - own, own], (3, -1))
            * light
            / 1e-4
        )
        limits.append(
            np.linalg.inv(slopes / (light * own + 125).ravel() @ slopes.T).diagonal()[:2] ** 0.5
        )
    noisy = rng.poisson(image) + rng.normal(0, 5, image.shape)
    fits.writeto(
        path := folder / f"slanting-{fwhm}.fits", noisy.astype("f4"), fits.Header({"GAIN": 1.0})
    )
    truth = pd.DataFrame(
        {"x": x, "y": y, "x_limit": np.array(limits)[:, 0], "y_limit": np.array(limits)[:, 1]}
    )
    both = matched(measure_images(path).stars, truth)

    def pulls(stars: pd.DataFrame, error: str) -> np.ndarray:
        off = stars[["x", "y"]].to_numpy() - both[["true_x", "true_y"]].to_numpy()
        errors = both[[error.format(axis) for axis in "xy"]].to_numpy()
        return (off - np.average(off, 0, errors**-2)) / errors

    return {
        "FWHM": fwhm,
        "stars": len(both),
        "scatter / limit": rms(pulls(both, "true_{}_limit")),
        "scatter / quoted": rms(pulls(both, "{}_error")),
        "sep / limit": min(rms(pulls(winpos(path, both, w), "true_{}_limit")) for w in WIDTHS),
        "correlation": np.corrcoef(pulls(both, "{}_error").T)[0, 1],
        "quoted correlation": both.xy_correlation.mean(),
    } | {
        f"photutils × {n}": rms(pulls(epsf(path, both, fwhm, n), "true_{}_limit"))
        for n in OVERSAMPLINGS * with_photutils
    }


def winpos(path: Path, stars: pd.DataFrame, sigma: float) -> pd.DataFrame:
    pixels = fits.getdata(path).astype(float)
    x, y, _ = sep.winpos(pixels - sep.Background(pixels).back(), stars.x, stars.y, sigma)
    return stars.assign(x=x, y=y)


def epsf(path: Path, stars: pd.DataFrame, fwhm: float, oversampling: int) -> pd.DataFrame:
    """By photutils, from their nearest pixels, with a profile from the 350 brightest."""
    pixels, reach = fits.getdata(path).astype(float), math.ceil(2 * fwhm)
    sky = Background2D(pixels, 48)
    light, table = pixels - sky.background, Table.from_pandas(stars[["x", "y", "flux"]])
    gain = fits.getheader(path).get("GAIN", 39.0)
    error = np.sqrt(sky.background_rms**2 + gaussian_filter(light, 0.5).clip(0) / gain)
    table["x"], table["y"], table["flux"] = (
        table["x"].round(),
        table["y"].round(),
        table["flux"] / gain,
    )
    with warnings.catch_warnings(action="ignore"):
        brightest = table[np.argsort(-table["flux"])[:350]]
        cutouts = extract_stars(NDData(light), brightest, size=2 * reach + 5)
        profile = EPSFBuilder(oversampling=oversampling, progress_bar=False)(cutouts).epsf
        found = PSFPhotometry(profile, 2 * reach + 1)(light, error=error, init_params=table)
    return stars.assign(x=np.array(found["x_fit"]), y=np.array(found["y_fit"]))


def between_exposures(frames: list[pd.DataFrame], guides: list[pd.DataFrame]) -> float:
    """The mean repeatability over pairs and axes, for the stars that match in `guides`."""
    scatters = []
    for a, b in ((0, 1), (1, 2), (0, 2)):
        first, second = (guides[n][["x", "y"]].to_numpy() for n in (a, b))
        bright = [guides[n].nlargest(40, "flux")[["x", "y"]].to_numpy() for n in (a, b)]
        offsets = (bright[1][:, None] - bright[0]).reshape(-1, 2)
        drift = offsets[KDTree(offsets).query_ball_point(offsets, 0.5, return_length=True).argmax()]
        distance, match = KDTree(second).query(first + drift)
        first, second = (frames[n][["x", "y"]].to_numpy() for n in (a, b))
        first, second = first[distance < 1], second[match[distance < 1]]
        scatters += [repeatability(moved, *first.T, 1) for moved in (second - first).T]
    return float(np.mean(scatters))


def real_exposures(data: Path, gain: float | None) -> dict[str, object]:
    paths = sorted((data / "images").glob("*.FITS"))
    stars = measure_images(paths, extraction=Extraction(gain=gain)).stars
    ours = [own for _, own in stars[stars.flag == 0].groupby("image")]
    theirs = {
        width: between_exposures(
            [winpos(*each, width) for each in zip(paths, ours, strict=True)], ours
        )
        for width in WIDTHS
    }
    return {
        "gain": gain,
        "stars": len(stars),
        "gaiacal": between_exposures(ours, ours),
        "sep": min(theirs.values()),
        "at width": min(theirs, key=theirs.get),
    }


def real_exposures_by_photutils(data: Path) -> dict[str, float]:
    """On the 150 brightest stars of each and with no oversampling, since it is slow."""
    paths = sorted((data / "images").glob("*.FITS"))
    stars = measure_images(paths).stars.query("flag == 0 and 9 < x < 640 and 9 < y < 490")
    ours = [own.nlargest(150, "flux") for _, own in stars.groupby("image")]
    theirs = [epsf(*each, 2.0, 1) for each in zip(paths, ours, strict=True)]
    return {"gaiacal": between_exposures(ours, ours), "photutils": between_exposures(theirs, ours)}


def ordinary_frame(path: Path) -> dict[str, object]:
    """Point sources are those of `sep` that are round, and about as wide as the commonest."""
    pixels = fits.getdata(path).astype(float)
    if "bayer" in path.name:
        pixels = gaussian_filter(pixels, 0.8)
    sky = sep.Background(np.nan_to_num(pixels, nan=np.nanmedian(pixels)))
    light = np.nan_to_num(pixels - sky.back())
    sep.set_extract_pixstack(light.size)
    sep.set_sub_object_limit(100_000)
    found = pd.DataFrame(
        sep.extract(light, 1.5, err=sky.globalrms)[["x", "y", "a", "b", "flux", "npix", "flag"]]
    )
    found = found[found.flux > 10 * sky.globalrms * found.npix**0.5]
    radius = sep.flux_radius(light, *np.array([found.x, found.y, 6 * found.a]), 0.5)[0]
    points = (found.a < 1.5 * found.b) & (radius < 1.3 * np.median(radius))
    began = time.perf_counter()
    stars = measure_images(path).stars
    return {
        "frame": path.name,
        "sep's sources": len(found),
        "points": points.sum(),
        "unflagged points": (points & (found.flag == 0)).sum(),
        "rows": len(stars),
        "unflagged": (stars.flag == 0).sum(),
        "seconds": time.perf_counter() - began,
    }


def phase_error(both: pd.DataFrame) -> float:
    """The RMS of two harmonics of the pixel phase, fitted to the errors on both axes."""
    parts = []
    for axis in "xy":
        angle, weight = (
            2 * np.pi * both[f"true_{axis}"].to_numpy(),
            np.sqrt(both.true_flux.to_numpy()),
        )
        design = np.array([angle**0, *(f(n * angle) for n in (1, 2) for f in (np.sin, np.cos))])
        amounts = np.linalg.lstsq(
            (design * weight).T, (both[axis] - both[f"true_{axis}"]) * weight
        )[0]
        parts.append(np.sqrt((amounts[1:] ** 2).sum() / 2))
    return rms(np.array(parts))


def undersampled(data: Path, folder: Path) -> dict[str, float]:
    table = pd.read_csv(data / "profiles" / "epsf_hst_wfc3ir_f105w_centre.csv", index_col=0)
    spline, path = (
        CubicSpline(table.index, table.iloc[:, 0], extrapolate=False),
        folder / "f105w.fits",
    )
    truth = draw_field(path, lambda offsets, _: np.nan_to_num(spline(offsets)).clip(0), 0, 2000, 32)
    ours = matched(measure_images(path).stars, truth)
    theirs = {width: phase_error(winpos(path, ours, width)) for width in WIDTHS}
    return {
        "stars": len(ours),
        "gaiacal": phase_error(ours),
        "sep": min(theirs.values()),
        "at width": min(theirs, key=theirs.get),
    }


def large_image(folder: Path) -> dict[str, float]:
    draw_field(folder / "large.fits", comatic(1.2), 0, 4000, 60)
    stars = measure_images(path := folder / "large.fits").stars

    def theirs() -> None:
        light = fits.getdata(path) - 100
        found = DAOStarFinder(80, 3.0)(light).to_pandas()
        epsf(path, found.rename(columns={"x_centroid": "x", "y_centroid": "y"}), 3.0, 4)

    times = best_of(3, lambda: measure_images(path)), best_of(1, theirs)
    return {"stars": len(stars), "seconds": times[0], "photutils": times[1]}


def main(folder: Path) -> None:
    print(f"sep {sep.__version__}, photutils {photutils.__version__}")
    show("4,000 × 4,000 pixels", [large_image(folder)])
    show("Seeing and coma, simulated: scatter over the quoted error", changing_seeing(folder))
    show("Coma and a rotated ellipse, simulated", [slanting(folder, w, True) for w in (1.5, 3.5)])
    if data := outside_data():
        show("Real frames", [ordinary_frame(p) for p in sorted(data.glob("images/*.fits.*"))])
        rows = [real_exposures(data, gain) for gain in (None, 39)]
        show("Real exposures: repeatability in px", rows)
        show("Their brightest stars", [real_exposures_by_photutils(data)])
        show("A field drawn from F105W: pixel-phase error in px", [undersampled(data, folder)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
