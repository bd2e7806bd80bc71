"""What makes a real download untidy: its stars, its attitude, and the mission's own verdicts."""

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, fraction, not_negative
from gaiacal.instrument.spectrum import WAVELENGTH_NM, Spectrum, planck_photons
from gaiacal.simulation.dirt import log_uniform

_SPECTRA = 96  # each spectrum costs as much to draw in every unit as thousands of windows do
_MOLECULAR_BANDS_NM = (480, 520, 560, 590, 625, 670, 715, 770, 845, 895)
_BALMER_JUMP_NM, _DEFAULT_NU_EFF, _DEFAULT_NU_EFF_ERROR = 380, 1.43, 0.085
_BLEND_MAS = 120.0  # beyond which the mission's centroid leaves a pair's centre of light


@attrs.frozen
class Untidiness:
    """How a simulated download departs from single blackbodies that are seen at random.

    Whatever its numbers, transits follow a scanning law, spectra have absorption bands and
    reddening that one colour does not fix, and magnitudes cluster in the middle of their range.

    Args:
        pairs: The share of sources with a companion of 2% to 100% of their flux, 5 to 400 mas away.
        variables: The share whose brightness varies, by 0.03 to 0.3 magnitude.
        default_colours: The share for which the archive gives only its default `nu_eff`.
        cosmic_rays: The share of windows with 200 to 50,000 more electrons in one sample.
        attitude_mas: The error of the attitude that all the windows of a transit share, in mas.
        rejected: The share of transits that the mission rejects, and that are 0.3 to 100 mas off.
        unflagged: The share of transits that are as far off, and that the mission accepts.
        repeated: The share of the transits brighter than G 13 that are detected twice.
        gaps: The share of transits with no scan angle, parallax factor or centroid.
    """

    pairs: float = attrs.field(default=0.1, validator=fraction)
    variables: float = attrs.field(default=0.05, validator=fraction)
    default_colours: float = attrs.field(default=0.03, validator=fraction)
    cosmic_rays: float = attrs.field(default=0.01, validator=fraction)
    attitude_mas: float = attrs.field(default=0.03, validator=not_negative)
    rejected: float = attrs.field(default=0.04, validator=fraction)
    unflagged: float = attrs.field(default=0.002, validator=fraction)
    repeated: float = attrs.field(default=0.1, validator=fraction)
    gaps: float = attrs.field(default=0.05, validator=fraction)

    def draw_sources(
        self, rng: np.random.Generator, count: int, magnitudes: tuple[float, float], spectra: int
    ) -> pd.DataFrame:
        """The true properties of `count` sources, drawn from `rng`.

        `magnitudes` is the range of G, and `spectra` the number of spectra to choose from.
        """
        paired, variable = rng.random((2, count)) < [[self.pairs], [self.variables]]
        offset = paired * log_uniform(rng, 5, 400, count) * np.exp(2j * np.pi * rng.random(count))
        return pd.DataFrame(
            {
                "g": np.interp(rng.beta(4, 3, count), (0, 1), magnitudes),
                "spectrum": rng.integers(spectra, size=count),
                "ratio": paired * log_uniform(rng, 0.02, 1, count),
                "east": offset.real,
                "north": offset.imag,
                "second_spectrum": rng.integers(spectra, size=count),
                "amplitude": variable * log_uniform(rng, 0.03, 0.3, count),
                "period_days": log_uniform(rng, 0.3, 300, count),
                "default_colour": rng.random(count) < self.default_colours,
            }
        )

    def draw_attitude(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """For `count` transits, from `rng`: the attitude's error in mas, and which are rejected."""
        rejected, missed = rng.random((2, count)) < [[self.rejected], [self.unflagged]]
        wild = log_uniform(rng, 0.3, 100, count) * rng.choice([-1, 1], count)
        return rng.normal(0, self.attitude_mas, count) + wild * (rejected | missed), rejected

    def as_archived(
        self, rng: np.random.Generator, images: pd.DataFrame, astrometry: pd.DataFrame
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The `images` and `astrometry` with gaps and repeated transits, drawn from `rng`."""
        lost = rng.random(len(images)) < self.gaps

        def blanked(column: pd.Series, blank: float | bool) -> list[Array]:
            return list(np.where(lost[:, None], blank, np.stack(column)))

        unknown = ("centroid_pos_al", "centroid_pos_error_al", "scan_pos_angle")
        astrometry = astrometry.assign(
            **{name: blanked(astrometry[name], np.nan) for name in unknown},
            **{n: astrometry[n].mask(lost) for n in ("parallax_factor_al", "obs_time_bary_corr")},
            used_by_agis_al=blanked(astrometry["used_by_agis_al"], False),
        )
        twice = (rng.random(len(images)) < self.repeated) & (astrometry["g_mag"] < 13)
        again = {"transit_id": images["transit_id"][twice] + (1 << 17)}  # one tick of the clock
        unused = {"used_by_agis_al": astrometry["used_by_agis_al"][twice].map(np.zeros_like)}
        return (
            pd.concat([images, images[twice].assign(**again)], ignore_index=True),
            pd.concat([astrometry, astrometry[twice].assign(**again, **unused)], ignore_index=True),
        )


def stellar_spectra(rng: np.random.Generator) -> list[Spectrum]:
    """Made-up spectra: cool stars have molecular bands, hot ones a Balmer jump, and all dust."""
    spectra = []
    for kelvin in np.clip(rng.lognormal(np.log(5300), 0.27, _SPECTRA), 3100, 20_000):
        bands = np.exp(-(((WAVELENGTH_NM[:, None] - _MOLECULAR_BANDS_NM) / 14) ** 2))
        coolness = np.clip((4400 - kelvin) / 1200, 0, 1)
        depth = coolness * bands @ rng.uniform(0.3, 1.2, len(_MOLECULAR_BANDS_NM))
        depth += rng.uniform(0.3, 1) * (WAVELENGTH_NM < _BALMER_JUMP_NM)
        depth += rng.uniform(0, 0.8) * np.exp(-(WAVELENGTH_NM - 350) / 70) * 5500 / kelvin  # metals
        spectrum = Spectrum(planck_photons(kelvin) * np.exp(-depth))
        spectra.append(spectrum.reddened(min(rng.exponential(0.6), 3.0)))
    return spectra


def archived_colour(nu_eff: Array, is_default: Array) -> dict[str, Array]:
    """The archive's two columns of colour, in 1/nm, from the true `nu_eff` in 1/µm."""
    return {
        "nu_eff_used_in_astrometry": np.where(is_default, _DEFAULT_NU_EFF, nu_eff) / 1000,
        "nu_eff_error": np.where(is_default, _DEFAULT_NU_EFF_ERROR, 0.001) / 1000,
    }


def centroid_shift(ratio: Array, along_mas: Array) -> Array:
    """How far a companion pulls a fit of one star, in mas."""
    return ratio / (1 + ratio) * along_mas * np.exp(-((along_mas / _BLEND_MAS) ** 2))
