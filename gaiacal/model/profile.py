"""From coefficients and their posterior to a signal family, its effects and their errors."""

from collections.abc import Iterable
from typing import Any, Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.inference.solver import Posterior
from gaiacal.inference.sums import Sums
from gaiacal.instrument.clock import DAY
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.model.counts import WindowCounts
from gaiacal.model.layout import Layout
from gaiacal.profiles.effects import Effects
from gaiacal.profiles.family import SignalFamily, Support
from gaiacal.profiles.regressors import (
    AMOUNT_COUNT,
    BASE_PRODUCTS,
    FEATURES,
    GROUP_PRODUCTS,
    KNOT_PRODUCTS,
    RegressorLayout,
    feature_values,
    only_shifts,
    product_values,
)
from gaiacal.profiles.responses import amount_responses, position_responses
from gaiacal.profiles.signals import COLOUR_NODES, SIGNAL_UNCERTAINTY_SHAPE
from gaiacal.profiles.variables import AGE, BUILT_IN

_BASE = len(BASE_PRODUCTS)
_NEGLIGIBLE_CHI2 = 1.0  # a feature that explains less is left out, which makes `locate` faster
_MATTERS = 1e-3  # the chi-square a window that a variable must explain: 3% of an error bar
_HORIZON = 0.25  # a drift is extrapolated by this share of the time covered
_TRUST = 0.3  # the error of that extrapolation, as a share of its size
_ACROSS = np.array([[-1.22], [0], [1.22]])  # three places with a mean of 0 and a scatter of 1
_WITH_PHASE = 0.015  # the share of the detector's shift that varies with pixel phase
# A posterior knows nothing of the components and unknowns that were too faint to be kept. From 10²
# to 10⁷ simulated windows, and over whole missions, the real error is 1.0 to 1.6 times its own.
_LEFT_OUT = 1.3
_RESPONSES = 3  # the mean and first harmonic hold nearly all of the responses at five phases


def without_negligible(layout: Layout, coefficients: Array, information: float) -> Array:
    """The coefficients, with zeros for features that this `information` cannot tell from zero."""
    table = layout.unknowns.spread(coefficients)
    features = table[1 : len(FEATURES)]
    features[np.square(features).sum(axis=1) * information < _NEGLIGIBLE_CHI2] = 0
    return table[layout.unknowns.present]


def family_of(layout: Layout, coefficients: Array, support: Support, colour: float) -> SignalFamily:
    """The signal family that these coefficients make. `colour` is the stars' typical colour."""
    table = layout.unknowns.spread(coefficients)[: len(FEATURES)]
    kept = np.flatnonzero(table.any(axis=1))
    shapes = table[kept] @ layout.shapes_on(support)
    ac_range = layout.ac_range or (-1, 1)
    return SignalFamily(support.first_step, shapes, kept.tolist(), ac_range, colour)


def effects_of(
    layout: Layout, coefficients: Array, support: Support, group_saturation: Iterable[float]
) -> Effects:
    """The effects that these coefficients make, with no errors yet."""
    smooth = layout.shapes_on(support)[1 : layout.first_fine]
    effects = Effects.without_errors(layout.regressors, smooth, layout.amounts_of(coefficients))
    return attrs.evolve(effects, group_saturation=group_saturation)


