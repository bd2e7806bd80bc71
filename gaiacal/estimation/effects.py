"""From the terms' posterior to `Effects`."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.responses import amount_responses
from gaiacal.estimation.term_equations import BASE, TermEquations
from gaiacal.estimation.term_solver import TermPosterior
from gaiacal.instrument.clock import DAY
from gaiacal.profiles.effects import Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.terms import (
    BASE_TERMS,
    GROUP_TERMS,
    KNOT_TERMS,
    MODES,
    TermLayout,
    only_shifts,
    term_values,
)

_NEW_GROUP_ERROR = 0.03  # pixels: lets a new group's stars past the screens, however they differ
_MATTERS = 1e-3  # the chi-square a window that a variable must explain: 3% of an error bar
_HORIZON = 0.25  # of the time covered: how far a drift is extrapolated
_TRUST = 0.3  # the error of that extrapolation, as a share of its size
_COLOURS = np.linspace(-0.8, 0.6, 5)  # over which the errors of groups and knots are averaged


def blank_effects(layout: TermLayout, shapes: Array, known_groups: int = 1) -> Effects:
    """With no coefficients yet."""
    static, groups = len(layout.terms), np.arange(len(layout.groups))
    return Effects(
        layout,
        shapes,
        np.zeros((layout.size, MODES)),
        np.zeros((static, static)),
        np.where(groups < known_groups, 0.0, _NEW_GROUP_ERROR),
        np.zeros(len(layout.knots)),
    )


def solved_effects(
    before: Effects, equations: TermEquations, posterior: TermPosterior, family: SignalFamily
) -> Effects:
    """`before` gives the shapes, on the family's grid, and the groups' saturation."""
    layout, static = equations.layout, len(equations.layout.terms)
    effects = blank_effects(layout, before.shapes, len(layout.groups))
    effects = attrs.evolve(
        effects, group_stars=equations.stars.tolist(), group_saturation=before.group_saturation
    )
    if not posterior.scales:
        return effects
    responses = amount_responses(family, before.shapes)
    covariance, weights = posterior.position_covariance(responses), equations.weights
    # The family's own uncertainty is that of the mean, so each term counts as it departs from that.
    base = weights[:BASE, :BASE]
    departure = np.eye(layout.size)
    departure[:BASE] -= np.linalg.solve(base + 1e-9 * base[0, 0] * np.eye(BASE), weights[:BASE])
    points = layout.coordinates(_COLOURS, 0.0, {})

    def errors(terms: slice, local: tuple[tuple[int, ...], ...], count: int) -> Array:
        """Of each group or knot; the first row is for the windows that are in none."""
        own = np.kron(np.eye(count + 1, count, -1)[:, None], term_values(points, local))
        own += term_values(points, BASE_TERMS) @ departure[:BASE, terms]
        return np.sqrt(
            np.maximum((own @ covariance[terms, terms] * own).sum(axis=-1), 0).mean(axis=1)
        )

    of_knots, part = slice(layout.first_knot_term, None), departure[:static, :static]
    own = covariance[:static, :static] + _beyond_the_orders(layout, posterior.coefficients)
    effects = attrs.evolve(
        effects,
        coefficients=posterior.coefficients,
        covariance=part @ own @ part.T,
        group_errors=errors(slice(static, of_knots.start), GROUP_TERMS, len(layout.groups) - 1),
        knot_errors=errors(of_knots, KNOT_TERMS, len(layout.knots))[1:],
        newest=layout.knots[-1] if layout.knots else None,
    )
    matter = [name for name in effects.variables if _matters(name, equations, posterior)]
    return attrs.evolve(effects, matter=matter)


def _beyond_the_orders(layout: TermLayout, coefficients: Array) -> Array:
    """[term, term]: the covariance of the shifts that polynomials cannot follow, such as kinks.

    A Chebyshev series errs by about as much as its last terms: here, the orders that only shift.
    """
    terms = layout.terms
    last = {(axis, order) for axis, order, *_ in terms.tolist() if only_shifts((axis, order, 0, 0))}
    shifts = np.array(
        [(terms[:, :2] == own).all(axis=1) * coefficients[: len(terms), 0] for own in sorted(last)]
    ).reshape(-1, len(terms))
    return np.asarray(shifts.T @ shifts)


def _matters(name: str, equations: TermEquations, posterior: TermPosterior) -> bool:
    layout = equations.layout
    own = np.flatnonzero((layout.terms[:, ::2] == layout.names.index(name)).any(axis=1))
    change = np.zeros_like(posterior.coefficients)
    change[own] = posterior.coefficients[own]
    return equations.distance(change) > _MATTERS * equations.stars.sum()


def _shortened(values: Array) -> Array:
    """To 16 binary digits, or 0.008 µas in 500: every run stores these, and zeros compress."""
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fraction * 2**16), exponent - 16))


def for_the_bank(effects: Effects, family: SignalFamily, flux_factor: Array) -> Effects:
    """In single precision; with no knots if nothing drifts, and else one more in the future."""
    layout, first = effects.layout, effects.layout.first_knot_term
    knots, errors, growth = list(layout.knots), effects.knot_errors, 0.0
    rows = effects.coefficients
    if effects.drifts:
        values = rows[first:].reshape(len(knots), len(KNOT_TERMS), MODES)
        in_colour = term_values(layout.coordinates(_COLOURS, 0.0, {}), KNOT_TERMS)
        moves = in_colour @ values @ amount_responses(family, effects.shapes).T
        days = np.diff(knots) / DAY
        rates = np.sqrt(np.square(np.diff(moves, axis=0)).mean(axis=(1, 2))) / days
        ahead = _HORIZON * days.sum()
        growth = float(max(rates[-1], np.average(rates, weights=days)))
        further = values[-1] + (values[-1] - values[-2]) * ahead / days[-1]
        rows = np.concatenate([rows, further])
        errors = np.append(errors, errors[-1] * (1 + 2 * _HORIZON) + _TRUST * growth * ahead)
        knots.append(knots[-1] + int(ahead * DAY))
    else:
        knots, rows, errors = [], rows[:first], errors[:0]
    arrays = {
        "shapes": effects.shapes if rows[:, 1:].any() else np.zeros((MODES - 1, 0)),
        "coefficients": _shortened(rows),
        "covariance": _shortened((effects.covariance + effects.covariance.T) / 2),
        "group_errors": effects.group_errors,
        "knot_errors": errors,
    }
    return attrs.evolve(
        effects,
        layout=attrs.evolve(layout, knots=knots),
        growth=growth,
        flux_factor=flux_factor.tolist(),
        **{name: array.astype(np.float32) for name, array in arrays.items()},  # type: ignore[arg-type]
    )
