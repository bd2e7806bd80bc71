"""Other ways to locate a star with one fixed template. Each takes [window, sample] electrons."""

import numba
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import map_coordinates
from scipy.optimize import least_squares

BACKGROUND, READ_NOISE = 25.0, 4.33
_ITERATIONS, _CHUNK = 4, 5000


def with_numpy(samples: np.ndarray, template: CubicSpline) -> np.ndarray:
    """Hand-vectorised Gauss-Newton."""
    slope_of, pixels, positions = template.derivative(), np.arange(samples.shape[1]), []
    for start in range(0, len(samples), _CHUNK):
        star = samples[start : start + _CHUNK] - BACKGROUND
        flux = star.sum(axis=1)
        position = star @ pixels / flux
        for _ in range(_ITERATIONS):
            x = pixels - position[:, None]
            value, slope = template(x), -flux[:, None] * slope_of(x)
            model = flux[:, None] * value
            weight, residual = 1 / (model + BACKGROUND + READ_NOISE**2), star - model
            pairs = (
                (value, value),
                (value, slope),
                (slope, slope),
                (value, residual),
                (slope, residual),
            )
            a, b, c, u, v = ((weight * one * other).sum(axis=1) for one, other in pairs)
            flux, position = (
                flux + (c * u - b * v) / (a * c - b * b),
                position + (a * v - b * u) / (a * c - b * b),
            )
        positions.append(position)
    return np.concatenate(positions)


@numba.njit
def _loop(samples: np.ndarray, knots: np.ndarray, cubics: np.ndarray) -> np.ndarray:
    positions, spacing = np.empty(len(samples)), knots[1] - knots[0]
    for row in range(len(samples)):
        flux = position = 0.0
        for k in range(samples.shape[1]):
            flux += samples[row, k] - BACKGROUND
            position += k * (samples[row, k] - BACKGROUND)
        position /= flux
        for _ in range(_ITERATIONS):
            a = b = c = u = v = 0.0
            for k in range(samples.shape[1]):
                piece = max(0, min(int((k - position - knots[0]) / spacing), len(knots) - 2))
                t, (c3, c2, c1, c0) = k - position - knots[piece], cubics[:, piece]
                value, slope = (
                    ((c3 * t + c2) * t + c1) * t + c0,
                    -flux * ((3 * c3 * t + 2 * c2) * t + c1),
                )
                weight = 1 / (flux * value + BACKGROUND + READ_NOISE**2)
                residual = samples[row, k] - BACKGROUND - flux * value
                a, b, c = a + weight * value**2, b + weight * value * slope, c + weight * slope**2
                u, v = u + weight * value * residual, v + weight * slope * residual
            flux, position = (
                flux + (c * u - b * v) / (a * c - b * b),
                position + (a * v - b * u) / (a * c - b * b),
            )
        positions[row] = position
    return positions


def with_numba(samples: np.ndarray, template: CubicSpline) -> np.ndarray:
    """The same as a plain loop, on one thread."""
    return _loop(samples, template.x, template.c)


def with_scipy(samples: np.ndarray, template: CubicSpline) -> np.ndarray:
    pixels = np.arange(samples.shape[1])

    def residuals(guess: np.ndarray, window: np.ndarray) -> np.ndarray:
        model = guess[1] * template(pixels - guess[0]) + BACKGROUND
        return (window - model) / np.sqrt(window + READ_NOISE**2)

    return np.array(
        [
            least_squares(residuals, [pixels.mean(), window.sum()], args=(window,), method="lm").x[
                0
            ]
            for window in samples
        ]
    )


