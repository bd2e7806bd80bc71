"""The kernel that gives each window's scores, and the root of its information, for some shapes.

Its flux, its position (as far as a reference leaves it free) and its background (if it is not
given) are eliminated: docs/method.md has the formulae. Its residuals are those at its own place, so
the solution has no bias and no blur. The shapes are taken as if the star were at the nearest node,
at most 0.1 pixel away, which costs about 1% in precision. Windows at a node are taken 16 at a time.
"""

from typing import Any

import numpy as np

from gaiacal.arrays import Array, read_only
from gaiacal.jit import kernel, step
from gaiacal.kernels import fisher
from gaiacal.kernels.line.lanes import AMOUNTS, aligned_floats
from gaiacal.kernels.line.packing import FIRST_AMOUNT_SLOT, POWERS, PackedProfiles
from gaiacal.kernels.products import Scores
from gaiacal.kernels.simd import LANES, fill_chebyshev, load, spread, square_root, store, where
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.profiles.regressors import AMOUNT_COUNT
from gaiacal.profiles.variables import ORDERS
from gaiacal.windows.batch import MAX_SAMPLES

_PRIORS = 2  # rows of a root beside the samples': the reference's, and the background's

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
    _AMOUNTS,  # a vector for each of the `AMOUNT_COUNT`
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
    _ROOT_WEIGHT,
    _OUT,
    _END,
) = range(_RUN, 13 * _RUN, _RUN)


@step
def _fill_lanes(samples: Array, rows: Array, fields: Array, conditions: Array, work: Array) -> int:
    """Spare lanes repeat the last window. Returns the length of the longest."""
    length = 0
    for lane in range(LANES):
        row = np.uint64(rows[min(lane, len(rows) - 1)])
        for field in range(_FIELDS):
            work[np.uint64(field * LANES + lane)] = fields[row, field]
        for amount in range(AMOUNT_COUNT):
            work[np.uint64(_AMOUNTS + amount * LANES + lane)] = conditions[row, AMOUNTS + amount]
        for k in range(len(samples)):
            work[np.uint64(_SAMPLES + k * LANES + lane)] = sample = samples[k, row]
            length = length if np.isnan(sample) else max(length, k + 1)
    return length


@step
def _evaluate(header: Any, coefficients: Array, node: int, used: Any, work: Array) -> None:
    """Each star's profile and slope at the node, and its residual and curvature where it is."""
    for shape in range(header.shapes):
        across, colour = divmod(header.feature[shape], ORDERS)
        if header.feature[shape] < FIRST_AMOUNT_SLOT:
            feature = load(work, _IN_COLOUR + colour * LANES)
            feature *= load(work, _IN_ACROSS + across * LANES)
        else:
            feature = load(work, _AMOUNTS + (1 + header.feature[shape] - FIRST_AMOUNT_SLOT) * LANES)
        store(work, _FEATURES + shape * LANES, feature)
    t = load(work, _FIRST_X) - node / NODES_PER_PIXEL
    pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
    stride = header.pixels * POWERS
    first = header.start + phase * header.shapes * stride
    for k in range(*used):
        value, at = spread(0.0), k * LANES
        for power in range(POWERS - 1, -1, -1):
            term, place = spread(0.0), first + (pixel + k) * POWERS + power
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
    """Turn the residuals r into Q r. Returns the factored normal matrix of the nuisances."""
    flux, read_variance = load(work, _FLUX), load(work, _READ_VARIANCE)
    # The reference and the other windows' background are two more samples.
    of_reference, of_level = load(work, _PRECISION) / flux, load(work, _LEVEL_PRECISION)
    normal = fisher.no_overlaps(), (of_reference / flux, spread(0.0), of_level)
    pulls = spread(0.0), of_reference * load(work, _PULL), of_level * load(work, _LEVEL_PULL)
    places = range(used[0] * LANES, used[1] * LANES, LANES)
    for at in places:
        p, s = load(work, _PROFILE + at), load(work, _SLOPE + at)
        variance = fisher.sample_variance(flux * p + load(work, _LEVEL), read_variance)
        w = where(load(work, _SAMPLES + at) < saturation, load(work, _SCALE) / variance, 0.0)
        store(work, _WEIGHT + at, w)
        normal = fisher.with_sample(normal, w, p, s)
    factors = fisher.factor_normal(normal, load(work, _FREE))

    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = factors[5] / flux
    for at in places:
        w, p, s = load(work, _WEIGHT + at), load(work, _PROFILE + at), load(work, _SLOPE + at)
        residual = where(w > 0.0, load(work, _RESIDUAL + at) + blur * load(work, _CURVE + at), 0.0)
        store(work, _RESIDUAL + at, residual)
        pulls = fisher.with_overlap(pulls, w * residual, p, s)
    absorbed = fisher.solve_normal(factors, pulls)
    for at in places:
        left = _left(load(work, _RESIDUAL + at), absorbed, at, work)
        store(work, _RESIDUAL + at, load(work, _SHARE) * flux * load(work, _WEIGHT + at) * left)
    return factors


@step
def _left(value: Any, absorbed: Any, at: int, work: Array) -> Any:
    """Of one sample, once the star's own unknowns have taken these amounts."""
    design = load(work, _PROFILE + at), load(work, _SLOPE + at), 1.0
    return fisher.less_dot(value, absorbed, design)


