"""The estimator of docs/method.md in plain NumPy, for one colour. Arrays are [window, sample]."""

import numpy as np
from scipy.interpolate import CubicSpline


def locate(samples, sky, read_noise, profile, position):
    """Fisher scoring. Returns positions, fluxes and the positions' errors."""
    flux = (samples - sky).sum(axis=1)
    for _ in range(12):
        x = np.arange(samples.shape[1]) - position[:, None]
        model = flux[:, None] * profile(x) + sky
        design = np.stack([profile(x), -flux[:, None] * profile(x, 1)], axis=2)
        weighted = design / (model + read_noise**2)[..., None]
        covariance = np.linalg.inv(weighted.mT @ design)
        step = (covariance @ weighted.mT @ (samples - model)[..., None])[..., 0]
        flux, position = flux + step[:, 0], position + step[:, 1]
    return position, flux, np.sqrt(covariance[:, 1, 1])


def calibrate(samples, sky, read_noise, reference, grid, mean, modes):
    """The most probable profile, mean + modes @ a, where each a has a prior of N(0, 1).

    The references are exact, so only each window's flux is eliminated.
    """
    x = np.arange(samples.shape[1]) - reference[:, None]
    start, shapes = CubicSpline(grid, mean)(x), CubicSpline(grid, modes)(x)
    amounts, flux = np.zeros(modes.shape[1]), (samples - sky).sum(axis=1)
    for _ in range(15):
        profile = start + shapes @ amounts
        weight = 1 / (np.maximum(flux[:, None] * profile, 0) + sky + read_noise**2)
        along = weight * profile / (weight * profile**2).sum(axis=1, keepdims=True)
        flux = (along * (samples - sky)).sum(axis=1)
        residual = samples - sky - flux[:, None] * profile
        design = flux[:, None, None] * shapes
        design -= profile[..., None] * (along[..., None] * design).sum(axis=1, keepdims=True)
        rows = design.reshape(-1, len(amounts))
        weighted = rows.T * weight.ravel()
        precision = weighted @ rows + np.eye(len(amounts))
        amounts += np.linalg.solve(precision, weighted @ residual.ravel() - amounts)
    return CubicSpline(grid, mean + modes @ amounts)