@attrs.frozen(eq=False)
class PositionErrors:
    """The errors that noise in the coefficients gives a typical star's position.

    They are averaged over pixel phase.

    Args:
        covariance: [regressor, regressor]: the covariance of the regressors' shifts, in pixels².
        weights: Σ weight × φ φᵀ over the windows, for the regressors beside the features.
    """

    covariance: Array
    weights: Array

    @classmethod
    def of(
        cls, layout: Layout, posterior: Posterior, sums: Sums, family: SignalFamily, fits_sky: bool
    ) -> Self:
        unknowns, every = layout.unknowns, np.eye(len(layout.shape_counts))
        of_profile = position_responses(family, fits_sky)
        responses = -of_profile @ layout.shapes_on(Support.of(family)).T
        responses[:, 0] = 1
        axes = np.linalg.svd(of_profile, full_matrices=False)[0]
        covariance = sum(
            posterior.covariance(unknowns.products(every, response[None]))
            for response in axes.T[:_RESPONSES] @ responses
        )
        first_shape = np.eye(1, responses.shape[1], int(not layout.extent.referenced))
        weights = sums.projected(unknowns.products(every[len(FEATURES) :], first_shape))
        return cls(np.multiply(covariance, _LEFT_OUT**2 / len(responses)), weights)

    @property
    def _following(self) -> Array:
        """[base product, regressor]: how each regressor follows colour and place."""
        base = self.weights[:_BASE, :_BASE]
        ridge = (1e-9 * base[0, 0] + 1e-30) * np.eye(_BASE)
        return np.asarray(np.linalg.solve(base + ridge, self.weights[:_BASE]))

    def by_colour(self, counts: WindowCounts) -> Array:
        """The position error in pixels at each of the `COLOUR_NODES`.

        It holds for the windows' mean conditions, and is averaged over their places across scan.
        """
        colour = np.linspace(-1, 1, COLOUR_NODES)
        across = counts.across[0] + counts.across[1] * _ACROSS
        base = product_values(np.stack(np.broadcast_arrays(colour, across), -1), BASE_PRODUCTS)
        values = np.concatenate([feature_values(colour, across), base @ self._following], axis=-1)
        return np.sqrt(np.maximum((values @ self.covariance * values).sum(axis=-1), 0).mean(axis=0))

    def given_to(self, effects: Effects, counts: WindowCounts, bins: TemperatureBins) -> Effects:
        """The effects with their errors filled in.

        Each regressor counts only by its departure from its mean, since `by_colour` has the error
        of the mean. The errors of groups and knots are averaged over the stars' colours.
        """
        layout, static = effects.layout, len(effects.layout.products)
        if not effects.changes_anything:
            return effects
        covariance = self.covariance[len(FEATURES) :, len(FEATURES) :]
        departure = np.eye(layout.size)
        departure[:_BASE] -= self._following
        points = layout.coordinates(counts.colours(bins), 0.0, {})

        def errors(rows: slice, products: tuple[tuple[int, ...], ...], others: Array) -> Array:
            """The position error of each group or knot, whose regressors are at these `rows`.

            `others` [group or knot, regressor] has the values of the other regressors there. If it
            has one row too many, the first is for the windows that are in none.
            """
            count = len(range(layout.size)[rows]) // len(products)
            which = np.eye(len(others), count, count - len(others))
            values = np.repeat(others[:, None], len(points), axis=1)
            values[..., rows] = np.kron(which[:, None], product_values(points, products))
            counted = np.array(others.any(axis=0))
            counted[rows] = True
            values += product_values(points, BASE_PRODUCTS) @ departure[:_BASE] * counted
            variances = np.vecdot(np.tensordot(values, covariance, 1), values)
            return np.sqrt(np.maximum(variances, 0).mean(axis=1))

        # The polynomials in time alone are nearly sums of the knots' functions, so their errors
        # count with the knots'.
        of_age = layout.products[:, 0] == layout.names.index(AGE.name)
        of_age &= layout.products[:, 3] == 0
        ages = layout.coordinates(0.0, 0.0, {AGE.name: np.divide(layout.knots, DAY)})
        at_knots = np.zeros((len(layout.knots), layout.size))
        at_knots[:, :static] = product_values(ages, layout.products) * of_age
        in_groups = np.zeros((len(layout.groups), layout.size))
        part, centred = departure[:static, :static] * ~of_age, self.weights @ departure
        beyond = _beyond_the_orders(layout, effects.coefficients)
        of_products = covariance[:static, :static] + beyond

        def matters(name: str) -> bool:
            rows = np.flatnonzero((layout.products[:, ::2] == layout.names.index(name)).any(axis=1))
            amounts = effects.coefficients[rows]
            chi2 = (centred[np.ix_(rows, rows)] @ amounts * amounts).sum()
            return bool(chi2 > _MATTERS * counts.used)

        return attrs.evolve(
            effects,
            covariance=part @ of_products @ part.T,
            group_errors=errors(slice(static, layout.first_knot), GROUP_PRODUCTS, in_groups),
            knot_errors=errors(slice(layout.first_knot, None), KNOT_PRODUCTS, at_knots),
            matter=filter(matters, effects.variables),
        )


