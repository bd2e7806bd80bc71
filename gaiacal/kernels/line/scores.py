"""The kernel that gives each window's scores, and the root of its information, for some shapes.

A window's flux, its position (as far as a reference leaves it free) and its background (if it is
not given) are eliminated: docs/method.md has the formulae. The residuals are taken at the star's
own place, so the solution has no bias and no blur. The shapes are taken as if the star were at the
nearest node, at most 0.1 pixel away, which costs about 1% in precision.
"""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array, read_only
from gaiacal.jit import kernel, step
from gaiacal.kernels import fisher
from gaiacal.kernels.line.lanes import AMOUNTS, aligned_floats
from gaiacal.kernels.line.packing import FIRST_AMOUNT_SLOT, POWERS, PackedProfiles
from gaiacal.kernels.line.quintics import PLANE, combine_shapes
from gaiacal.kernels.products import Scores
from gaiacal.kernels.simd import LANES
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.profiles.regressors import AMOUNT_COUNT
from gaiacal.profiles.variables import ORDERS

_PRIORS = 2  # rows of a root beside the samples': the reference's, and the background's
_PROFILE, _SLOPE, _LEVEL, _CURVE, _WEIGHT, _RESIDUAL = range(6)  # the first three are the design


@step
def _fill_features(star: Any, conditions: Array, features: Array) -> None:
    """Fill the features of one star.

    They are each polynomial across scan times each in colour, and then the amounts of the effects.
    """
    previous, current = star.colour, 1.0
    for order in range(ORDERS):
        for across, factor in enumerate((1.0, star.across, 2 * star.across**2 - 1)):
            features[(across * ORDERS + order) * LANES] = current * factor
        previous, current = current, 2 * star.colour * current - previous
    for shape in range(1, AMOUNT_COUNT):
        features[(FIRST_AMOUNT_SLOT + shape - 1) * LANES] = conditions[AMOUNTS + shape]


@step
def _linearise(
    header: Any, star: Any, node: int, samples: Array, quintics: Array, out: Array
) -> None:
    """Fill `out` [row, column] with the design, the weight and the residual of each sample.

    The first two rows are the priors: the reference, and the background of other windows.
    """
    out[0, _WEIGHT], out[0, _RESIDUAL] = star.precision / star.flux**2, star.pull * star.flux
    out[1, _WEIGHT], out[1, _RESIDUAL] = star.level_precision, star.level_pull
    t = star.first_x - node / NODES_PER_PIXEL
    # A sample that the window's own fit left out has not been screened, and may hold a cosmic ray.
    low, high = min(node, star.fitted_node), max(node, star.fitted_node)
    for k, sample in enumerate(samples):
        q, row = quintics[k * POWERS :], out[_PRIORS + k]
        inside = header.first_node - low <= k * NODES_PER_PIXEL <= header.last_node - high
        variance = max(star.flux * q[0] + star.level + star.read_variance, star.read_variance, 1.0)
        value = q[0] + t * (q[1] + t * (q[2] + t * (q[3] + t * (q[4] + t * q[5]))))
        row[_PROFILE], row[_SLOPE], row[_LEVEL], row[_CURVE] = q[0], q[1], 1, q[2] + 3 * t * q[3]
        row[_WEIGHT] = row[_RESIDUAL] = 0
        if inside and sample < header.saturation:
            row[_WEIGHT] = star.scale / variance
            row[_RESIDUAL] = sample - star.level - star.flux * value


@step
def _fill_scores(star: Any, table: Array, scores: Array) -> Any:
    """Fill `scores` with the score of a shift, and then Q r for each sample.

    Returns the factored normal matrix.
    """
    normal = (0.0, 0.0, 0.0), (table[0, _WEIGHT], 0.0, table[1, _WEIGHT])
    for row in table[_PRIORS:]:
        normal = fisher.with_sample(normal, row[_WEIGHT], row[_PROFILE], row[_SLOPE])
    factors = fisher.factor_normal(normal, star.free)
    pulls = 0.0, table[0, _WEIGHT] * table[0, _RESIDUAL], table[1, _WEIGHT] * table[1, _RESIDUAL]
    for row in table[_PRIORS:]:
        # A fitted position scatters, which leaves this much curvature in the mean residual.
        row[_RESIDUAL] += factors[5] / star.flux * row[_CURVE]
        weighted = row[_WEIGHT] * row[_RESIDUAL]
        pulls = fisher.with_overlap(pulls, weighted, row[_PROFILE], row[_SLOPE])
    absorbed = fisher.solve_normal(factors, pulls)
    for k, row in enumerate(table[_PRIORS:], 1):
        left = fisher.less_dot(row[_RESIDUAL], absorbed, row)
        scores[k] = star.share * star.flux * row[_WEIGHT] * left
        scores[0] -= row[_SLOPE] * scores[k]
    return factors


