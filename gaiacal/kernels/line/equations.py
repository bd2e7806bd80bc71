"""The kernel that adds windows to the normal equations of a profile.

Each window's flux, its position (as far as a reference leaves it free) and its background (if it
is not given) are eliminated from the equations. Its residuals are exact, so the solution has no
bias and no blur. They are then entered as if the star were at the nearest node, at most 0.1 pixel
away. That costs about 1% in precision, and it makes the equations small enough to keep.

Windows at one node are taken 16 at a time, in double precision: in single, rounding would make
the matrix negative in the directions that the data cannot see.
"""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.line.lanes import AMOUNTS, aligned_doubles
from gaiacal.kernels.line.packed_effects import FIRST_MODE_SLOT
from gaiacal.kernels.line.packing import NODES_PER_PIXEL, POWERS
from gaiacal.kernels.line.quintics import factor_normal, solve_normal
from gaiacal.kernels.line.term_sums import APPLIED_AT, PAIR_OF, PAIRS_AT, SCORE_WIDTH
from gaiacal.kernels.shared.polynomials import fill_chebyshev
from gaiacal.kernels.shared.simd import LANES, load, maximum, row_adder, spread_wide, store, where
from gaiacal.profiles.features import FEATURES, MOMENTS
from gaiacal.profiles.terms import MODES
from gaiacal.profiles.variables import ORDERS
from gaiacal.windows.batch import MAX_SAMPLES

# Room for the features and for their products, in whole vectors of eight.
FEATURE_WIDTH, MOMENT_WIDTH = (8 * math.ceil(len(each) / 8) for each in (FEATURES, MOMENTS))
_COLOUR_ORDERS, _ACROSS_ORDERS = (MOMENTS.max(axis=0) + 1).tolist()
_add_features, _add_moments = row_adder(FEATURE_WIDTH), row_adder(MOMENT_WIDTH)

STAR = np.dtype(
    [
        ("first_x", float),  # the first sample's offset from the star's best position
        ("colour", float),
        ("across", float),
        ("flux", float),
        ("level", float),  # the background
        ("free", float),  # 1 if that was fitted
        ("read_variance", float),
        ("precision", float),  # of the reference position; 0 with none
        ("pull", float),  # the first sample's offset from the reference, minus `first_x`
        ("scale", float),  # of the samples' weights
        ("share", float),  # of its own weight that the window is given
        ("level_precision", float),  # of the background, from other windows; 0 if it is given
        ("level_pull", float),  # their background minus `level`
        ("information", float),  # its weight as 1 / position_error²
        ("time", np.int64),
    ]
)

# The working space holds vectors: one for each of the first fields of `STAR`, then runs of them.
_FIELDS, _RUN = 13, MAX_SAMPLES * LANES
(
    _FIRST_X,
    _COLOUR,
    _ACROSS,
    _FLUX,
    _LEVEL,
    _FREE,
    _READ_VARIANCE,
    _PRECISION,
    _PULL,
    _SCALE,
    _SHARE,
    _LEVEL_PRECISION,
    _LEVEL_PULL,
    _AMOUNTS,  # a vector for each of the `MODES`
) = range(0, (_FIELDS + 1) * LANES, LANES)
(
    _IN_COLOUR,
    _IN_ACROSS,
    _FEATURES,
    _SAMPLES,
    _PROFILE,
    _SLOPE,
    _CURVE,
    _WEIGHT,
    _RESIDUAL,
    _ENTRIES,
    _OVERLAPS,
) = range(_RUN, 12 * _RUN, _RUN)
_SCORES = _OVERLAPS + 3 * MODES * LANES
_END = _SCORES + SCORE_WIDTH * LANES


@step
def _fill_lanes(samples: Array, rows: Array, fields: Array, conditions: Array, work: Array) -> int:
    """Spare lanes repeat the last window. Returns the length of the longest."""
    length = 0
    for lane in range(LANES):
        row = np.uint64(rows[min(lane, len(rows) - 1)])
        for field in range(_FIELDS):
            work[np.uint64(field * LANES + lane)] = fields[row, field]
        for mode in range(MODES):
            work[np.uint64(_AMOUNTS + mode * LANES + lane)] = conditions[row, AMOUNTS + mode]
        for k in range(len(samples)):
            work[np.uint64(_SAMPLES + k * LANES + lane)] = sample = samples[k, row]
            length = length if np.isnan(sample) else max(length, k + 1)
    return length


@step
def _fill_products(orders: Array, work: Array, out: Array) -> None:
    """`out` is [lane, product of a polynomial in colour and one across scan]."""
    for n in range(len(orders)):
        in_colour = load(work, _IN_COLOUR + orders[n, 0] * LANES)
        store(work, _ENTRIES, in_colour * load(work, _IN_ACROSS + orders[n, 1] * LANES))
        for lane in range(LANES):
            out[lane, n] = work[_ENTRIES + lane]


