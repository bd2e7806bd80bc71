"""The model of docs/method.md in plain NumPy: dense matrices, and one window at a time."""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from gaiacal.instrument.clock import DAY
from gaiacal.profiles.family import Support
from gaiacal.profiles.regressors import feature_values


def locate(samples, sky, read_noise, profile, position):
    """Fisher scoring of [window, sample]. Returns positions, fluxes and the positions' errors."""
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


def regressors(layout, rows, window, flux):
    """φ of a batch of one window: its features, and then those of its variables, group and time."""
    colour, time = float(window.colour[0]), int(window.time[0])
    across = np.interp(window.ac_position[0], layout.ac_range, (-1, 1))
    values = dict(zip(rows.variables, window.variables[:, 0], strict=True))
    values |= {"flux": flux, "background": window.background[0], "time": time / DAY}
    coordinates = layout.regressors.coordinates(colour, across, values)
    group = layout.regressors.group_codes.index(window.keys[:, 0].sum())
    others = layout.regressors.values(coordinates, group, time)
    return np.append(feature_values(colour, across), others)


def normal_equations(fit, batch, stars):
    """A and g about a fit's coefficients, with each window's flux and position eliminated.

    `stars` are the windows' own fits. J is taken at the nearest fifth of a pixel.
    """
    layout, support = fit.layout, Support.of(fit.working.family)
    table, present = layout.unknowns.spread(fit.coefficients), layout.unknowns.present
    shapes = layout.shapes_on(support)
    matrix, gradient = np.zeros((present.sum(),) * 2), np.zeros(present.sum())
    for n in range(len(batch)):
        window, flux = batch.take(np.array([n])), stars.flux[n]
        position, precision, pull = stars.position[n], 0.0, 0.0
        if fit.working.use_references:  # which are one more sample, of the position alone
            precision = 1 / (window.stated_reference_error[0] ** 2 + 1e-14)
            own, reference = (
                1 / (stars.position_error[n] ** 2 - stars.model_variance[n]),
                window.reference_position[0],
            )
            pull = (reference - position) * own / (own + precision)
            position = reference - pull
        phi = regressors(layout, fit.task.rows, window, flux)
        amounts = phi @ table
        # The fit leaves the detector's effects at a flux that may be 1.5% off.
        assert np.allclose(amounts[:16], stars.conditions[n, -16:], rtol=0, atol=5e-4)
        amounts[:16] = stars.conditions[n, -16:]
        profile = make_interp_spline(support.x, amounts @ shapes, 7)
        x = window.window_start[0] + np.arange(len(window.samples)) - position - amounts[0]
        nodes = np.rint(5 * x)
        used = (
            np.isfinite(window.samples[:, 0]) & (support.first <= nodes) & (nodes <= support.last)
        )
        x, nearest, light = x[used], nodes[used] / 5, window.samples[used, 0] - window.background[0]
        root = (flux * profile(nearest) + window.background[0] + window.read_noise[0] ** 2) ** -0.5
        nuisances = np.column_stack([profile(nearest), -flux * profile(nearest, 1)]) * root[:, None]
        nuisances = np.vstack([nuisances, [0, precision**0.5]])
        blur = np.linalg.inv(nuisances.T @ nuisances)[1, 1] * profile(x, 2) / 2
        residuals = np.append((light - flux * (profile(x) - blur)) * root, pull * precision**0.5)
        changes = flux * make_interp_spline(support.x, shapes.T, 7)(nearest) * root[:, None]
        changes[:, 0] = nuisances[:-1, 1]  # the shift
        changes = np.pad(changes, ((0, 1), (0, 0)))
        changes -= nuisances @ np.linalg.lstsq(nuisances, changes)[0]
        design = (phi[:, None] * changes[:, None])[:, present]
        matrix += design.T @ design
        gradient += design.T @ residuals
    return matrix, gradient


def fitted_profile(samples, sky, read_noise, position):
    """A spline through the windows of stars at known positions. It shares no code with gaiacal."""
    x = np.arange(samples.shape[1]) - position[:, None]
    knots = np.r_[[x.min()] * 3, np.linspace(x.min(), x.max(), 36), [x.max()] * 3]
    design, light = BSpline.design_matrix(x.ravel(), knots, 3).toarray(), samples - sky
    model, flux = light.clip(0), light.sum(axis=1)
    for _ in range(4):
        weights = 1 / (model + sky + read_noise**2)
        scaled = design * (flux[:, None] * weights**0.5).reshape(-1, 1)
        profile = BSpline(knots, np.linalg.lstsq(scaled, (light * weights**0.5).ravel())[0], 3)
        flux = (weights * light * profile(x)).sum(axis=1) / (weights * profile(x) ** 2).sum(axis=1)
        model = flux[:, None] * profile(x)
    return profile


def dense(sums, slack=True):
    """A, whole."""
    return np.array([sums.times(row, slack) for row in np.eye(len(sums.gradient))])


def posterior(data, scales):
    """Each data set's mean and covariance, and the log evidence, from one dense matrix."""
    columns = {}
    for number, each in enumerate(data):
        for factor in each.factors:
            if scale := scales.get(factor.key):
                rows, mixing = factor.basis.rows.toarray(), factor.basis.mixing
                rows = rows[: factor.most] if mixing is None else mixing @ rows
                columns.setdefault(factor.key, {})[number] = scale * np.kron(factor.weights, rows.T)
    widths = {key: next(iter(blocks.values())).shape[1] for key, blocks in columns.items()}
    designs = [
        np.hstack(
            [
                columns[key].get(n, np.zeros((len(each.offset), width)))
                for key, width in widths.items()
            ]
        )
        for n, each in enumerate(data)
    ]
    precision, pull, evidence = np.eye(sum(widths.values())), 0.0, 0.0
    for each, design in zip(data, designs, strict=True):
        matrix, away = dense(each.sums), each.offset - each.sums.anchor
        precision = precision + design.T @ matrix @ design
        pull = pull + design.T @ (each.sums.gradient - matrix @ away)
        evidence += each.sums.gradient @ away - away @ matrix @ away / 2
    covariance = np.linalg.inv(precision)
    evidence += (pull @ covariance @ pull - np.linalg.slogdet(precision)[1]) / 2
    return [
        (each.offset + design @ covariance @ pull, design @ covariance @ design.T)
        for each, design in zip(data, designs, strict=True)
    ], evidence
