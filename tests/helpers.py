import contextlib
import io
import subprocess
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import attrs
import numpy as np
import pandas as pd
from astropy.io import fits
from scipy.special import ndtr

from gaiacal import set_threads
from gaiacal.calibration.fitting import Fitting
from gaiacal.cli.main import main
from gaiacal.tables.columns.conversion import arrow_to_pandas
from gaiacal.tables.streams import batches_of
from rig import calibrated

COMMAND = (sys.executable, "-m", "gaiacal")
SAMPLES = [f"s{k}" for k in range(12)]
UNIT_CELLS = {"telescope": 1, "ccd_row": 4, "ccd_strip": 5}


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run(*words):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["gaiacal", *map(str, words)]),
        warnings.catch_warnings(),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
        finally:
            set_threads(None)
    if isinstance(code, str):
        return Outcome(1, out.getvalue(), err.getvalue() + code)
    return Outcome(code or 0, out.getvalue(), err.getvalue())


def start(*words, **options):
    """The command line, in a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, words)], **pipes, **options)


def read(path):
    return pd.concat([arrow_to_pandas(c.table) for c in batches_of(path)], ignore_index=True)


def drawn(profile, positions, flux=1e5, length=12, rng=None, **columns):
    """Windows of any profile, with noise if there is a generator."""
    positions = np.atleast_1d(positions)
    samples = 30 + np.reshape(flux, (-1, 1)) * profile(np.arange(length) - positions[:, None])
    if rng is not None:
        samples = rng.poisson(samples) + rng.normal(0, 4, samples.shape)
    table = pd.DataFrame(samples).add_prefix("s")
    return table.assign(
        **{"background": 30.0, "read_noise": 4.0, "true_position": positions} | columns
    )


def gaussians(*parts):
    """A profile from (share, centre, sigma) triples."""
    return lambda x: sum(
        a * np.exp(-0.5 * ((x - c) / s) ** 2) / (s * np.sqrt(2 * np.pi)) for a, c, s in parts
    )


def exposure(path, x, y, flux):
    """A FITS image of Gaussian stars, in ADU."""
    edges = np.arange(301) - 0.5
    along_x, along_y = (np.diff(ndtr((edges - centres[:, None]) / 0.9)) for centres in (x, y))
    electrons = np.random.default_rng(0).poisson(400 + (along_y.T * flux) @ along_x)
    electrons[15, 15] += 30_000  # a hot pixel
    adu = np.minimum(electrons / 2 + 300, 30_000).astype(np.int16)
    fits.writeto(path, adu, fits.Header({"GAIN": 2.0}))


def last_fit(windows, instrument=None, **settings):
    """The state of one unit's fit at the end of a calibration, and the sample of its windows."""
    found, finished = [], Fitting.fit_all

    def watched(fitting, *arguments):
        ((interval, (fit, _)),) = (result := finished(fitting, *arguments)).items()
        found.extend([attrs.evolve(fit, earlier=None), fitting.samples[interval]])
        return result

    with (
        mock.patch.object(Fitting, "fit_all", watched),
        calibrated(windows, instrument, **settings),
    ):
        return found


PIXELS = [f"al{i:02}_ac{j:02}" for i, j in np.ndindex(14, 10)]
LEVEL = 60_000.0


def tilted(count, seed, noise=True):
    """A core and a slanting halo, which no product of two profiles makes; a quarter saturate."""
    rng = np.random.default_rng(seed)
    along, across = 6.5 + rng.uniform(-0.5, 0.5, count), 4.5 + rng.uniform(-0.5, 0.5, count)
    x, y = np.arange(14)[:, None] - along[:, None, None], np.arange(10) - across[:, None, None]

    def pixel(offset, sigma):
        return ndtr((offset + 0.5) / sigma) - ndtr((offset - 0.5) / sigma)

    shares = 0.85 * pixel(x, 0.85) * pixel(y, 0.8) + 0.15 * pixel(x, 1.6) * pixel(y - 0.4 * x, 1.2)
    flux = 10 ** rng.uniform(4.7, 5.9, count)
    pixels = flux[:, None, None] * shares + 5
    pixels = rng.poisson(pixels) + rng.normal(0, 3, pixels.shape) if noise else pixels
    table = pd.DataFrame(np.minimum(pixels, LEVEL).reshape(count, -1), columns=PIXELS)
    columns = {"reference_position": along, "true_position": along, "true_offset": across}
    return table.assign(background=5.0, read_noise=3.0, **columns)