@step
def _evaluate(header: Any, coefficients: Array, node: int, used: Any, work: Array) -> None:
    """Each star's profile and slope at the node, and its residual and curvature where it is."""
    for shape in range(header.shapes):
        across, colour = divmod(header.feature[shape], ORDERS)
        if header.feature[shape] < FIRST_MODE_SLOT:
            feature = load(work, _IN_COLOUR + colour * LANES)
            feature *= load(work, _IN_ACROSS + across * LANES)
        else:
            feature = load(work, _AMOUNTS + (1 + header.feature[shape] - FIRST_MODE_SLOT) * LANES)
        store(work, _FEATURES + shape * LANES, feature)
    t = load(work, _FIRST_X) - node / NODES_PER_PIXEL
    pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
    stride = header.pixels * POWERS
    first = header.start + phase * header.shapes * stride
    for k in range(*used):
        value, at = spread_wide(0.0), k * LANES
        for power in range(POWERS - 1, -1, -1):
            term, place = spread_wide(0.0), first + (pixel + k) * POWERS + power
            for shape in range(header.shapes):
                coefficient = coefficients[np.uint64(place + shape * stride)]
                term += coefficient * load(work, _FEATURES + shape * LANES)
            value = value * t + term
            if power == 3:
                store(work, _CURVE + at, 3 * t * term)
            elif power == 2:
                store(work, _CURVE + at, load(work, _CURVE + at) + term)
            elif power < 2:
                store(work, (_SLOPE if power else _PROFILE) + at, term)
        star = load(work, _SAMPLES + at) - load(work, _LEVEL)
        store(work, _RESIDUAL + at, star - load(work, _FLUX) * value)


@step
def _weigh(saturation: float, used: Any, work: Array) -> tuple[Any, Any]:
    """Returns the factored normal matrix of the nuisances, and what the residuals add to them."""
    flux, read_variance = load(work, _FLUX), load(work, _READ_VARIANCE)
    rest, floor = load(work, _LEVEL) + read_variance, maximum(read_variance, 1.0)
    pp = ps = p1 = s1 = rp = spread_wide(0.0)
    ones = load(work, _LEVEL_PRECISION)
    r1 = ones * load(work, _LEVEL_PULL)
    ss = load(work, _PRECISION) / (flux * flux)
    for at in range(used[0] * LANES, used[1] * LANES, LANES):
        p, s = load(work, _PROFILE + at), load(work, _SLOPE + at)
        w = load(work, _SCALE) / maximum(flux * p + rest, floor)
        w = where(load(work, _SAMPLES + at) < saturation, w, 0.0)
        store(work, _WEIGHT + at, w)
        pp, ps, ss = pp + w * p * p, ps + w * p * s, ss + w * s * s
        p1, s1, ones = p1 + w * p, s1 + w * s, ones + w
    factors = factor_normal(pp, ps, ss, p1, s1, ones, load(work, _FREE))

    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = factors[5] / flux
    rs = load(work, _PRECISION) / flux * load(work, _PULL)
    for at in range(used[0] * LANES, used[1] * LANES, LANES):
        w = load(work, _WEIGHT + at)
        residual = where(w > 0.0, load(work, _RESIDUAL + at) + blur * load(work, _CURVE + at), 0.0)
        store(work, _RESIDUAL + at, residual)
        wr = w * residual
        rp, rs, r1 = rp + wr * load(work, _PROFILE + at), rs + wr * load(work, _SLOPE + at), r1 + wr
    return factors, solve_normal(factors, rp, rs, r1)


@step
def _add(fit: Any, used: Any, count: int, node: int, work: Array, terms: Any, sums: Any) -> None:
    """`node` is sample 0's row in the sums, and `count` the number of lanes in use."""
    (features, moments), (matrix, gradient) = terms, sums
    factors, (more_flux, moment, more_level) = fit
    flux = load(work, _FLUX)
    for i in range(*used):
        row, at = node + NODES_PER_PIXEL * i, i * LANES
        p, s = load(work, _PROFILE + at), load(work, _SLOPE + at)
        weight = load(work, _SHARE) * flux * load(work, _WEIGHT + at)
        left = load(work, _RESIDUAL + at) - more_flux * p - moment * s - more_level
        store(work, _ENTRIES, weight * left)
        store(work, _RESIDUAL + at, weight * left)  # for `_score`
        _add_features(gradient, row * FEATURE_WIDTH, work, _ENTRIES, count, features)

        weight *= flux
        a, b, c = solve_normal(factors, weight * p, weight * s, weight)
        for back in range(i - used[0] + 1):
            other = at - back * LANES
            shared = a * load(work, _PROFILE + other) + b * load(work, _SLOPE + other) + c
            own = weight if back == 0 else spread_wide(0.0)
            store(work, _ENTRIES + back * LANES, own - shared * load(work, _WEIGHT + other))
        for back in range(i - used[0] + 1):
            place = (row * matrix.shape[1] + back) * MOMENT_WIDTH
            _add_moments(matrix, place, work, _ENTRIES + back * LANES, count, moments)