@step
def _shape(shapes: Array, shape: int, node: int, sample: int, work: Array) -> Any:
    """Shape 0 is a shift of the image, and so is minus the window's own slope."""
    if shape:
        return spread(shapes[np.uint64(node + NODES_PER_PIXEL * sample), np.uint64(shape)])
    return 0.0 - load(work, _SLOPE + sample * LANES)


@step
def _fill_scores(used: Any, work: Array, scores: Array) -> None:
    """That of a shift, and then Q r for each sample."""
    of_shift = spread(0.0)
    for k in range(*used):
        of_shift -= load(work, _SLOPE + k * LANES) * load(work, _RESIDUAL + k * LANES)
        _put(load(work, _RESIDUAL + k * LANES), scores, 1 + k, work)
    _put(of_shift, scores, 0, work)


@step
def _fill_roots(
    shapes: Array, node: int, used: Any, factors: Any, work: Array, roots: Array
) -> None:
    """What is left of each shape once the nuisances are fitted, over each row's noise."""
    flux = load(work, _FLUX)
    scale = flux * square_root(load(work, _SHARE))
    for at in range(used[0] * LANES, used[1] * LANES, LANES):
        store(work, _ROOT_WEIGHT + at, scale * square_root(load(work, _WEIGHT + at)))
    of_reference = scale * square_root(load(work, _PRECISION)) / flux
    of_level = scale * square_root(load(work, _LEVEL_PRECISION))
    for shape in range(shapes.shape[1]):
        overlaps = fisher.no_overlaps()
        for k in range(*used):
            p, s = load(work, _PROFILE + k * LANES), load(work, _SLOPE + k * LANES)
            weighted = _shape(shapes, shape, node, k, work) * load(work, _WEIGHT + k * LANES)
            overlaps = fisher.with_overlap(overlaps, weighted, p, s)
        absorbed = fisher.solve_normal(factors, overlaps)
        _put(absorbed[1] * of_reference, roots[:, 0], shape, work)
        _put(absorbed[2] * of_level, roots[:, 1], shape, work)
        for k in range(*used):
            left = _left(_shape(shapes, shape, node, k, work), absorbed, k * LANES, work)
            _put(left * load(work, _ROOT_WEIGHT + k * LANES), roots[:, _PRIORS + k], shape, work)


@step
def _put(vector: Any, out: Array, shape: int, work: Array) -> None:
    """Into `out` [window, shape]."""
    store(work, _OUT, vector)
    for lane in range(len(out)):
        out[np.uint64(lane), np.uint64(shape)] = work[np.uint64(_OUT + lane)]


@kernel
def _score_windows(windows: Any, rows: Array, packed: Any, shapes: Array, results: Any) -> None:
    (samples, stars, conditions, nodes), (scores, roots) = windows, results
    header, coefficients = packed[0][0], packed[1]
    work, first = aligned_floats(_END), 0
    while first < len(rows):
        node, end = nodes[first], first + 1
        while end < min(first + LANES, len(rows)) and nodes[end] == node:
            end += 1
        length = _fill_lanes(samples, rows[first:end], stars, conditions, work)
        fill_chebyshev(load(work, _COLOUR), work, _IN_COLOUR, ORDERS)
        fill_chebyshev(load(work, _ACROSS), work, _IN_ACROSS, ORDERS)
        used = (
            max(0, -((node - header.first_node) // NODES_PER_PIXEL)),
            min(length, (header.last_node - node) // NODES_PER_PIXEL + 1),
        )
        _evaluate(header, coefficients, node, used, work)
        factors = _weigh(header.saturation, used, work)
        _fill_scores(used, work, scores[first:end])
        if len(roots):
            _fill_roots(shapes, node - header.first_node, used, factors, work, roots[first:end])
        first = end


def score_windows(
    windows: tuple[Array, Array, Array],
    rows: Array,
    packed: PackedProfiles,
    shapes: Array,
    with_roots: bool,
) -> tuple[Scores, Array]:
    """Their scores, and roots [window, row, shape] whose squares are the information.

    Args:
        windows: Their samples, their `STAR`s and their `Fit.conditions`.
        rows: Those that are wanted, best sorted by the node of `first_x`.
        packed: The one profile that they were fitted with.
        shapes: [node of that profile, shape], in single precision.
        with_roots: False leaves those empty.
    """
    samples, stars, conditions = windows
    nodes = np.rint(stars["first_x"][rows] * NODES_PER_PIXEL).astype(np.int64)
    scores = np.zeros((len(rows), (len(samples) // LANES + 1) * LANES))
    roots = np.zeros((len(rows) * with_roots, len(samples) + _PRIORS, shapes.shape[1]), np.float32)
    given = read_only(samples), stars.view(float).reshape(len(stars), -1), conditions, nodes
    _score_windows(given, rows, packed.arrays[:2], shapes, (scores, roots))
    distinct, basis = np.unique(nodes - packed.headers["first_node"][0], return_inverse=True)
    places = distinct[:, None] + NODES_PER_PIXEL * np.arange(-1, scores.shape[1] - 1)
    bases = shapes.take(places, axis=0, mode="clip")  # beyond the profile, the scores are zero
    bases[:, 0] = np.eye(1, shapes.shape[1])
    return Scores(scores, basis, bases), roots
