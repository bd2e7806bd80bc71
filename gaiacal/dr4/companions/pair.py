"""Fitting a pair of stars to all of a source's windows, and judging what the fit shows."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.dr4.companions.scene import EAST, EASTWARD, LOG_RATIO, NORTH, Scene
from gaiacal.dr4.companions.search import BLENDED, RADII, THRESHOLD, Search

SEPARATIONS = (25, 50, 100, 200, 400)  # mas, at which contrast limits are reported
_MEASURES = ("east_mas", "north_mas", "contrast_mag")
COLUMNS = (
    *("has_companion", "significance", *_MEASURES, *(f"{name}_error" for name in _MEASURES)),
    *("axis_deg", *(f"limit_{mas}mas_mag" for mas in SEPARATIONS), "note"),
)
_MAGNITUDES = 2.5 / np.log(10)  # the magnitudes in a factor of e
_PRIOR = np.array([1e3, 1e3, 10, 0.4, 10, 10])  # the expected size of each of a pair's unknowns
_LONGEST_STEP = np.array([25, 25, 0.5, 0.2, 5, 5])
_ITERATIONS, _SETTLED = 15, 0.1  # a fit has settled once a step's chi-square is below the second
_CLEAR = 16.0  # the chi-square that tells a side from its mirror image
_MOVED = 25.0  # the chi-square that tells a motion from none
_VAGUE = 0.3  # magnitudes: a contrast with a larger error cannot be told from the separation
_THIRD = 0.05  # a third star below this share of the companion's trace may be a profile error
_MISFIT = 3.0  # a transit's typical reduced chi-square, beyond which the pair explains too little
_PROFILE_ERROR = 0.005  # a relative error: a bright pair's profiles are known no better
# The errors that the profiles themselves add: east and north in mas, and contrast in magnitudes.
# Within some tens of mas, where only the image's widening is seen, errors of the profiles also
# trade the separation against the contrast.
_FLOORS, _TRADED_MAS = np.array([0.2, 0.2, 0.02]), 10.0


class PairFit(NamedTuple):
    """A scene with a pair, and the covariance of that pair's unknowns."""

    scene: Scene
    covariance: Array
    excess: float  # how much more the transits scatter than their noise explains, as a variance

    @classmethod
    def near(cls, single: Scene, place: Array, ratio: float) -> Self:
        """Fit a pair, from the fit of a `single` star and a companion at this place in mas."""
        scene = _started(single, np.array([*place, np.log(ratio), 0, 0, 0]))
        for number in range(_ITERATIONS):
            scene = scene.screened() if number in (2, 5) else scene
            design = scene.beyond_all(scene.light.by_pair) * scene.kept[:, None, None]
            normal = np.tensordot(design, design, ((0, 1), (0, 1))) + np.diag(_PRIOR**-2.0)
            pulls = (scene.residuals[:, None] @ design)[:, 0]
            step = np.linalg.solve(normal, pulls.sum(axis=0) - scene.pair / _PRIOR**2)
            scene = scene.stepped(step / max(np.abs(step / _LONGEST_STEP).max(), 1))
            if number > 2 and step @ normal @ step < _SETTLED:
                break
        # Errors of the profile are common to a transit's windows, so transits are the evidence.
        of_transits = np.array([np.bincount(scene.scans.transit, each) for each in pulls.T])
        covariance = np.linalg.inv(normal)
        scatter = (covariance @ of_transits) ** 2
        excess = max(float((scatter.sum(axis=1) / covariance.diagonal())[:3].mean()), 1.0)
        return cls(scene, covariance * excess, excess)

    @property
    def pair(self) -> Array:
        return self.scene.pair

    @property
    def explains(self) -> bool:
        """Whether the pair leaves little misfit in most windows."""
        scene = self.scene
        dof = np.count_nonzero(scene.weights, axis=1).clip(3) - 2
        usual = scene.scans.packed.expected_chi2(scene.scans.profile, scene.flux)
        usual += _PROFILE_ERROR**2 * scene.flux / dof
        return bool(np.quantile(scene.chi2 / dof / usual, 0.75) < _MISFIT)

    def with_the_brighter_first(self) -> Self:
        if self.pair[LOG_RATIO] <= 0:
            return self
        place = self.scene.place + self.scene.scans.apart(self.pair)
        return self._replace(scene=attrs.evolve(self.scene, place=place, pair=-self.pair))


def _visible(place: Array) -> float:
    """Roughly the share of a companion's light, at this place in mas, that one star cannot fit."""
    return float(1 - np.exp(-(place @ place) / BLENDED**2))


