"""gaiacal and photutils' EPSFBuilder on the same 1,000 stars:  python scripts/versus_photutils.py

Both get the same noisy windows and no reference positions, and are judged on the same noise-free
windows, after the mean error is removed. photutils needs images, so each window is spread across
scan by a noiseless Gaussian, which adds no noise and hides nothing. It gets its best of several
settings, chosen with hindsight; gaiacal runs at its defaults.
"""

import warnings
from itertools import product

import attrs
import numpy as np
from astropy.nddata import NDData
from astropy.table import Table
from photutils.psf import EPSFBuilder, extract_stars

from baselines import as_image, fit_with_photutils
from gaiacal.simulation import Population
from rig import UAS, calibrated, errors_uas, one_unit, show

STARS = 1000
SETTINGS = list(product((2, 4), ("quartic", None)))  # oversampling, smoothing


def compare(optics: int) -> dict[str, object]:
    colour = Population(temperatures=(5800, 5800))
    simulator = one_unit(optics, 50.0 + 10 * optics, references=False, population=colour)
    noisy, exact = (
        simulator.windows(STARS, optics),
        attrs.evolve(simulator, noise=False).windows(300, 99),
    )
    with calibrated(noisy) as bank:
        ours = np.std(errors_uas(bank, exact))

    image, x, y = as_image(noisy.filter(regex=r"^s\d").to_numpy())
    truth, theirs = (exact["true_position"] - exact["window_start"]).to_numpy(), {}
    for oversampling, smoothing in SETTINGS:
        stars = extract_stars(NDData(image), Table({"x": x, "y": y}), size=11)
        builder = EPSFBuilder(
            oversampling=oversampling, smoothing_kernel=smoothing, maxiters=15, progress_bar=False
        )
        positions = fit_with_photutils(exact.filter(regex=r"^s\d").to_numpy(), builder(stars).epsf)
        theirs[oversampling, smoothing] = np.std(positions - truth) * UAS
    best = min(theirs, key=theirs.get)
    return {
        "nm": 50 + 10 * optics,
        "gaiacal": ours,
        "photutils, default": theirs[4, "quartic"],
        "photutils, best": theirs[best],
        "with": best,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    show("Error of located positions (µas)", [compare(optics) for optics in range(4)])
