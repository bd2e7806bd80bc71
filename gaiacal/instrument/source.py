"""A star."""

from typing import Self

import attrs

from gaiacal.arrays import finite
from gaiacal.instrument.colour import ColourScale, nu_eff_from_bp_rp
from gaiacal.instrument.spectrum import CHANNELS_NM, Spectrum, electrons
from gaiacal.plotting import Axes, axes_for


@attrs.frozen(repr=False)
class Source:
    """A point source.

    Args:
        spectrum: The spectrum of the light that arrives.
        magnitude: The G magnitude.
    """

    spectrum: Spectrum = attrs.field(validator=attrs.validators.instance_of(Spectrum))
    magnitude: float = attrs.field(default=15.0, validator=finite)

    def __repr__(self) -> str:
        return f"<Source G {self.magnitude:g}, bp_rp {self.bp_rp:.2f}, {self.temperature:,.0f} K>"

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw the photons that Gaia's G band detects, on Matplotlib `axes` or on new ones."""
        axes = axes_for(axes, "share of the photons in 20 nm", "wavelength (nm)")
        axes.plot(CHANNELS_NM, self.spectrum.shares, label=f"{self.temperature:,.0f} K")
        axes.legend()
        return axes

    @classmethod
    def blackbody(cls, temperature: float, magnitude: float = 15.0) -> Self:
        """A blackbody source with a `temperature` in K, and a `magnitude` in G."""
        return cls(Spectrum.blackbody(temperature), magnitude)

    @classmethod
    def from_bp_rp(cls, bp_rp: float, magnitude: float = 15.0) -> Self:
        """The blackbody of this `bp_rp`, in magnitudes, with a `magnitude` in G."""
        return cls.blackbody(float(ColourScale.gaia_dr3().temperature(bp_rp)), magnitude)

    @property
    def bp_rp(self) -> float:
        """The source's BP − RP colour, in magnitudes."""
        return self.spectrum.bp_rp

    @property
    def nu_eff(self) -> float:
        """The effective wavenumber in 1/µm, on the Gaia archive's scale."""
        return float(nu_eff_from_bp_rp(self.bp_rp))

    @property
    def temperature(self) -> float:
        """The colour temperature in K: that of the blackbody with the same `bp_rp`."""
        return float(ColourScale.gaia_dr3().temperature(self.bp_rp))

    def flux(self, exposure_s: float) -> float:
        """The electrons that are detected in `exposure_s` seconds."""
        return float(electrons(self.magnitude, exposure_s))