def _started(single: Scene, pair: Array) -> Scene:
    """The scene from which a pair's fit starts.

    The fit of one star may have settled on either of the two, or between them, so each window takes
    the best of those three starts.
    """
    apart, share = single.scans.apart(pair), 1 / (1 + np.exp(-pair[LOG_RATIO]))
    trials = [
        attrs.evolve(single, pair=pair, place=single.place - back * apart).stepped()
        for back in (0, share, 1)
    ]
    best = np.argmin([each.chi2 for each in trials], axis=0)
    place, flux = np.choose(best, [np.array([each.place, each.flux]) for each in trials])
    return attrs.evolve(single, pair=pair, place=place, flux=flux).stepped()


class Finding(NamedTuple):
    """What one source's windows say of a companion."""

    single: Scene
    search: Search  # of the single star's residuals
    fit: PairFit | None = None  # only if there is a companion
    rival: float = 0.0  # the chi-square by which the fit beats its mirror image
    further: Search | None = None  # of the pair's residuals

    @classmethod
    def of(cls, single: Scene) -> Self:
        """Search for a companion and fit any that shows, from a first fit of one star a window."""
        single = single.screened().screened()
        search = Search.of(single)
        if search.significance < THRESHOLD:
            return cls(single, search)
        place, ratio = search.peak
        fits = [PairFit.near(single, side * place, min(ratio, 0.7)) for side in (1, -1)]
        both = fits[0].scene.kept & fits[1].scene.kept
        misfits = [each.scene.chi2[both].sum() for each in fits]
        best = fits[np.argmin(misfits)].with_the_brighter_first()
        other = fits[np.argmax(misfits)].with_the_brighter_first()
        mirrored = best.pair[[EAST, NORTH]] @ other.pair[[EAST, NORTH]] < 0
        rival = np.ptp(misfits) / best.excess if mirrored else np.inf
        search = Search.of(attrs.evolve(single, kept=single.kept & best.scene.kept), best.scene)
        if search.significance >= THRESHOLD:
            further = Search.of(attrs.evolve(best.scene, settled=True))
            return cls(single, search, best, rival, further)
        return cls(single, search)

    @property
    def is_parted(self) -> bool:
        """Whether the companion's separation and its contrast can be told apart."""
        if not (self.fit and self.fit.explains):
            return False
        return bool(_MAGNITUDES * self.fit.covariance[LOG_RATIO, LOG_RATIO] ** 0.5 < _VAGUE)

    @property
    def limits(self) -> Array:
        """The contrast limits at the `RADII`; for a further companion, if one was found."""
        return (self.further or self.search).limits

    def row(self) -> tuple[dict[str, Any], list[str]]:
        """The source's values for the `COLUMNS`, and the reasons why any of them is NaN."""
        limits = np.interp(SEPARATIONS, RADII, self.limits)
        row: dict[str, Any] = {"has_companion": self.fit is not None, "note": ""}
        row |= {f"limit_{mas}mas_mag": each for mas, each in zip(SEPARATIONS, limits, strict=True)}
        row["significance"], problems = self.search.significance, list[str]()
        if not self.fit:
            return row, problems
        pair, errors = self.fit.pair, np.sqrt(self.fit.covariance.diagonal())
        values = np.array([pair[:3] * [1, 1, -_MAGNITUDES], errors[:3] * [1, 1, _MAGNITUDES]])
        traded = (_TRADED_MAS / np.hypot(*pair[:2])) ** 2 * np.append(pair[:2] / 2, 1)
        values[1] = np.linalg.norm([values[1], _FLOORS, traded], axis=0)
        if not self.is_parted:
            values[:] = np.nan
            why = "the pair is too close or too faint to tell its separation from its contrast"
            why = why if self.fit.explains else "one companion does not explain its windows"
            problems.append(f"{why}, so the five parameters are those of all the light together")
        elif self.rival < _CLEAR or -pair[LOG_RATIO] < 3 * errors[LOG_RATIO]:
            values[:, :2] = np.nan
            problems.append(
                f"the stars are {np.hypot(*pair[:2]):.0f} mas apart along axis_deg, but too close "
                "or too alike to tell on which side the fainter one is"
            )
        row |= zip(COLUMNS[2:8], values.ravel(), strict=True)
        row["axis_deg"] = np.degrees(np.arctan2(pair[EAST], pair[NORTH])) % 180
        return row | {"note": "; ".join(self._notes(self.fit))}, problems

    def _notes(self, fit: PairFit) -> Iterator[str]:
        motion = fit.pair[EASTWARD:]
        if motion @ np.linalg.solve(fit.covariance[EASTWARD:, EASTWARD:], motion) > _MOVED:
            yield f"the pair has moved in the mission, by about {np.hypot(*motion):.2g} mas a year"
        if self.further and self.further.significance > 2 * THRESHOLD:
            place, ratio = self.further.peak
            share = 1 / (1 + np.exp(-fit.pair[LOG_RATIO]))
            if ratio * _visible(place) > _THIRD * share * _visible(fit.pair[:2]):
                yield "a third star seems to be {:.0f} mas east and {:.0f} mas north".format(*place)
