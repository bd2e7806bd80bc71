"""What the terms are expected to be before any data: their shapes, and blocks that share a size."""

from collections.abc import Iterator
from itertools import pairwise

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation import prior
from gaiacal.estimation.equations import Support
from gaiacal.estimation.responses import typical_weights
from gaiacal.estimation.term_equations import BASE
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.terms import (
    FIRST_AXIS,
    GROUP_TERMS,
    KNOT_TERMS,
    MODES,
    TermLayout,
    only_shifts,
)

TIME = "time"
GROUP_SCALE = 0.003  # pixels: by how much a group is expected to differ from the first
_EVEN_SKY = 0.5  # of the peak: so much evens the weights, and the shapes go to the core
_OWN_SHAPES = 3.0  # the weight of the family's own shapes, which look like changes in the optics
_DECAY = 0.45  # of a term's size with each further order
_HIGH_DECAY = 0.7  # among the high orders, which follow kinks
_COLOUR_DECAY = 0.35  # the same in colour, for groups and knots
_BANDS = (0, 1, 3, 7, 15, 99)  # the functions of time that share a size: the trend, then bends
_SHIFT = np.eye(MODES)[0]
_SHAPES = np.append(0, 0.75 ** np.arange(MODES - 1))  # each is that much smaller than the last


def effect_shapes(family: SignalFamily, extent: prior.ProfileExtent, band: int) -> Array:
    """[shape, x]: a stretch, then the band-limited changes that a typical window sees best.

    None changes the flux or the origin. In a typical window they are independent of each other,
    and each has about as much information as a shift.
    """
    x, profile = family.x, family.typical
    slope, weights = np.gradient(profile, x), typical_weights(family, _EVEN_SKY)
    nuisances = np.array([profile, slope])
    own = weights * profile / np.sqrt(weights @ profile**2)[:, None]
    metric = np.diag(weights.mean(axis=0)) - own.T @ own / len(own)  # with the flux left free
    of_shift = slope @ metric @ slope
    metric -= np.outer(metric @ slope, metric @ slope) / of_shift  # and a shift, which is a mode

    def overlaps(first: Array, second: Array) -> Array:
        return np.asarray(first @ metric @ second.T)

    stretch = (-(x - extent.centre) * slope - profile)[None]
    stretch /= np.sqrt(overlaps(stretch, stretch))
    others = prior.modes(Support.of(family), extent, band, 0.0)[:, 1:].T
    others = np.concatenate([others, _OWN_SHAPES * family.shapes[1:]])
    others = others - overlaps(others, stretch) @ stretch
    best = np.linalg.eigh(overlaps(others, others))[1][:, ::-1]
    shapes = np.concatenate([stretch, best.T @ others, np.zeros((MODES, len(x)))])[: MODES - 1]
    kept = np.array([np.ones(len(x)), extent.taper(x) * (x - extent.centre)])
    shapes -= np.linalg.solve(kept @ nuisances.T, kept @ shapes.T).T @ nuisances

    own = np.maximum(overlaps(shapes, shapes).diagonal(), 1e-12 * of_shift)

    return np.asarray(shapes * np.sqrt(of_shift / own)[:, None])


@attrs.frozen(eq=False)
class Block:
    """Unknowns whose prior sizes are fixed multiples of one scale, which the evidence chooses.

    Args:
        name: Its key among the stored scales.
        causes: The variables, or the group, that it belongs to.
        functions: Places among the columns of `TermPrior.functions`.
        modes: The prior size in each mode, for a scale of 1.
        after: If any, it is tried only once a block with one of these causes is in use.
        expected: The scale of a block that always exists; None if the data must call for it.
    """

    name: str
    causes: frozenset[str]
    functions: Array
    modes: Array
    after: frozenset[str] = frozenset()
    expected: float | None = None


@attrs.frozen(eq=False)
class TermPrior:
    """C = functions × u, where the unknowns u [function, mode] are independent."""

    functions: Array  # [term, function]; the first are the base terms
    blocks: list[Block]

    @classmethod
    def of(cls, layout: TermLayout, weights: Array, with_shift: bool) -> "TermPrior":
        """`weights` [term, term] say where the data are. With no references, nothing shifts."""
        columns, blocks, count = [np.eye(layout.size, BASE)], [], BASE

        for name, causes, own, after, expected in _families(layout, weights):
            places, count = count + np.arange(own.shape[1]), count + own.shape[1]
            columns.append(own)
            kinds = {"shift": _SHIFT} if with_shift else {}
            if not own[layout.shift_terms].any():
                kinds |= {"shapes": _SHAPES}
            blocks += [
                Block(
                    f"{name}: {kind}", frozenset(causes), places, modes, frozenset(after), expected
                )
                for kind, modes in kinds.items()
            ]
        return cls(np.concatenate(columns, axis=1), blocks)


def _families(
    layout: TermLayout, weights: Array
) -> Iterator[tuple[str, set[str], Array, set[str], float | None]]:
    identity, terms = np.eye(layout.size), layout.terms
    sorts = [(t[0], t[2] if t[3] else t[0], only_shifts(t)) for t in terms.tolist()]
    for first, second, high in dict.fromkeys(sorts[BASE:]):
        own = np.flatnonzero([sort == (first, second, high) for sort in sorts])
        orders = terms[own, 1::2].sum(axis=1)
        causes = {layout.names[place] for place in (first, second) if place >= FIRST_AXIS}
        name = " × ".join(dict.fromkeys(layout.names[place] for place in (first, second)))
        functions = identity[:, own] * (_HIGH_DECAY if high else _DECAY) ** (orders - orders.min())
        after = causes if high or first != second else set()
        yield name + " (high orders)" * high, causes, functions, after, None
    in_colour = _COLOUR_DECAY ** np.arange(len(KNOT_TERMS))
    sizes = np.append(in_colour, [_COLOUR_DECAY] * (len(GROUP_TERMS) - len(KNOT_TERMS)))
    for group in range(1, len(layout.groups)):
        name = f"group {group}"
        yield name, {name}, identity[:, layout.group_terms(group)] * sizes, set(), GROUP_SCALE
    stars = weights.diagonal()[layout.first_knot_term :: len(KNOT_TERMS)]
    if stars.any():
        in_time = _functions_of_time(
            np.array(layout.knots, float), weights[0, layout.first_knot_term :: len(KNOT_TERMS)]
        )
        for band, (first, last) in enumerate(pairwise(_BANDS)):
            if (own := in_time[:, first:last]).size:
                own = np.kron(own / own[:, 0].std(), np.diag(in_colour))
                after = {f"{TIME} {band - 1}"} if band > 1 else set()
                functions = identity[:, layout.first_knot_term :] @ own
                yield f"{TIME} {band}", {TIME, f"{TIME} {band}"}, functions, after, None


def _functions_of_time(knots: Array, weights: Array) -> Array:
    """[knot, function]: a trend, then the modes of a cubic spline's prior, smoothest first.

    Each averages to zero over the windows, so the signal family stays their mean profile.
    """
    t = (knots - knots[0]) / np.ptp(knots)
    line = np.column_stack([np.ones(len(t)), t])
    beyond_line = np.eye(len(t)) - line @ np.linalg.pinv(line)
    variances, bends = np.linalg.eigh(beyond_line @ np.abs(t[:, None] - t) ** 3 @ beyond_line)
    bends = (bends * np.sqrt(np.maximum(variances, 1e-30)))[:, :1:-1]
    functions = np.column_stack([t, bends])
    return np.asarray(functions - weights @ functions / weights.sum())
