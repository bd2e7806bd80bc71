"""Fitting a screen to the stars at hand, so that it rejects the unusual rather than the typical."""

import math
from itertools import pairwise

import attrs
import numpy as np
from scipy.optimize import nnls

from gaiacal.arrays import Array
from gaiacal.calibration.screens.screening import MEDIAN_SQUARE, SourceErrors, WorkingProfile
from gaiacal.kernels.line.fit import Fit, chi2_quantiles
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.windows.batch import NO_SOURCE, WindowBatch

_MEDIAN_CHI2 = chi2_quantiles(0.0)

_MIN_STARS = 10
_DIRTY = 0.01  # with a larger share of outliers, the threshold is 1σ tighter


def adapted(
    working: WorkingProfile, batch: WindowBatch, fitted: Fit, sigmas: float
) -> WorkingProfile:
    """The working profile with screens adapted to these fits; unchanged if the stars are few."""
    rows = np.flatnonzero(working.candidates(batch, fitted))
    if len(rows) < _MIN_STARS:
        return working
    rows = rows[np.argsort(fitted.flux[rows])]
    flux = fitted.flux[rows]
    excess = fitted.chi2[rows] / _MEDIAN_CHI2[fitted.dof[rows]]
    expected_chi2 = expected_chi2_of(flux, excess, fitted.dof[rows].mean())
    scatter = working.reference_scatter
    offsets = fitted.position[rows] - batch.reference_position[rows]
    referenced = np.isfinite(offsets)
    if working.use_references and referenced.sum() >= _MIN_STARS:
        of_photons = np.abs(fitted.position_error[rows] ** 2 - fitted.model_variance[rows])
        variance = of_photons * expected_chi2(flux) + batch.stated_reference_error[rows] ** 2
        scatter = _extra_scatter(offsets[referenced] ** 2, variance[referenced])
    # Many outliers mean more that lie just within the threshold, and those would bias the profile.
    outliers = fitted.chi2[rows] > chi2_quantiles(sigmas)[fitted.dof[rows]] * expected_chi2(flux)
    sigmas -= outliers.sum() > max(_DIRTY * len(rows), 2)
    few = min(max(math.isqrt(len(rows)), len(rows) // 100), len(rows) // 2)
    return attrs.evolve(
        working,
        expected_chi2=expected_chi2,
        reference_scatter=scatter,
        sigmas=float(sigmas),
        flux_cap=3 * flux[-few - 1],
    )


def source_errors(
    working: WorkingProfile, batch: WindowBatch, fitted: Fit, sampled: float
) -> SourceErrors:
    """The errors that all of a source's windows share, from their offsets from the references.

    The windows have passed the screens, and are the `sampled` share of the unit's.
    """
    offset = fitted.position - batch.reference_position
    known = np.isfinite(offset) & (batch.source != NO_SOURCE)
    rows = np.flatnonzero(known & working.use_references)
    ids, source, counts = np.unique(batch.source[rows], return_inverse=True, return_counts=True)
    if not (repeated := counts > 1).any():
        return SourceErrors()
    variance = fitted.position_error**2 * working.expected_chi2(fitted.flux)
    weight = 1 / (variance + batch.stated_reference_error**2 + working.reference_scatter**2)[rows]
    total = np.bincount(source, weight)
    squares = (np.bincount(source, weight * offset[rows]) / total)[repeated] ** 2
    noise = 1 / total[repeated]
    usual = _extra_scatter(squares, noise) ** 2
    # A source that is far off, as a faint companion may make it, has an error of that size.
    shared = np.where(squares > working.sigmas**2 * (noise + usual), squares, usual)
    others = (counts[repeated] - 1) / min(sampled, 1)
    return SourceErrors(ids[repeated][shared > 0], (others * shared)[shared > 0])


def expected_chi2_of(flux: Array, excess: Array, dof: float) -> ExpectedChi2:
    """A line through the median excess of chi-square, for stars in rising order of flux.

    It starts at 1 or above, and never falls. Stars of one flux give it no slope.
    """
    shares: tuple[float, ...] = (0, 0.5, 1) if len(flux) >= 16 else (0, 1)
    shares = (0, 0.4, 0.7, 0.9, 1) if len(flux) >= 200 else shares
    edges = np.rint(np.multiply(shares, len(flux))).astype(int)
    parts = [slice(*pair) for pair in pairwise(edges)]
    x, y = (np.array([np.nanmedian(values[part]) for part in parts]) for values in (flux, excess))
    noise = 1.25 * np.sqrt(2 / dof / np.diff(edges))
    # Up to a tenth of spoiled windows raises a median by 6%.
    if (y < 1.06 + 3 * noise).all():
        return ExpectedChi2()
    design = np.column_stack([np.ones(len(x)), np.where(x.std() > 0.01 * x.mean(), x, 0)])
    errors = np.maximum(y, 1) * noise
    level, slope = nnls(design / errors[:, None], (y - 1) / errors)[0]
    return ExpectedChi2(1 + float(level), float(slope))


def _extra_scatter(squares: Array, variance: Array) -> float:
    """The scatter to add in quadrature to the errors, so that they explain the median offset."""
    if np.median(squares / variance) < MEDIAN_SQUARE * (1.1 + 3.5 / math.sqrt(len(squares))) ** 2:
        return 0.0
    return math.sqrt(max(np.median(squares / MEDIAN_SQUARE - variance), 0))


def clipping_level(samples: Array) -> float | None:
    """The level at which the detector saturates, if several different windows reach exactly it."""
    peaks = np.fmax.reduce(np.where(np.isfinite(samples), samples, np.nan), axis=0)
    highest = np.nanmax(peaks, initial=-np.inf)
    totals = np.nansum(samples[:, peaks == highest], axis=0, dtype=float)
    return float(highest) if len(np.unique(totals.round(1))) >= 4 else None