@step
def _fill_roots(
    star: Any, table: Array, factors: Any, shapes: Any, taken: Array, roots: Array
) -> None:
    """Fill `roots`: what the star's own unknowns leave of each shape, over each row's noise.

    `shapes` are [node, shape] and the first sample's node. Shape 0 is a shift: minus the slope.
    """
    taken[:] = 0
    for k, row in enumerate(table[_PRIORS:]):
        if row[_WEIGHT]:
            seen, source = roots[_PRIORS + k], shapes[0][shapes[1] + k * NODES_PER_PIXEL]
            for shape in range(len(seen)):
                seen[shape] = source[shape]
            seen[0] = -row[_SLOPE]
            for unknown, part in enumerate(fisher.solve_normal(factors, (row[0], row[1], row[2]))):
                for shape in range(len(seen)):
                    taken[unknown, shape] += np.float32(part * row[_WEIGHT]) * seen[shape]
    for k, row in enumerate(table):
        scale = np.float32(star.flux * math.sqrt(star.share * row[_WEIGHT]))
        design = np.float32(row[_PROFILE]), np.float32(row[_SLOPE]), np.float32(row[_LEVEL])
        for shape in range(roots.shape[1]):
            amounts = taken[0, shape], taken[1, shape], taken[2, shape]
            roots[k, shape] = scale * fisher.less_dot(roots[k, shape], amounts, design)


@kernel
def _score_windows(windows: Any, rows: Array, packed: Any, shapes: Array, results: Any) -> None:
    (samples, stars, conditions, nodes), (scores, roots) = windows, results
    header, length = packed[0][0], len(samples)
    features, quintics = aligned_floats(4 * PLANE), aligned_floats(PLANE)
    table, taken = np.zeros((_PRIORS + length, 6)), np.zeros((3, shapes.shape[1]), np.float32)
    table[0, _SLOPE] = table[1, _LEVEL] = 1
    for n, row in enumerate(rows):
        star, node = stars[row], nodes[n]
        _fill_features(star, conditions[row], features)
        combine_shapes(header, header.shapes, packed[1], node, length, features, quintics, LANES)
        _linearise(header, star, node, samples[:, row], quintics, table)
        factors = _fill_scores(star, table, scores[n])
        if len(roots):
            _fill_roots(star, table, factors, (shapes, node - header.first_node), taken, roots[n])


def score_windows(
    windows: tuple[Array, Array, Array],
    rows: Array,
    packed: PackedProfiles,
    shapes: Array,
    with_roots: bool,
) -> tuple[Scores, Array]:
    """The windows' scores, and roots [window, row, shape] whose squares are the information.

    Args:
        windows: The windows' samples, their `WorkingProfile.stars` and their `Fit.conditions`.
        rows: The windows that are wanted, best sorted by the node of `first_x`.
        packed: The one profile that they were fitted with.
        shapes: [node of that profile, shape], in single precision.
        with_roots: If False, the roots are left empty.
    """
    samples, stars, conditions = windows
    nodes = np.rint(stars["first_x"][rows] * NODES_PER_PIXEL).astype(np.int64)
    scores = np.zeros((len(rows), 1 + len(samples)))
    roots = np.zeros((len(rows) * with_roots, len(samples) + _PRIORS, shapes.shape[1]), np.float32)
    given = read_only(samples), stars, conditions, nodes
    _score_windows(given, rows, packed, shapes, (scores, roots))
    distinct, basis = np.unique(nodes - packed.headers["first_node"][0], return_inverse=True)
    places = distinct[:, None] + NODES_PER_PIXEL * np.arange(-1, scores.shape[1] - 1)
    bases = shapes.take(places, axis=0, mode="clip")  # beyond the profile, the scores are zero
    bases[:, 0] = np.eye(1, shapes.shape[1])
    return Scores(scores, basis, bases), roots
