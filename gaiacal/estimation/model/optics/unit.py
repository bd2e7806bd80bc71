"""Between a unit's coefficients and the states of its optics, both ways."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gaiacal.arrays import Array
from gaiacal.estimation.model.layout import Layout
from gaiacal.estimation.model.optics.pupil import STATE, Imager, Optics
from gaiacal.instrument.focal_plane import Unit
from gaiacal.profiles.model.features import FEATURES, feature_values
from gaiacal.profiles.model.regressors import KNOT_PRODUCTS, hats_at, product_values
from gaiacal.profiles.model.selections import Setting
from gaiacal.profiles.model.variables import ACROSS, ORDERS
from gaiacal.profiles.sampling import STEPS_PER_PIXEL

_COLOURS, _PLACES = chebpts1(ORDERS), chebpts1(ACROSS.order + 1)  # at which profiles are made
_SKY = 0.005  # of the peak


class States(NamedTuple):
    """Those of one unit's optics, as in `pupil`; or the regressors that make them."""

    across: Array  # [order across scan, entry], on average over time
    seat: Array  # the part of that which is the unit's own
    in_time: Array  # [knot, entry]: what is added to it
    knots: Sequence[int]

    def at(self, across: Array, time: Array) -> Array:
        steady = chebvander(across, ACROSS.order) @ self.across
        return np.asarray(steady + (hats_at(self.knots, time) @ self.in_time if self.knots else 0))

    def times(self, matrix: Array) -> "States":
        return States(self.across @ matrix, self.seat @ matrix, self.in_time @ matrix, self.knots)


class Seen(NamedTuple):
    """One unit in one interval, as a solution has it."""

    unit: Unit
    optics: Optics
    layout: Layout
    coefficients: Array  # without what the detector does
    setting: Setting
    before: States | None

    def profiles(self, colours: Array, across: Array, time: Array) -> Array:
        """[place and time, colour, fine shape], as an `Imager` would give them."""
        layout, table = self.layout, self.layout.unknowns.spread(self.coefficients)
        amounts = feature_values(colours, across[:, None]) @ table[: len(FEATURES)]
        if knots := layout.regressors.knots:
            at_knots = np.split(table[len(FEATURES) + layout.regressors.first_knot :], len(knots))
            amounts += _at_a_knot(colours, across) @ np.tensordot(hats_at(knots, time), at_knots, 1)
        profiles = amounts @ layout.shapes_on(layout.fine.support)
        found = layout.fine.amounts(profiles + amounts[..., :1] * _moved(profiles))
        return np.asarray(found / found[..., :1])


@attrs.frozen(eq=False)
class UnitOptics:
    """What a fitted wavefront says of one unit.

    Args:
        optics, states, layout: Its own.
        weights: Of each knot in the mean profile, if it has any.
        coefficients: Of its profile, without the linear effect of its seat. The solver finds that
            anew, since the evidence knows how far CCDs differ, and both telescopes see them.
        slopes: [entry, order in colour, fine shape]: the profile's derivatives.
        at_a_knot: [entry, unknown of a knot]: the same.
    """

    optics: Optics
    states: States
    layout: Layout
    weights: Array | None
    coefficients: Array
    slopes: Array
    at_a_knot: Array

    @classmethod
    def of(cls, optics: Optics, states: States, layout: Layout, weights: Array | None) -> Self:
        imager, unknowns = (
            Imager.of(optics, layout.fine, layout.centre, tuple(_COLOURS)),
            layout.unknowns,
        )
        steady, seat = chebvander(_PLACES, ACROSS.order) @ [states.across, states.seat]
        every = steady + (states.in_time if states.knots else np.zeros((1, STATE)))[:, None]
        profiles = imager.profiles(every.reshape(-1, STATE)).reshape(*every.shape[:2], ORDERS, -1)
        mean = np.average(profiles, 0, weights)
        slopes = imager.profiles(steady.mean(axis=0, keepdims=True), True)[0, 1:]
        features = feature_values(_COLOURS, _PLACES[:, None]).reshape(-1, len(FEATURES))
        unseated = (mean - np.tensordot(seat, slopes, 1)).reshape(len(features), -1)
        table = np.zeros(unknowns.present.shape)
        table[: len(FEATURES)] = layout.of_fine(np.linalg.pinv(features) @ unseated)
        coefficients, onto = table[unknowns.present], _onto_a_knot(layout, mean)
        coefficients[unknowns.head :] = np.tensordot(profiles - mean, onto, 3).ravel()
        by_order = np.linalg.inv(chebvander(_COLOURS, ORDERS - 1)) @ slopes
        at_a_knot = np.tensordot(slopes, onto.sum(axis=0), 2)
        return cls(optics, states, layout, weights, coefficients, by_order, at_a_knot)

    def in_layout(self, layout: Layout) -> "UnitOptics":
        """For another one, with other knots."""
        old, knots, states, weights = self.states.knots, layout.regressors.knots, self.states, None
        if old:
            states = states._replace(in_time=hats_at(old, knots) @ states.in_time, knots=knots)
            weights = None if self.weights is None else self.weights @ hats_at(knots, old)
        return UnitOptics.of(self.optics, states, layout, weights)


def _at_a_knot(colours: Array, across: Array) -> Array:
    """[place, colour, product]"""
    return product_values(
        np.stack(np.broadcast_arrays(colours, across[:, None]), -1), KNOT_PRODUCTS
    )


def _moved(profiles: Array) -> Array:
    """Their derivative by the star's position."""
    ends = np.pad(profiles, [(0, 0)] * (profiles.ndim - 1) + [(2, 2)], "edge")
    near, far = ends[..., 1:-3] - ends[..., 3:-1], ends[..., :-4] - ends[..., 4:]
    return np.asarray((8 * near - far) * STEPS_PER_PIXEL / 12)


def _onto_a_knot(layout: Layout, mean: Array) -> Array:
    """[place, colour, fine shape, unknown of a knot]: the least-squares fit to a change of this
    profile, under its own noise. What is left then moves no star.
    """
    present = layout.unknowns.present[-len(KNOT_PRODUCTS) :] & bool(layout.regressors.knots)
    (product, shape), profiles = np.nonzero(present), mean @ layout.fine.values
    changes = np.tile(layout.shapes_on(layout.fine.support)[shape], (*mean.shape[:2], 1, 1))
    changes[:, :, shape == 0] = _moved(profiles)[:, :, None]
    changes *= _at_a_knot(_COLOURS, _PLACES)[..., product, None]
    weights = 1 / (profiles.clip(0) + _SKY * profiles.max())
    of_flux = (weights * profiles / (weights * profiles**2).sum(axis=-1, keepdims=True))[..., None]
    weighted = (changes - changes @ of_flux * profiles[:, :, None]) * weights[:, :, None]
    weighted *= np.sqrt(np.outer(1 - _PLACES**2, 1 - _COLOURS**2))[..., None, None]
    normal = (weighted @ changes.mT).sum(axis=(0, 1))
    return np.asarray(layout.fine.values @ weighted.mT @ np.linalg.pinv(normal, hermitian=True))
