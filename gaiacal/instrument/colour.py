"""A star's colour: from the catalog's measures to a temperature, and bins of temperature."""

from functools import cache

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, positive, whole_number
from gaiacal.errors import SettingError
from gaiacal.instrument.spectrum import CHANNELS_NM, bp_rp_of, channel_shares, planck_photons

# A profile is closer to a polynomial in 1/(T + this) than in 1/T: the passband's red edge
# limits how far the coolest stars can differ.
COLOUR_OFFSET_K = 2000.0


def nu_eff_from_bp_rp(bp_rp: ArrayLike) -> Array:
    """The Gaia archive's effective wavenumber, in 1/µm."""
    return 1.76 - 1.61 / np.pi * np.arctan(np.multiply(0.531, bp_rp))


def bp_rp_from_nu_eff(nu_eff: ArrayLike) -> Array:
    angle = np.subtract(1.76, nu_eff) * (np.pi / 1.61)
    return np.tan(np.clip(angle, -1.55, 1.55)) / 0.531


@attrs.frozen
class ColourScale:
    """The temperature of the blackbody that has a given `bp_rp`. A bank stores its own copy."""

    first_bp_rp: float
    bp_rp_step: float
    inverse_temperature: Array = array_field()  # nearly linear in bp_rp
    mean_wavelength_nm: Array = array_field()  # of the detected photons

    def __attrs_post_init__(self) -> None:
        if self.bp_rp_step <= 0 or not (np.diff(self.inverse_temperature) > 0).all():
            raise SettingError("a colour scale must get cooler as it gets redder")

    @staticmethod
    @cache
    def gaia_dr3() -> "ColourScale":
        """Blackbodies of 700 to 500,000 K through the DR3 passbands."""
        inverse = np.linspace(1 / 500_000, 1 / 700, 2000)
        photons = planck_photons(1 / inverse)
        colours = bp_rp_of(photons)
        grid = np.arange(colours[0], colours[-1], 0.01)
        columns = (inverse, channel_shares(photons) @ CHANNELS_NM)
        return ColourScale(float(grid[0]), 0.01, *(np.interp(grid, colours, c) for c in columns))

    def temperature(self, bp_rp: ArrayLike) -> Array:
        """The temperature in K for each `bp_rp`, clamped to the scale's ends. NaN stays NaN."""
        table = self.inverse_temperature
        place = np.clip(np.subtract(bp_rp, self.first_bp_rp) / self.bp_rp_step, 0, len(table) - 1)
        below = np.fmin(place, len(table) - 2).astype(np.intp)
        return 1 / (table.take(below) + (place - below) * np.diff(table).take(below))

    def wavelength_nm(self, temperature: ArrayLike) -> Array:
        return np.interp(
            np.divide(1.0, temperature), self.inverse_temperature, self.mean_wavelength_nm
        )

    def bp_rp(self, temperature: ArrayLike) -> Array:
        steps = np.arange(len(self.inverse_temperature))
        place = np.interp(np.divide(1.0, temperature), self.inverse_temperature, steps)
        return self.first_bp_rp + self.bp_rp_step * place


@attrs.frozen
class TemperatureBins:
    """Bins of equal width in log temperature. One bin means that colour is ignored.

    Args:
        count: The number of bins.
        coolest, hottest: The range, in K.
        default: The temperature of a star without a colour, in K.
    """

    count: int = attrs.field(default=20, validator=whole_number(1, 200))
    coolest: float = attrs.field(default=2000.0, validator=positive)
    hottest: float = attrs.field(default=30000.0, validator=positive)
    default: float = attrs.field(validator=positive)  # for a star of unknown colour

    @default.default
    def _typical_star(self) -> float:
        return min(max(5000.0, self.coolest), self.hottest)

    def __attrs_post_init__(self) -> None:
        if not self.coolest <= self.default <= self.hottest or self.coolest == self.hottest:
            raise SettingError(
                "temperature bins need coolest < hottest, and the default temperature between them",
                self,
            )

    @property
    def edges(self) -> Array:
        """The bins' edges in K, rising. There is one more than there are bins."""
        return np.geomspace(self.coolest, self.hottest, self.count + 1)

    @property
    def centres(self) -> Array:
        """The bins' centres in K: the geometric mean of each bin's edges."""
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    def index(self, temperature: ArrayLike) -> Array:
        """The bin of each temperature; beyond the range, the nearest."""
        return np.searchsorted(self.edges[1:-1], np.asarray(temperature), side="right")

    def outside(self, temperature: ArrayLike) -> Array:
        """Whether each temperature has to be clamped."""
        kelvin, slack = np.asarray(temperature), 1e-6
        beyond = (kelvin < self.coolest * (1 - slack)) | (kelvin > self.hottest * (1 + slack))
        return beyond & (self.count > 1)

    def coordinate(self, temperature: ArrayLike) -> Array:
        """The colour coordinate of a `temperature` in K: −1 (hottest) to +1 (coolest), clamped."""
        if self.count == 1:
            return np.zeros(np.shape(temperature))
        blue, red = 1 / (self.hottest + COLOUR_OFFSET_K), 1 / (self.coolest + COLOUR_OFFSET_K)
        shifted = np.clip(temperature, self.coolest, self.hottest) + COLOUR_OFFSET_K
        return (2 / (red - blue)) / shifted - (red + blue) / (red - blue)

    def spread(self, stars: ArrayLike, typical: float, count: int) -> Array:
        """The colour coordinates, from −1 to 1, at even quantiles of a population of stars.

        Args:
            stars: The number of stars in each bin.
            typical: The stars' mean coordinate, which is repeated if they are all in one bin.
            count: The number of coordinates that are wanted.
        """
        if np.count_nonzero(stars) < 2:
            return np.full(count, typical)
        shares = np.append(0, np.cumsum(stars)) / np.sum(stars)
        return np.interp((np.arange(count) + 0.5) / count, shares, self.coordinate(self.edges))

    def temperature(self, coordinate: ArrayLike) -> Array:
        """The temperature in K at a colour `coordinate`."""
        blue, red = 1 / (self.hottest + COLOUR_OFFSET_K), 1 / (self.coolest + COLOUR_OFFSET_K)
        return 2 / (np.multiply(coordinate, red - blue) + red + blue) - COLOUR_OFFSET_K
