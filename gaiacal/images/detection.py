"""Finding an image's stars: their width, where they saturate, their places and the gain."""

import math

import numpy as np
from scipy import ndimage

from gaiacal.arrays import Array
from gaiacal.images.sky import Cleaned, photutils
from gaiacal.tables.formats.astro import quietly

_PEAK_SIGMAS = 5.0
_FWHM = 2.355  # of a Gaussian, in its σ
_MEASURED = 400  # about the most stars that are measured for the width
# Noise is correlated if neighbouring pixels differ by less than this share of what distant ones do.
_CORRELATED = 0.85
_LEAST_GAIN_ERROR = 0.2  # in the logarithm of the gain
# If bright and faint stars disagree on the gain's logarithm by this much beyond its noise, what was
# measured is their shape and not noise.
_MOSTLY_SHAPE = 1.0
_SWOLLEN = 1.2  # times the usual width: such bright stars are saturated
_STARLIKE = 1.5  # times the commonest width: anything wider is no star


def densest(values: Array) -> tuple[float, float]:
    """The middle and the scatter of the quarter of the values that lie closest together.

    Stars are alike and galaxies are not, so this finds the stars even where they are fewer.
    """
    ordered, count = np.sort(values), min(max(len(values) // 4, 6), len(values) // 2)
    first = int((ordered[count:] - ordered[: len(ordered) - count]).argmin())
    near = ordered[first : first + count + 1]
    return float(np.median(near)), float(np.ptp(near)) * 0.4 * len(values) / max(count, 1)


def _smoothed(image: Cleaned, sigma: float) -> tuple[Array, Array, float]:
    """Smooth an image with a Gaussian of this `sigma`.

    Returns the smoothed image, the height that is significant in it, and its noise over that of
    independent pixels.
    """
    smooth = ndimage.gaussian_filter(image.stars, sigma, truncate=3)
    noise = image.noise / (2 * math.sqrt(math.pi) * sigma)
    # Resampled images have correlated noise, which smoothing lowers less.
    below = (smooth[:: image.step, :: image.step] / noise)[::3, ::3]
    excess = -np.median(below[below < 0]) / 0.6745 if (below < 0).any() else 1.0
    return smooth, image.whole(noise * np.float32(_PEAK_SIGMAS * max(excess, 1.0))), float(excess)


def star_size(image: Cleaned, saturated: Array) -> tuple[float, float] | None:
    """The stars' FWHM in pixels, and the height at which they saturate; None if there is no star.

    The width comes from the area above half the peak, of all clear stars and not only the
    brightest. For a ring it is the outer diameter. The height is that above the sky from which
    stars swell, or infinite.
    """
    smooth, threshold, _ = _smoothed(image, 1.0)
    segments = quietly(photutils("segmentation").detect_sources, smooth, threshold, 4)
    if segments is None:
        return None
    found, boxes, labels = [], segments.slices, segments.labels
    peaks = np.array([smooth[box].max() / threshold[box][0, 0] for box in boxes])
    clear = np.argsort(-peaks)[: max((peaks > 4).sum(), 5)]
    for n in np.union1d(clear[:40], clear[:: len(clear) // _MEASURED + 1]):
        box, segment = boxes[n], segments.data[boxes[n]] == labels[n]
        if segment.size < 250_000 and not saturated[box][segment].any():
            heights = np.where(segment, smooth[box], 0) / smooth[box][segment].max()
            parts = ndimage.label(heights > 0.25)[0]
            near = parts == parts.flat[heights.argmax()]
            hole = ndimage.binary_fill_holes(heights > 0.5) & (heights <= 0.5)
            share = np.where(hole, 1, np.clip(2 * heights - 0.5, 0, 1) * near)
            found.append((4 * share.sum() / math.pi - _FWHM**2, image.stars[box][segment].max()))
    if not found:
        return None
    squares, heights = np.array(found).T
    widths = np.sqrt(np.maximum(squares, 1))
    fainter = heights < 0.5 * heights.max()
    enough = fainter.sum() >= max(3, 0.1 * len(widths))
    usual = widths[fainter] if enough else widths
    fwhm = float(np.median(usual[usual < _STARLIKE * np.exp(densest(np.log(usual))[0])]))
    top = heights > 0.6 * heights.max()
    swollen = top & (widths > _SWOLLEN * fwhm)
    saturates = swollen.sum() >= 3 and swollen.sum() > 0.5 * top.sum()
    return fwhm, float(np.quantile(heights[swollen], 0.1)) if saturates else math.inf


def find_stars(image: Cleaned, fwhm: float, saturated: Array) -> tuple[Array, Array, Array, float]:
    """Find an image's stars, after smoothing it so that noise on a star makes no peak.

    Returns their places [star, row and column], their heights, their significance in σ, and the
    factor by which the correlation of pixels raises a star's noise.
    """
    smooth, threshold, excess = _smoothed(image, max(0.8 * fwhm / _FWHM, 0.7))
    box = 2 * max(round(fwhm / 3), 1) + 1
    found = quietly(photutils("detection").find_peaks, smooth, threshold, box_size=box)
    places = np.zeros((0, 2), int)
    if found is not None:
        places = np.column_stack([found["y_peak"], found["x_peak"]]).astype(int)
    if saturated.any():  # a flat top is one star, at its middle
        labels = ndimage.label(saturated)[0]
        tops = np.unique(top := labels[tuple(places.T)])
        tops = tops[tops > 0]
        boxes = ndimage.find_objects(labels)
        middles = [[(side.start + side.stop - 1) // 2 for side in boxes[n - 1]] for n in tops]
        places = np.vstack([places[top == 0], np.reshape(middles, (-1, 2)).astype(int)])
    heights = smooth[tuple(places.T)].astype(float)
    lines = image.stars[:: image.step * 3]
    beside, apart = (np.median(np.abs(lines[:, lag:] - lines[:, :-lag])) for lag in (1, 4))
    correlation = max(excess, 1.0) if beside < _CORRELATED * apart else 1.0
    return places, heights, _PEAK_SIGMAS * heights / threshold[tuple(places.T)], correlation


def gain_from_errors(image: Cleaned, variance: Array, peaks: Array) -> float | None:
    """The gain in electrons for one of the image's units, from its stated `variance`; or None.

    Under a star, the variance grows by the signal over the gain.
    """
    row, column = peaks.T
    signal, floor = image.stars[row, column], np.nanmedian(variance[::7, ::7])
    rise = variance[row, column] - floor
    clear = np.isfinite(rise) & (rise > 0.5 * floor) & (signal > 0)
    return float(np.median(signal[clear] / rise[clear])) if clear.sum() >= 3 else None


def gain_from_stars(image: Cleaned, peaks: Array, fwhm: float) -> tuple[float, float] | None:
    """The gain that the stars' noise shows, and the error of its logarithm; or None.

    The gain is in electrons for one of the image's units.

    A well-sampled star has nothing at the frequency of a chessboard, so what is there is noise.
    """
    reach = math.ceil(2 * fwhm)
    inside = (peaks >= reach) & (peaks < np.subtract(image.stars.shape, reach))
    peaks = peaks[inside.all(axis=1)][:3000]
    steps = np.arange(-reach, reach + 1)
    rows, columns = peaks[:, :1, None] + steps[:, None], peaks[:, 1:, None] + steps
    stamps = image.stars[rows, columns].astype(float)
    taper = np.exp(-0.5 * (steps / (0.6 * fwhm)) ** 2)
    weights = np.outer(taper * (-1.0) ** steps, taper * (-1.0) ** steps)
    of_sky = image.sky_at(*peaks.T)[1] ** 2 * np.square(weights).sum()
    noise = np.square((stamps * weights).sum(axis=(1, 2)))
    light = (stamps * weights**2).sum(axis=(1, 2))
    clean = ~image.bad[rows, columns].any(axis=(1, 2)) & (light > 0)
    if fwhm < 2 or clean.sum() < 15:
        return None
    rows = np.flatnonzero(clean)[np.argsort(light[clean])]
    whole, faint, bright = (
        _gain(noise[each], light[each], of_sky[each])
        for each in (rows, *np.split(rows, [3 * len(rows) // 4]))
    )
    # What is left of the stars' own shapes grows faster than noise, so the brightest then disagree.
    disagreement = abs(math.log(faint[0] / bright[0])) if faint[1] < 1 else 0.0
    error = math.hypot(whole[1], disagreement, _LEAST_GAIN_ERROR)
    shows = whole[1] < 0.5 and disagreement < _MOSTLY_SHAPE + 2 * math.hypot(faint[1], bright[1])
    return (whole[0], error) if shows else None


def _gain(noise: Array, light: Array, of_sky: Array) -> tuple[float, float]:
    typical = float(np.median((noise / 0.455 - of_sky) / light))
    per_electron = max(typical, 1e-3 * float(np.median(of_sky / light)))
    for _ in range(8):  # maximum likelihood, without the stars that something else has spoiled
        expected = of_sky + per_electron * light
        weight = light / expected**2 * (noise < 12 * expected)
        per_electron = max(weight @ (noise - of_sky) / (weight @ light), 0.1 * per_electron)
    error = math.sqrt(2 / (weight @ light)) / per_electron
    return 1 / per_electron, error