def as_image(
    samples: np.ndarray, across_sigma: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For two-dimensional tools: a strip of stamps, each window times one noiseless Gaussian in y.

    Returns the image without background, and the x and y of each stamp's middle.
    """
    length, pitch = samples.shape[1], 21
    across = np.exp(-0.5 * ((np.arange(pitch) - pitch // 2) / across_sigma) ** 2)
    stamps = np.zeros((len(samples), pitch, pitch))
    stamps[:, :, 4 : 4 + length] = (
        across[:, None] / across.sum() * (samples - BACKGROUND)[:, None, :]
    )
    y = np.arange(len(samples)) * pitch + pitch // 2
    return stamps.reshape(-1, pitch), np.full(len(samples), 4 + (length - 1) / 2), y.astype(float)


def _psf_image(template: CubicSpline, oversampling: int) -> np.ndarray:
    x = np.arange(-6 * oversampling, 6 * oversampling + 1) / oversampling
    return np.outer(np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi), template(x))


def fit_with_photutils(samples: np.ndarray, psf: object) -> np.ndarray:
    from astropy.table import Table
    from photutils.psf import PSFPhotometry

    image, x, y = as_image(samples)
    guesses = Table({"x": x, "y": y, "flux": (samples - BACKGROUND).sum(axis=1)})
    return np.array(PSFPhotometry(psf, 9)(image, init_params=guesses)["x_fit"]) - 4


def with_piff(samples: np.ndarray, template: CubicSpline) -> np.ndarray:
    import galsim
    import piff

    psf = galsim.InterpolatedImage(galsim.Image(_psf_image(template, 4), scale=0.25))
    fitter = piff.SimplePSF(piff.GSObjectModel(psf, include_pixel=False), piff.Mean())
    fitter.set_num(None)
    image, x, y = as_image(samples)
    positions = []
    for stamp, flux in zip(
        np.split(image, len(samples)), (samples - BACKGROUND).sum(axis=1), strict=True
    ):
        pixels = galsim.Image(stamp, scale=1.0, xmin=0, ymin=0)[galsim.BoundsI(5, 14, 6, 14)]
        weight = galsim.Image(1 / (np.abs(pixels.array) + READ_NOISE**2), bounds=pixels.bounds)
        data = piff.StarData(pixels, galsim.PositionD(x[0], y[0]), weight=weight)
        star = piff.Star(data, piff.StarFit(np.array([1.0, 0.0, 0.0]), flux))
        for _ in range(_ITERATIONS):
            star = fitter.reflux(star)
        positions.append(x[0] + star.fit.center[0] - 4)
    return np.array(positions)


def with_photutils(samples: np.ndarray, template: CubicSpline) -> np.ndarray:
    from photutils.psf import ImagePSF

    return fit_with_photutils(samples, ImagePSF(_psf_image(template, 4), oversampling=4))


def stamps_with_numpy(pixels: np.ndarray, variance: np.ndarray, psf: object) -> np.ndarray:
    """Gauss-Newton for [window, along, across] above their sky, with a fine `ImagePSF`."""
    steps, positions = psf.oversampling[0], []
    tables = np.array([psf.data.T, *(-steps * each for each in np.gradient(psf.data.T))])
    for start in range(0, len(pixels), _CHUNK // 20):
        light, weight = (each[start : start + _CHUNK // 20] for each in (pixels, 1 / variance))
        grid, flux = np.indices(light.shape[1:])[:, None], light.sum(axis=(1, 2))
        place = (grid * light).sum(axis=(2, 3)) / flux
        for _ in range(_ITERATIONS):
            at = (grid - place[..., None, None]) * steps + psf.origin[:, None, None, None]
            design = np.stack([map_coordinates(each, at, order=1) for each in tables], axis=1)
            weighted = (design * weight[:, None]).reshape(len(light), 3, -1)
            flux, *moments = np.linalg.solve(
                weighted @ design.reshape(weighted.shape).mT,
                weighted @ light.reshape(len(light), -1, 1),
            )[..., 0].T
            place += moments / flux
        positions.append(place[0])
    return np.concatenate(positions)


def stamps_with_photutils(pixels: np.ndarray, variance: np.ndarray, psf: object) -> np.ndarray:
    """The same, with the windows side by side in one image."""
    from astropy.table import Table
    from photutils.psf import PSFPhotometry

    (count, along, across), first = pixels.shape, np.arange(len(pixels)) * pixels.shape[1]
    image, error = (each.reshape(-1, across).T for each in (pixels, np.sqrt(variance)))
    places = {"x": first + (along - 1) / 2, "y": np.full(count, (across - 1) / 2)}
    guesses = Table(places | {"flux": pixels.sum(axis=(1, 2))})
    found = PSFPhotometry(psf, (11, 17))(image, error=error, init_params=guesses)
    return np.array(found["x_fit"]) - first
