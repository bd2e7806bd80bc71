"""Prior bases: the vectors that a component's unknowns add to a unit's coefficients."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gaiacal.arrays import Array
from gaiacal.inference.priors import PriorBasis
from gaiacal.model.components import ShapeKind
from gaiacal.model.layout import Layout
from gaiacal.model.member import Member
from gaiacal.model.optics import KnownOptics, changes_of
from gaiacal.model.selections import Dependence, RegressorSet, Setting
from gaiacal.model.shapes import SMOOTH_SIZES, Band, prior_shapes
from gaiacal.profiles.regressors import FEATURES
from gaiacal.profiles.variables import AGE, BRIGHTNESS, BUILT_IN, INJECTION

Found: TypeAlias = tuple[RegressorSet, PriorBasis]
_ONE = np.ones(1)
# Coordinates at which traps do little: bright, just after an injection, and early.
_MILDEST = {BRIGHTNESS.name: 0.8, INJECTION.name: -0.8, AGE.name: -0.9}


@lru_cache(maxsize=64)
def fine_shapes(layout: Layout, band: Band) -> tuple[Array, Array]:
    """The prior's mean and its changes as [·, shape], and the size of each change."""
    amounts = layout.fine.amounts(prior_shapes(layout.fine.support, layout.extent, band))
    amounts[1:, :2] = 0  # as they are, but for rounding
    axes, sizes, _ = np.linalg.svd(amounts[1:], full_matrices=False)
    return layout.of_fine(np.vstack([amounts[0], axes.T @ amounts[1:]])), sizes


def _combinations(layout: Layout, shapes: ShapeKind, band: Band) -> tuple[Array, Array]:
    """The combinations [combination, shape] of this kind, each times its size, and the sizes."""
    identity = np.eye(layout.unknowns.present.shape[1])
    if shapes is ShapeKind.FINE:
        combinations, sizes = fine_shapes(layout, band)
        return combinations[1:], sizes
    if shapes is ShapeKind.SMOOTH:
        sizes = SMOOTH_SIZES[: len(layout.smooth)]
        return identity[1 : layout.first_fine] * sizes[:, None], sizes
    moves = layout.of_fine(layout.moving) if shapes is ShapeKind.SLOPE else identity[0]
    return moves[None] * layout.extent.referenced, _ONE


def prior_bases(
    layout: Layout,
    selection: Dependence,
    shapes: ShapeKind,
    prior: Band | KnownOptics,
    setting: Setting,
) -> list[Found]:
    """The prior basis of each of the selection's sets of regressors, with these shapes.

    `prior` is the `KnownOptics` for the shapes of diffraction, and otherwise the `Band`.
    """
    sets = selection.sets(setting)
    if isinstance(prior, KnownOptics):
        return [_of_the_optics(layout, each, prior, shapes) for each in sets]
    combinations = _combinations(layout, shapes, prior)
    return [*filter(None, (_products(layout, each, *combinations) for each in sets))]


@lru_cache(maxsize=512)
def timeless_bases(
    layout: Layout, selection: Dependence, shapes: ShapeKind, prior: Band | KnownOptics
) -> list[Found]:
    return prior_bases(layout, selection, shapes, prior, Setting(layout.regressors))


def _products(
    layout: Layout, found: RegressorSet, combinations: Array, sizes: Array
) -> Found | None:
    """A prior basis: each function of a set times each combination of shapes, largest first.

    Units with different unknowns get different rows. The set's `meaning` records which, so that
    such units do not share the factor.
    """
    rows = layout.unknowns.products(found.functions, combinations)
    sizes = np.outer(found.sizes, sizes).ravel()
    order = np.argsort(-sizes.round(12), kind="stable")
    order = order[np.diff(rows.indptr)[order] * sizes[order] > 0]
    found = found._replace(meaning=(found.meaning, hash(tuple(order.tolist()))))
    return (found, PriorBasis(rows[order], sizes[order])) if len(order) else None