def signal_uncertainty(layout: Layout, posterior: Posterior, support: Support) -> Array:
    """The scatter of the signal family on a coarse grid [colour, x], mid-CCD."""
    (colours, points), shapes = SIGNAL_UNCERTAINTY_SHAPE, layout.shapes_on(support)
    picks = shapes[:, np.rint(np.linspace(0, shapes.shape[1] - 1, points)).astype(int)].T
    features = np.zeros((colours, len(layout.shape_counts)))
    features[:, : len(FEATURES)] = feature_values(np.linspace(-1, 1, colours), 0.0)
    variances = posterior.covariance(layout.unknowns.products(features, picks).toarray()).diagonal()
    return np.sqrt(np.maximum(variances, 0)).reshape(colours, points)


def _beyond_the_orders(layout: RegressorLayout, coefficients: Array) -> Array:
    """The covariance [product, product] of shifts that polynomials cannot follow, like kinks.

    A Chebyshev series errs by about as much as its last terms, which here are the orders that only
    shift. Also, a little of the detector's effect changes with pixel phase, which no regressor has.
    """
    products = layout.products
    last = {(axis, order) for axis, order, *_ in products.tolist() if only_shifts((axis, order, 0))}
    of_traps = np.isin(np.take(layout.names, products[:, 0]), [*BUILT_IN])
    shares = [
        *((products[:, :2] == each).all(axis=1) for each in sorted(last)),
        _WITH_PHASE * of_traps,
    ]
    shifts = np.array(shares) * coefficients[: len(products), 0]
    return np.asarray(shifts.T @ shifts)


def _shortened(values: Array) -> Array:
    """The values rounded to 16 binary digits, which is 0.008 µas in 500.

    Every run stores these values, and trailing zeros compress well.
    """
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fraction * 2**16), exponent - 16))


def for_the_bank(effects: Effects, family: SignalFamily, colours: Array) -> Effects:
    """The effects as a bank stores them, in single precision.

    If nothing drifts they have no knots. Otherwise they get one more knot, in the future.

    The rate of a drift is averaged over the `colours`.
    """
    layout, first = effects.layout, effects.layout.first_knot
    knots, errors, growth = list(layout.knots), effects.knot_errors, 0.0
    rows = effects.coefficients
    if effects.drifts:
        values = rows[first:].reshape(len(knots), len(KNOT_PRODUCTS), AMOUNT_COUNT)
        in_colour = product_values(layout.coordinates(colours, 0.0, {}), KNOT_PRODUCTS)
        moves = in_colour @ values @ amount_responses(family, effects.shapes).T
        days = np.diff(knots) / DAY
        smooth = ~np.isin(knots[:-1], [jump.start for jump in layout.jumps])
        rates = np.sqrt(np.square(np.diff(moves, axis=0)).mean(axis=(1, 2))) / days * smooth
        since = max([knots[0], *(jump.end for jump in layout.jumps)])
        ahead = _HORIZON * max((knots[-1] - since) / DAY, days[-1])
        growth = float(max(rates[-1], np.average(rates, weights=days)))
        further = values[-1] + (values[-1] - values[-2]) * ahead / days[-1] * smooth[-1]
        rows = np.concatenate([rows, further])
        errors = np.append(errors, errors[-1] * (1 + 2 * _HORIZON) + _TRUST * growth * ahead)
        knots.append(knots[-1] + int(ahead * DAY))
    else:
        knots, rows, errors = [], rows[:first], errors[:0]
    arrays = {
        "shapes": effects.shapes if rows[:, 1:].any() else np.zeros((AMOUNT_COUNT - 1, 0)),
        "coefficients": _shortened(rows),
        "covariance": _shortened((effects.covariance + effects.covariance.T) / 2),
        "group_errors": effects.group_errors,
        "knot_errors": errors,
    }
    single: dict[str, Any] = {name: array.astype(np.float32) for name, array in arrays.items()}
    layout = attrs.evolve(layout, knots=knots, jumps=layout.jumps if knots else ())
    return attrs.evolve(effects, layout=layout, growth=growth, **single)
