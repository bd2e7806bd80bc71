"""Looking for a companion all over the sky near a source, to first order in its flux."""

from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import log_ndtr, ndtri_exp

from gaiacal.arrays import Array
from gaiacal.dr4.companions.scene import Scene
from gaiacal.windows.batch import MAX_SAMPLES

RADII = np.array([*range(12, 50, 13), 50, 65, 80, *range(100, 701, 25)])  # mas
ANGLES = np.radians(np.arange(0, 360, 4))  # from north through east
THRESHOLD = 4.0  # σ, after the trials: one single star in 30,000 reaches it by chance
_TRIALS = 500  # the grid of `RADII` and `ANGLES` amounts to this many independent places
_AT_A_PLACE = -ndtri_exp(log_ndtr(-THRESHOLD) - np.log(_TRIALS))  # σ, before the trials
_PHASES, _REACH = 5, 12  # offsets along scan in each pixel, and whole pixels to either side
_OFFSETS = (np.arange(-_REACH * _PHASES, (_REACH + 1) * _PHASES) + 0.5) / _PHASES
BLENDED = 100.0  # mas: within this, a bright companion takes the fitted position with it


def _fading(offsets: Array) -> Array:
    """The factor by which a companion's trace fades at small offsets, as the offset squared.

    With this factor divided out, the trace interpolates well.
    """
    return offsets**2 / (1 + offsets**2)


def _companions(scene: Scene) -> Array:
    """The light [window, sample, offset] of a companion at each of the `_OFFSETS`.

    The part that only brightens and moves the primary is left out, since the scene's own unknowns
    take that up. What remains fades at small offsets, in a pair's scene too.
    """
    batch, length = scene.scans.batch, len(scene.scans.batch.samples)
    blank = attrs.evolve(batch, samples=np.zeros((MAX_SAMPLES, len(batch)), np.float32))
    scans = attrs.evolve(scene.scans, batch=blank)
    starts = range(0, length + 2 * _REACH, MAX_SAMPLES)
    lines = [
        np.hstack([scans.star(scene.place + offset - start, scene.flux)[0] for start in starts])
        for offset in _OFFSETS[-_PHASES:]
    ]
    shifts = np.add.outer(np.arange(length), np.arange(2 * _REACH, -1, -1))
    light, slope = scene.scans.star(scene.place, scene.flux)[..., None]
    return np.dstack(lines)[:, shifts].reshape(len(batch), length, -1) - light - slope * _OFFSETS


class Search(NamedTuple):
    """A companion's flux over the source's, and its error, at each of the `RADII` and `ANGLES`."""

    ratio: Array
    error: Array

    @classmethod
    def of(cls, scene: Scene, rest: Scene | None = None) -> Self:
        """Search the residuals of a scene.

        The errors allow for how the transits scatter. That is judged from `rest`, a scene with the
        companion in it, or else from the residuals without the clearest peak.
        """
        traces = scene.beyond_own(_companions(scene) / _fading(_OFFSETS))
        traces *= scene.kept[:, None, None]
        members = scene.scans.transit == np.unique(scene.scans.transit[scene.kept])[:, None]

        def by_transit(values: Array) -> Array:
            return np.tensordot(members.astype(float), values, 1)

        def pulls(residuals: Array) -> Array:
            return by_transit((residuals[:, None] @ traces)[:, 0])

        squares = by_transit(np.square(traces).sum(axis=1))
        shared = by_transit(traces.mT @ scene.common)
        sky = np.multiply.outer(RADII, [np.sin(ANGLES), np.cos(ANGLES)]).swapaxes(0, 1)
        offsets = np.tensordot(by_transit(scene.scans.per_mas) / members.sum(1)[:, None], sky, 1)
        summed = _SkySums(offsets)
        of_common = sum(summed(each) ** 2 for each in shared.transpose(2, 0, 1))
        precision = summed(squares, 2) - of_common
        ratio = summed(pulls(scene.residuals)) / (precision := precision.clip(1e-9))
        if rest is None:
            peak = np.unravel_index((ratio * precision**0.5).argmax(), ratio.shape)
            place = scene.place + scene.scans.per_mas @ sky[:, *peak]
            light = scene.scans.star(place, scene.flux)[0]
            left = scene.residuals - ratio[peak] * scene.beyond_all(light[..., None])[..., 0]
        scatter = np.square(pulls(left if rest is None else rest.residuals)) / squares.clip(1e-30)
        excess = gaussian_filter1d(scatter.mean(axis=0), _PHASES).clip(1)
        return cls(ratio, np.sqrt(summed(squares * excess, 2) / summed(squares, 2) / precision))

    @property
    def sigmas(self) -> Array:
        """The significance in σ at each place, before allowing for the number of places tried."""
        return np.asarray(self.ratio / self.error)

    @property
    def significance(self) -> float:
        """The clearest peak's significance in σ, after allowing for all the places tried."""
        chance = log_ndtr(-self.sigmas.max()) + np.log(_TRIALS)
        return abs(float(ndtri_exp(min(chance, np.log(0.5)))))

    @property
    def peak(self) -> tuple[Array, float]:
        """The clearest peak's place, in mas to the east and north, and its flux ratio."""
        radius, angle = np.unravel_index(self.sigmas.argmax(), self.ratio.shape)
        place = RADII[radius] * np.array([np.sin(ANGLES[angle]), np.cos(ANGLES[angle])])
        return place, float(self.ratio[radius, angle])

    @property
    def limits(self) -> Array:
        """The contrast in magnitudes at which a companion is found half the time, at each radius.

        It is 0 where not even an equally bright star would be.
        """
        ratios = np.geomspace(1e-6, 1, 200)
        traces = ratios / (1 + ratios) ** (2 * np.exp(-np.square(RADII / BLENDED)))[:, None]
        needed = _AT_A_PLACE * np.median(self.error, axis=1)
        found = [np.interp(n, t, ratios) for n, t in zip(needed, traces, strict=True)]
        return np.abs(2.5 * np.log10(found))


class _SkySums:
    """Adds up tables [transit, offset] over the transits, for each place on the sky."""

    def __init__(self, offsets: Array) -> None:
        """`offsets` [transit, radius, angle] are each place's offsets along scan, in pixels."""
        steps = np.clip((offsets - _OFFSETS[0]) * _PHASES, 0, len(_OFFSETS) - 1.001)
        self._share, self._fading = steps % 1, _fading(offsets)
        self._index = steps.astype(int) + len(_OFFSETS) * np.arange(len(steps))[:, None, None]

    def __call__(self, table: Array, power: int = 1) -> Array:
        """Sum a table over the transits. `power` is that of the companion's trace in the table."""
        values = table.take(self._index)
        values += self._share * np.diff(table.ravel()).take(self._index)
        return np.asarray((values * self._fading**power).sum(axis=0))
