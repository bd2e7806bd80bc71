"""The normal equations of one unit's signal family. They add, so they merge exactly."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, aligned_zeros, read_only
from gaiacal.kernels.line.equations import FEATURE_WIDTH, MOMENT_WIDTH, add_windows
from gaiacal.kernels.line.packing import MARGIN_STEPS, NODES_PER_PIXEL, PackedProfiles
from gaiacal.kernels.line.term_sums import SCORE_WIDTH
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES, MOMENTS, PRODUCTS
from gaiacal.profiles.terms import MODES


@attrs.frozen
class Support:
    """The nodes, 0.2 pixel apart, at which samples are used."""

    first: int
    last: int

    @classmethod
    def of(cls, family: SignalFamily) -> Self:
        last_step = family.first_step + family.shapes.shape[1] - 1
        return cls((family.first_step + MARGIN_STEPS) // 2, (last_step - MARGIN_STEPS) // 2)

    def __or__(self, other: "Support") -> Self:
        return type(self)(min(self.first, other.first), max(self.last, other.last))

    @property
    def nodes(self) -> int:
        return self.last - self.first + 1

    @property
    def pixels(self) -> int:
        return -(-self.nodes // NODES_PER_PIXEL)

    @property
    def first_step(self) -> int:
        return 2 * self.first - MARGIN_STEPS

    @property
    def x(self) -> Array:
        """The standard grid, with its margins."""
        return np.arange(self.first_step, 2 * self.last + MARGIN_STEPS + 1) / 10

    @property
    def at_nodes(self) -> slice:
        """Picks the nodes out of `x`."""
        return slice(MARGIN_STEPS, -MARGIN_STEPS, 2)


@attrs.frozen(eq=False)
class Equations:
    """log likelihood = vector · θ − θ · matrix · θ / 2, for shapes θ [node, feature].

    They assume no band limit and no order in colour, so each solve may choose its own. While
    windows are being added, θ is the change from the family that they were fitted with.
    """

    support: Support
    matrix: Array  # [node, pixels back to the other node, moment of the features]
    vector: Array  # [node, feature]

    @classmethod
    def empty(cls, support: Support) -> Self:
        matrix = aligned_zeros((support.nodes, support.pixels, MOMENT_WIDTH))
        return cls(support, matrix, aligned_zeros((support.nodes, FEATURE_WIDTH)))

    def add(
        self,
        samples: Array,
        stars: Array,
        conditions: Array,
        rows: Array,
        packed: PackedProfiles,
        shapes: Array | None,
    ) -> Array:
        """Add windows that were fitted with `packed`, which has this same support.

        Returns their scores for the effects' `shapes`, if there are any.
        """
        modes = np.zeros((0 if shapes is None else self.support.nodes, MODES))
        if shapes is not None:
            modes[:, 1:] = shapes[:, self.support.at_nodes].T
        scores = np.empty((len(rows) if len(modes) else 0, SCORE_WIDTH))
        add_windows(
            read_only(samples),
            rows,
            stars.view(float).reshape(len(stars), -1),
            (packed.headers, packed.coefficients),
            (FEATURES, MOMENTS),
            (self.matrix, self.vector),
            (conditions, modes, scores),
        )
        return scores

    def __add__(self, other: "Equations") -> "Equations":
        total = Equations.empty(self.support | other.support)
        for part in (self, other):
            offset, (nodes, pixels, _) = part.support.first - total.support.first, part.matrix.shape
            total.matrix[offset : offset + nodes, :pixels] += part.matrix
            total.vector[offset : offset + nodes] += part.vector
        return total

    def anchored(self, shapes: Array) -> Self:
        """From equations for a change in `shapes` [feature, x], to ones for the whole shapes."""
        vector = self.vector.copy()
        vector[:, : len(FEATURES)] += self.times(shapes)
        return attrs.evolve(self, vector=vector)

    def times(self, shapes: Array) -> Array:
        """The matrix times shapes [feature, x]: [node, feature]."""
        used = np.flatnonzero(shapes.any(axis=1))
        products = PRODUCTS[:, used].transpose(2, 1, 0).reshape(-1, len(FEATURES))
        applied = self.apply(self.by_phase(), shapes[used].T)
        return applied.reshape(len(applied), -1) @ products

    def by_phase(self) -> Array:
        """The whole symmetric matrix: [phase, pixel × moment, pixel]."""
        pixels = self.support.pixels
        padded = np.zeros((pixels * NODES_PER_PIXEL, pixels, len(MOMENTS)))
        padded[: self.support.nodes] = self.matrix[..., : len(MOMENTS)]
        i, j = np.indices((pixels, pixels))
        full = padded.reshape(pixels, NODES_PER_PIXEL, pixels, -1)[np.maximum(i, j), :, abs(i - j)]
        return full.transpose(2, 0, 3, 1).reshape(NODES_PER_PIXEL, -1, pixels)

    def apply(self, by_phase: Array, functions: Array) -> Array:
        """Each moment's matrix times functions [x, n]: [node, moment, n]."""
        nodes, pixels, count = self.support.nodes, self.support.pixels, functions.shape[1]
        padded = np.zeros((pixels * NODES_PER_PIXEL, count))
        padded[:nodes] = functions[self.support.at_nodes]
        product = by_phase @ padded.reshape(pixels, NODES_PER_PIXEL, count).transpose(1, 0, 2)
        product = product.reshape(NODES_PER_PIXEL, pixels, len(MOMENTS), count).swapaxes(0, 1)
        return product.reshape(pixels * NODES_PER_PIXEL, len(MOMENTS), count)[:nodes]

    def distance(self, first: SignalFamily, second: SignalFamily) -> float:
        """The chi-square by which these data tell two families on this support apart."""
        return self.chi2_of(first.all_shapes - second.all_shapes)

    def chi2_of(self, change: Array) -> float:
        """Of a change [feature, x] in the shapes."""
        return float(np.vdot(change[:, self.support.at_nodes].T, self.times(change)))

    def to_arrays(self) -> dict[str, Array]:
        return {
            "support": np.array(attrs.astuple(self.support)),
            "matrix": self.matrix[self.in_range(), : len(MOMENTS)],
            "vector": self.vector[:, : len(FEATURES)],
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        equations = cls.empty(Support(*arrays["support"].tolist()))
        equations.matrix[equations.in_range(), : len(MOMENTS)] = arrays["matrix"]
        equations.vector[:, : len(FEATURES)] = arrays["vector"]
        return equations

    def in_range(self) -> Array:
        """The places [node, pixels back] whose other node is within the support."""
        node, back = np.indices(self.matrix.shape[:2])
        return np.asarray(NODES_PER_PIXEL * back <= node)