def _of_the_optics(
    layout: Layout, found: RegressorSet, optics: KnownOptics, shapes: ShapeKind
) -> Found:
    """The prior basis of the changes that diffraction predicts.

    The set's functions are the orders in colour. Each order's part of a change is fitted with the
    shapes that this order has.
    """
    fine, present = layout.fine, layout.unknowns.present
    slope = layout.slope @ fine.values
    changes, sizes = changes_of(optics, fine, layout.centre)[shapes]
    every, root = layout.shapes_on(fine.support), np.sqrt(fine.weights)
    every[0], table = slope, np.zeros((len(changes), *present.shape))
    for order, function in enumerate(found.functions):
        regressors = np.flatnonzero(function)
        # The first fine shape only changes the flux, which no window can tell.
        places = np.setdiff1d(np.flatnonzero(present[regressors[0]]), layout.first_fine)
        basis = np.vstack([every[places], fine.values[0]]) * root
        amounts = np.linalg.lstsq(basis.T, (changes[:, order] * root).T)[0].T[:, None, :-1]
        factors = function[regressors, None] * found.sizes[0] / found.sizes[order]
        table[:, regressors[:, None], places] = amounts * factors
    return found, PriorBasis(sparse.csr_array(table[:, present]), sizes * found.sizes[0])


def cti_bases(member: Member, sets: Iterable[RegressorSet], cti_model: Array | None) -> list[Found]:
    """The prior basis that scales the traps' effect in one CCD, if there is such an effect.

    `cti_model` has the coefficients of the detector's effect. All that traps do is proportional to
    their density. A change of shape with brightness alone is left out: it is taken for
    brighter-fatter, which is alike in all CCDs.

    A constant shift by the traps cannot be told from the origin, so the shift is set to zero where
    traps do least.
    """
    if cti_model is None:
        return []
    unknowns, regressors = member.layout.unknowns, member.layout.regressors
    table, first = unknowns.spread(cti_model), len(FEATURES)
    names = (set(each) for each in np.take(regressors.names, regressors.products[:, ::2]))
    traps = [INJECTION.name in each or {AGE.name, BRIGHTNESS.name} <= each for each in names]
    table[np.setdiff1d(range(len(table)), first + np.flatnonzero(traps)), 1:] = 0
    mildest, knots = np.array([_MILDEST.get(n, 0.0) for n in regressors.names]), regressors.knots
    early = int(np.interp(_MILDEST[AGE.name], (-1, 1), (knots[0], knots[-1]))) if knots else None
    table[first, 0] -= regressors.values(mildest, time=early) @ table[first:, 0]
    if not (effect := table[unknowns.present]).any():
        return []
    size = max(member.sums.chi2_of(effect), 0) / member.counts.information
    basis = PriorBasis(sparse.csr_array(effect[None]), np.array([size**0.5]))
    return [(each._replace(causes=frozenset(BUILT_IN)), basis) for each in sets if size]


def response_bases(
    member: Member, sets: Iterable[RegressorSet], setting: Setting, coefficients: Array
) -> Iterator[Found]:
    """The prior basis of a change in each time mode, from this unit's fitted response to it.

    `sets` has one set for each of the setting's time modes.
    """
    if not (setting.common and setting.timing and len(setting.time_modes)):
        return
    unknowns, knots = member.layout.unknowns, member.layout.regressors.knots
    time_modes = np.vstack([np.ones(len(knots)), setting.time_modes @ setting.common.hats(knots)])
    weights = np.sqrt(setting.timing.weights)[:, None]
    values = coefficients[unknowns.head :].reshape(len(knots), -1)
    responses = np.linalg.lstsq(time_modes.T * weights, values * weights, rcond=1e-3)[0]
    for found, response in zip(sets, responses[1:], strict=True):
        if response.any():
            every = np.append(np.zeros(unknowns.head), np.tile(response, unknowns.links))
            rows = sparse.csr_array(found.functions[:, unknowns.regressor] * every)
            yield found, PriorBasis(rows, found.sizes * np.linalg.norm(response), found.mixing)
