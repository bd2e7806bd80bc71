"""A first two-dimensional profile, and which products of its shapes are unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy.special import ndtr

from gaiacal.arrays import Array
from gaiacal.inference.sums import Unknowns
from gaiacal.model.shapes import SAFE_LIMIT, Band, Extent, prior_shapes
from gaiacal.profiles.family import NODES_PER_PIXEL, Support
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.stamp import IN_A_GATE, StampComponent, StampProfile

_CHANGE, _SHIFT = 0.3, 0.1  # the sizes of an axis' changes beside its mean; of its slope, in pixels
# The factor on those sizes along scan, where a one-dimensional profile has most of the shape
# already.
_BESIDE_A_LINE = 0.15
# The first profile's two Gaussians: each one's share of the flux, and its σ over the FWHM.
_CORE, _HALO = (0.8, 0.39), (0.2, 0.9)
# How many steps the band is widened beyond what the width suggests, and may go beyond one cycle a
# pixel. The evidence does not choose the band here, and in an image wings make the width seem
# larger.
_WIDER_ON_A_LINE, _WIDER = 1, 3
_SKY = 0.005  # the sky that `compressed` assumes, as a share of the peak


class StampLayout(NamedTuple):
    """The unknowns of a profile, for its polynomials and then its gates."""

    components: Sequence[StampComponent]
    products: Array  # [2, product]: its shape along, and across; the largest first
    sizes: Array  # each product's, as a shift in pixels that would change a window as much
    unknowns: Unknowns

    def shallower(self, share: float) -> "StampLayout":
        """The layout with only this share of each regressor's products."""
        shape_counts = np.ceil(share * self.unknowns.present.sum(axis=1)).astype(int)
        count = shape_counts.max()
        unknowns = Unknowns(np.arange(count) < shape_counts[:, None])
        return StampLayout(self.components, self.products[:, :count], self.sizes[:count], unknowns)

    def unknowns_of(self, coefficients: Array) -> Array:
        return np.asarray(coefficients[:, *self.products][self.unknowns.present])

    def coefficients(self, values: Array, shape: tuple[int, ...]) -> Array:
        """The table of coefficients [regressor, along, across] for these values of the unknowns."""
        table = np.zeros(shape)
        table[:, *self.products] = self.unknowns.spread(values)
        table[0, 0, 0] = 1
        return table


def _axis_shapes(fwhm: float, reach: float, wider: int) -> Array:
    """[shape, x]: a plain profile of unit flux, its slope, and band-limited changes."""
    nodes, extent = round(reach * NODES_PER_PIXEL), Extent.near(0.0, fwhm, referenced=False)
    support, band = Support(-nodes, nodes), Band.expected(fwhm).widened(wider)
    shapes, x = prior_shapes(support, extent, Band(min(band.limit, SAFE_LIMIT + wider))), support.x
    optical = max(fwhm**2 - 0.46, 0.5) ** 0.5  # without the pixel's width
    plain = sum(
        share * (ndtr((x + 0.5) / (sigma * optical)) - ndtr((x - 0.5) / (sigma * optical)))
        for share, sigma in (_CORE, _HALO)
    )
    return np.vstack([plain, -_SHIFT * np.gradient(plain, x), _CHANGE * shapes[1:]])


def first_profile(
    fwhm: tuple[float, float],
    reach: tuple[float, float],
    components: Sequence[StampComponent],
    ranges: Array,
    gates: Sequence[float] = (),
    on_a_line: bool = False,
) -> tuple[StampProfile, StampLayout]:
    """A plain two-dimensional profile to start from, and the layout of its unknowns.

    `fwhm` and `reach` are along and across scan, in pixels. A profile that is `on_a_line` builds on
    a one-dimensional profile, and may move along scan.
    """
    along, across = map(_axis_shapes, fwhm, reach, [_WIDER_ON_A_LINE if on_a_line else _WIDER] * 2)
    along[1:] *= _BESIDE_A_LINE if on_a_line else 1
    norms = [np.linalg.norm(each, axis=1) / np.linalg.norm(each[0]) for each in (along, across)]
    sizes = np.outer(*norms) * min(fwhm) / 2
    sizes[0, :2] = 0  # the flux and the origin are conventions
    sizes[1, 0] *= on_a_line
    every = [*components, *[IN_A_GATE] * len(gates)]
    shape_counts = np.array([each.depth for each in every])
    count = min(shape_counts.max(), np.count_nonzero(sizes))
    order = np.argsort(-sizes, axis=None, kind="stable")[:count]
    products = np.array(np.unravel_index(order, sizes.shape))
    unknowns = Unknowns(np.arange(count) < shape_counts[:, None])
    layout = StampLayout(every, products, sizes.ravel()[order], unknowns)
    shape = (len(every), *products.max(axis=1) + 1)
    along, across = along[: shape[1]].T, across[: shape[2]].T
    orders = np.array([each.orders for each in components])
    table = layout.coefficients(np.zeros(len(unknowns)), shape)
    return StampProfile(along, across, orders, ranges, table, np.zeros((1, 1)), gates), layout


def compressed(profile: StampProfile, flux: float, lost_chi2: float = 1.5) -> StampProfile:
    """The profile with fewer shapes on each axis, which makes it faster.

    The new shapes are the leading singular vectors of the coefficients. What is dropped is
    orthogonal to the slope along scan or to the mean across it, so it hardly moves a star. It adds
    less than `lost_chi2` to the chi-square of a star of this `flux`, in electrons.
    """
    along, across, table = profile.along, profile.across, profile.coefficients
    rows, columns = (_under_noise(shapes) for shapes in (along, across))
    lost = lost_chi2 / 2 / flux
    new, onto = _leading(columns, (rows @ table).transpose(2, 0, 1), lost)
    across, columns, table = across @ new, columns @ new, table @ onto.T
    # In a bank each window has its own first shape along scan, so nothing may move into that.
    new, onto = _leading(rows[:, 1:], (table[:, 1:] @ columns.T).transpose(1, 0, 2), lost)
    along = np.hstack([along[:, :1], along[:, 1:] @ new])
    table = np.hstack([table[:, :1], onto @ table[:, 1:]])
    return attrs.evolve(profile, along=along, across=across, coefficients=table)


def _under_noise(shapes: Array) -> Array:
    """A small matrix [·, shape] whose columns have the same inner products as the shapes.

    The products are weighted by the photon noise of the first shape.
    """
    variance = np.abs(shapes[:, :1]) + _SKY * shapes[:, 0].max()
    return np.asarray(np.linalg.qr(shapes / np.sqrt(STEPS_PER_PIXEL * variance), "r"))


def _leading(shapes: Array, amounts: Array, lost: float) -> tuple[Array, Array]:
    """Keep the first shape, and as few others as hold all but `lost` of `amounts` [shape, ...].

    Returns the new shapes in terms of the old, and the map from old amounts to new.
    """
    first, wholes = shapes[:, :1], shapes @ amounts.reshape(len(amounts), -1)
    axes, sizes, _ = np.linalg.svd(wholes - first @ np.linalg.pinv(first) @ wholes, False)
    kept = np.hstack([first, axes[:, np.cumsum(sizes[::-1] ** 2)[::-1] > lost]])
    new = np.linalg.lstsq(shapes, kept)[0]
    new[:, 0] = np.eye(1, len(new))
    return new, np.linalg.pinv(kept) @ shapes