@step
def _score(factors: Any, used: Any, node: int, modes: Array, work: Array) -> None:
    """Each window's row of scores (see `SCORE_WIDTH`), for shapes `modes` [node, mode].

    Mode 0 is a shift of the image, and so is minus the window's own slope.
    """
    zero = spread_wide(0.0)
    for k in range(MODES):
        score = with_profile = with_slope = with_one = zero
        for i in range(*used):
            at, s = i * LANES, load(work, _SLOPE + i * LANES)
            mode = spread_wide(modes[node + NODES_PER_PIXEL * i, k]) if k else zero - s
            weighted = mode * load(work, _WEIGHT + at)
            store(work, _ENTRIES + at, weighted)
            score += mode * load(work, _RESIDUAL + at)
            with_profile += weighted * load(work, _PROFILE + at)
            with_slope, with_one = with_slope + weighted * s, with_one + weighted
        store(work, _SCORES + k * LANES, score)
        store(work, _SCORES + (APPLIED_AT + k) * LANES, zero)
        store(work, _OVERLAPS + 3 * k * LANES, with_profile)
        store(work, _OVERLAPS + (3 * k + 1) * LANES, with_slope)
        store(work, _OVERLAPS + (3 * k + 2) * LANES, with_one)
        store(work, _SCORES + (PAIRS_AT + PAIR_OF[k, 0]) * LANES, zero - with_slope)
        for other in range(1, k + 1):
            total = zero
            for i in range(*used):
                theirs = modes[np.uint64(node + NODES_PER_PIXEL * i), np.uint64(other)]
                total += theirs * load(work, _ENTRIES + i * LANES)
            store(work, _SCORES + (PAIRS_AT + PAIR_OF[k, other]) * LANES, total)
    scale = load(work, _SHARE) * load(work, _FLUX) * load(work, _FLUX)
    for k in range(MODES):
        a, b, c = solve_normal(factors, *_overlaps(work, k))
        for other in range(k + 1):
            p, s, one = _overlaps(work, other)
            place = _SCORES + (PAIRS_AT + PAIR_OF[k, other]) * LANES
            entry = scale * (load(work, place) - a * p - b * s - c * one)
            store(work, place, entry)
            applied = _SCORES + APPLIED_AT * LANES
            _increase(work, applied + k * LANES, entry * load(work, _AMOUNTS + other * LANES))
            if other != k:
                _increase(work, applied + other * LANES, entry * load(work, _AMOUNTS + k * LANES))


@step
def _increase(work: Array, place: int, amount: Any) -> None:
    store(work, place, load(work, place) + amount)


@step
def _overlaps(work: Array, mode: int) -> tuple[Any, Any, Any]:
    """With the profile, its slope and a constant."""
    own = _OVERLAPS + 3 * mode * LANES
    return load(work, own), load(work, own + LANES), load(work, own + 2 * LANES)


@kernel
def add_windows(
    samples: Array, rows: Array, stars: Array, packed: Any, orders: Any, sums: Any, effects: Any
) -> None:
    """Add the windows at `rows` of `samples` and of `stars`, best sorted by `first_x`'s node.

    `stars` is a `STAR` array viewed as numbers [window, field]. `sums` are the matrix [node,
    pixels back to the other node, `MOMENT_WIDTH`] and the gradient [node, `FEATURE_WIDTH`].
    `effects` are the fit's conditions, the shapes [node, mode], and the scores to fill, one row
    for each of `rows`; with no shapes there are no scores.
    """
    conditions, modes, scores = effects
    header, coefficients = packed[0][0], packed[1]
    work = aligned_doubles(_END)
    features = aligned_doubles(LANES * FEATURE_WIDTH).reshape(LANES, -1)
    moments = aligned_doubles(LANES * MOMENT_WIDTH).reshape(LANES, -1)
    nodes, first = np.empty(len(rows), np.int64), 0
    for n in range(len(rows)):
        nodes[n] = np.rint(stars[rows[n], 0] * NODES_PER_PIXEL)
    while first < len(rows):
        node, count = nodes[first], 1
        while count < min(LANES, len(rows) - first) and nodes[first + count] == node:
            count += 1
        length = _fill_lanes(samples, rows[first : first + count], stars, conditions, work)
        fill_chebyshev(load(work, _COLOUR), work, _IN_COLOUR, _COLOUR_ORDERS)
        fill_chebyshev(load(work, _ACROSS), work, _IN_ACROSS, _ACROSS_ORDERS)
        _fill_products(orders[0], work, features)
        _fill_products(orders[1], work, moments)
        used = (
            max(0, -((node - header.first_node) // NODES_PER_PIXEL)),
            min(length, (header.last_node - node) // NODES_PER_PIXEL + 1),
        )
        _evaluate(header, coefficients, node, used, work)
        fit = _weigh(header.saturation, used, work)
        _add(fit, used, count, node - header.first_node, work, (features, moments), sums)
        if len(modes):
            _score(fit[0], used, node - header.first_node, modes, work)
            for lane in range(count):
                for column in range(SCORE_WIDTH):
                    scores[first + lane, column] = work[np.uint64(_SCORES + column * LANES + lane)]
        first += count
