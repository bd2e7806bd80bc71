"""One wavefront for each telescope, from the profiles that a solution has for its units.

A CCD's height, its tilt and the telescope's focus all add to one term of the wavefront, and the
profile is far from linear in that. The solver then starts from the wavefront's profiles, and has
only small things left to find.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gaiacal.arrays import Array, rms
from gaiacal.estimation.model.field import A_WHOLE_FIELD, field_polynomials
from gaiacal.estimation.model.optics import pupil
from gaiacal.estimation.model.optics.pupil import BEND, BLUR, FOCUS, SLOPE, TILT, Imager
from gaiacal.estimation.model.optics.retrieval import Retrieval
from gaiacal.estimation.model.optics.unit import Seen, States, UnitOptics
from gaiacal.profiles.model.variables import ACROSS
from gaiacal.threads import parallel_map

_SAMPLES, _COLOURS, _SHAPES = 320, (-0.75, -0.3, 0.15, 0.6), 16  # of the profiles that are fitted
_UNEXPLAINED = 0.1  # the most, as a share of how those differ


def _sizes(wavefront_nm: float, entries: Mapping[int, float] = {}) -> Array:
    sizes = np.append(wavefront_nm * pupil.TERM_SIZES, np.zeros(pupil.STATE - pupil.TERMS))
    sizes[list(entries)] = list(entries.values())
    return sizes


# The expected state for each regressor. Lists go by the order over the field.
_STEADY = [_sizes(30, {BLUR: 0.03, SLOPE: 0.1, BEND: 0.1}), *map(_sizes, (12, 6, 1))]
_ACROSS, _BENT = list(map(_sizes, (3, 1.5, 0.3))), _sizes(0.15)
_SEAT, _TILTED = _sizes(0, {TILT: 3, FOCUS: 4, BLUR: 0.02, SLOPE: 0.1}), _sizes(0, {FOCUS: 1.5})
_COURSE = _sizes(0.3, {FOCUS: 5, SLOPE: 0.1, BEND: 0.1})


def unit_optics(units: Mapping[int, Seen], grid: tuple[int, ...]) -> dict[int, UnitOptics]:
    """By the same keys, where a wavefront is found. `grid` has the numbers of rows and strips."""

    def retrieved(telescope: int) -> dict[int, States]:
        its_units = {key: each for key, each in units.items() if each.unit.telescope == telescope}
        return dict(zip(its_units, _retrieved(list(its_units.values()), grid), strict=False))

    states: dict[int, States] = {}
    heights: dict[tuple[int, ...], Array] = {}
    for found in parallel_map(retrieved, sorted({each.unit.telescope for each in units.values()})):
        # W(u) and −W(−u) make the same profiles. Take that in which a CCD's height has one sign.
        theirs = {units[key].unit[1:]: each.seat[:, FOCUS] for key, each in found.items()}
        agreement = sum(theirs[ccd] @ heights[ccd] for ccd in theirs.keys() & heights.keys())
        signs = np.ones(pupil.STATE)
        signs[np.flatnonzero(pupil.ALONG % 2 == 0)] = np.copysign(1, agreement)
        states |= {key: each.times(np.diag(signs)) for key, each in found.items()}
        heights = theirs | heights

    def made(key: int) -> tuple[int, UnitOptics]:
        seen, timing = units[key], units[key].setting.timing
        weights = timing.anchor if timing else None
        return key, UnitOptics.of(seen.optics, states[key], seen.layout, weights)

    return dict(parallel_map(made, states))


def _retrieved(units: Sequence[Seen], grid: tuple[int, ...]) -> list[States]:
    """Of one telescope; none if diffraction does not explain how its profiles differ."""
    if len({each.unit for each in units}) < A_WHOLE_FIELD:
        return []
    rng, first, colours = np.random.default_rng(0), units[0].layout, np.array(_COLOURS)
    designs, sizes = zip(*(_design(each, units, grid) for each in units), strict=True)
    profiles, regressors, known = [], [], []
    for seen, design in zip(units, designs, strict=True):
        where = _places_and_times(seen, max(_SAMPLES // len(units), 2), rng)
        profiles.append(seen.profiles(colours, *where)[..., :_SHAPES])
        regressors.append(design.at(*where))
        known += [seen.before.at(*where)] if seen.before else []
    imager = Imager.of(units[0].optics, first.fine, first.centre, _COLOURS).shallower(_SHAPES)
    problem = Retrieval(imager, np.vstack(profiles), np.vstack(regressors), sizes[0])
    start = np.zeros(problem.sizes.shape)
    start[0] = rng.normal(0, problem.sizes[0] / 2)  # a flat wavefront has no slope by focus
    try:
        start = problem.nearest(np.vstack(known)) if len(known) == len(units) else start
        table, misfit = problem.solved(start)
    except np.linalg.LinAlgError:
        return []
    explained = misfit < _UNEXPLAINED * rms(problem.profiles - problem.profiles.mean(axis=0))
    return [design.times(table) for design in designs if explained]


def _design(seen: Seen, units: Sequence[Seen], grid: tuple[int, ...]) -> tuple[States, Array]:
    """One unit's regressors, and their expected sizes [regressor, entry]."""
    names, knots = sorted({each.unit for each in units}), seen.layout.regressors.knots
    polynomials = field_polynomials(seen.unit, grid, len(_STEADY) - 1, len(names))
    field = [np.ones(1), *(values for _, values in polynomials)]
    this_unit = np.eye(len(names))[names.index(seen.unit)]
    courses = max(len(each.setting.courses) for each in units)
    parts = [  # an order across scan, regressors, and their expected state
        *((0, *each) for each in zip(field, _STEADY, strict=False)),
        *((1, *each) for each in zip(field, _ACROSS, strict=False)),
        (2, np.ones(1), _BENT),
        (0, this_unit, _SEAT),
        (1, this_unit, _TILTED),
        (0, np.zeros(courses), _COURSE),
    ]
    across = np.hstack([np.outer(np.eye(ACROSS.order + 1)[n], values) for n, values, _ in parts])
    in_time, first_course = np.zeros((len(knots), across.shape[1])), across.shape[1] - courses
    if (common := seen.setting.common) and len(seen.setting.courses):
        in_time[:, first_course:] = (seen.setting.courses @ common.hats(knots)).T
    seat = across * (np.arange(across.shape[1]) >= first_course - 2 * len(this_unit))
    sizes = np.vstack([np.tile(sizes, (len(values), 1)) for _, values, sizes in parts])
    return States(across, seat, in_time, knots), sizes


def _places_and_times(seen: Seen, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Spread evenly over its windows."""
    shares = (np.arange(count) + rng.random()) / count
    across = rng.permutation(2 * shares - 1)
    if (timing := seen.setting.timing) is None:
        return across, np.zeros(count, int)
    before = timing.weights.cumsum()
    return across, timing.knots[np.searchsorted(before, shares * before[-1])]
