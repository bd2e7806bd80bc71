"""From a star's conditions to the coefficients of its template, and a basis that suits them.

At one colour, a unit's signal is a sum of a few ingredients, each times an amount: three for the
place across scan, then the shift and the smooth shapes of its `Effects`. A template is linear in
those, so

    cₙ = Σₖ amountₖ × Σₘ Tₘ(colour) × mixing[k, m, n].

With the paper's bases the mixing is the projection of Eq. 15. With a learned basis it is fitted for
the position: the misfit may be anything that moves no star (Eq. 5), at any pixel phase and
brightness. The basis is chosen by the same measure.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gaiacal.arrays import Array
from gaiacal.profiles.family import COLOUR_POINTS, MARGIN_STEPS, SignalFamily, Support
from gaiacal.profiles.regressors import AMOUNT_COUNT, chebyshev
from gaiacal.profiles.responses import responses_under
from gaiacal.profiles.sampling import STEPS_PER_PIXEL, resample
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.variables import ACROSS, ORDERS
from gaiacal.templates.basis import Basis, Weight

ACROSS_ORDERS = np.arange(ACROSS.order + 1)
# The sky's variance over the peak, from bright stars to faint.
_SKIES = np.array([1e-3, 5e-3, 0.03, 0.3])
_RESIDUAL_WEIGHT = 1e-3  # the weight of a misfit that moves no star, relative to one that does
_UNSEEN_WEIGHT = 1e-3  # the weight of a colour at which the calibration had too few stars
# The search for a basis: the dimensions that it has beyond the basis' own, and its rounds.
_DIMENSIONS, _ROUNDS = 18, 25


def all_amounts(across: Array, of_effects: Array) -> Array:
    """The amounts [..., ingredient], from coordinates across scan and the `Effects`' amounts."""
    return np.concatenate([chebyshev(across, ACROSS_ORDERS), of_effects], axis=-1)


def mixing_of(signals: UnitSignals, basis: Basis) -> Array:
    """The table [ingredient, order in colour, term] that turns amounts into coefficients."""
    ingredients, root = _ingredients(signals, basis.x), np.sqrt(basis.weight.factors)
    coefficients = basis.project(ingredients)
    if basis.kind == "learned":
        moves = _responses(signals, basis.x) / root
        functions = basis.functions * root
        metric = functions @ moves.mT @ moves + _RESIDUAL_WEIGHT * functions
        coefficients = np.linalg.solve(metric @ functions.T, metric @ (ingredients * root).mT).mT
    weights = np.sqrt(_colour_weights(signals))
    by_order = np.linalg.pinv(chebvander(COLOUR_POINTS, ORDERS) * weights[:, None]) * weights
    return np.asarray(by_order @ coefficients.swapaxes(0, 1))


def learned_basis(
    members: Sequence[tuple[UnitSignals, Array]], terms: int, weight: Weight
) -> Basis:
    """The basis whose templates move stars least, by alternating least squares.

    Each member has a unit's signals in one interval, and `all_amounts` for some stars like its own.
    """
    x, root = weight.x, np.sqrt(weight.factors)
    # For each colour: a few signals with the same second moments as all those stars have.
    parts = []
    for signals, amounts in members:
        weights = np.sqrt(_colour_weights(signals))[:, None, None]
        parts.append(np.linalg.qr(amounts, mode="r") @ _ingredients(signals, x) * weights)
    stars = np.concatenate(parts)
    moves = np.concatenate([_responses(signals, x) for signals, _ in members]) / root
    rows = stars.reshape(-1, len(x)) * root
    space = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, : terms + _DIMENSIONS]
    stars, moves = stars * root @ space, moves @ space
    metrics = moves.mT @ moves + _RESIDUAL_WEIGHT * np.eye(space.shape[1])
    moments, functions = stars.mT @ stars, np.eye(terms, space.shape[1])
    for _ in range(_ROUNDS):
        maps = np.linalg.solve(functions @ metrics @ functions.T, functions @ metrics)
        spreads = maps @ moments @ maps.mT
        normal = np.tensordot(spreads, metrics, (0, 0)).swapaxes(1, 2).reshape(functions.size, -1)
        left = ((maps @ moments - spreads @ functions) @ metrics).sum(axis=0)
        # The ridge leaves a function unchanged if no star needs it.
        step = np.linalg.solve(normal + 1e-13 * normal.max() * np.eye(len(normal)), left.ravel())
        functions = np.linalg.qr((functions + step.reshape(functions.shape)).T)[0].T
    largest_first = np.linalg.eigh(functions @ moments.sum(axis=0) @ functions.T)[1].T[::-1]
    return Basis.with_positive_peaks("learned", largest_first @ functions @ space.T / root, weight)


def faint_reach(family: SignalFamily) -> float:
    """Half a faint star's window, in pixels. Gaia's faint windows are six samples shorter."""
    return max(Support.of(family).pixels // 2 - 3, 1.4 * family.fwhm, 3)


def _colour_weights(signals: UnitSignals) -> Array:
    return np.where(signals.supports(COLOUR_POINTS), 1, _UNSEEN_WEIGHT)


def _ingredients(signals: UnitSignals, x: Array) -> Array:
    """The signal's ingredients [colour, ingredient, x] at the `COLOUR_POINTS`."""
    family, effects = signals.family.on(x), signals.effects
    in_colour, across = family.orders.T
    features = chebyshev(COLOUR_POINTS, in_colour)[:, None] * (across == ACROSS_ORDERS[:, None])
    shift = -resample(x, family.values(COLOUR_POINTS), x, derivative=True)
    smooth = np.zeros((AMOUNT_COUNT - 1, len(x)))
    if effects.shapes.size:
        smooth = resample(signals.family.x, effects.shapes, x)
    scaled = effects.scale(COLOUR_POINTS, 0.0)[:, None, None] * smooth
    return np.hstack([features @ family.shapes, shift[:, None], scaled])


def _responses(signals: UnitSignals, x: Array) -> Array:
    """The responses [colour, kind of window, x]: a misfit e moves a star by response · e.

    They are scaled so that their squares, over all kinds and x, sum to 1 at the least sensitive
    colour.
    """
    family, steps = signals.family.on(x), np.arange(len(x))
    profiles = family.values(COLOUR_POINTS)[:, None]
    phases = steps % STEPS_PER_PIXEL == np.arange(0, STEPS_PER_PIXEL, 2)[:, None]
    phases &= (steps >= MARGIN_STEPS) & (steps < len(x) - MARGIN_STEPS)
    short = phases & (np.abs(x - signals.family.x.mean()) <= faint_reach(signals.family))
    windows = np.vstack([phases, phases, short, short])
    variances = profiles.clip(0) + np.repeat(_SKIES, len(phases))[:, None] * family.typical.max()
    responses = responses_under(profiles, np.gradient(profiles, x, axis=-1), windows / variances)
    return np.asarray(responses / np.linalg.norm(responses, axis=(1, 2)).min())
