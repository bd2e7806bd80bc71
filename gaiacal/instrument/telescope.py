"""A telescope."""

import attrs

from gaiacal.arrays import Array, optional_positive, whole_number
from gaiacal.errors import SettingError


@attrs.frozen
class Telescope:
    """A telescope with a rectangular pupil. Its optics may be left unknown.

    Args:
        number: The telescope's number, from 1.
        name: What reports call it.
        aperture_along_m, aperture_across_m, focal_length_m: In metres, or None if unknown.
    """

    number: int = attrs.field(default=1, validator=whole_number(1, 16))
    name: str = attrs.field(default="", converter=str)
    aperture_along_m: float | None = attrs.field(default=None, validator=optional_positive)
    aperture_across_m: float | None = attrs.field(default=None, validator=optional_positive)
    focal_length_m: float | None = attrs.field(default=None, validator=optional_positive)

    @property
    def has_optics(self) -> bool:
        """Whether its aperture and focal length are known."""
        return self.aperture_along_m is not None and self.focal_length_m is not None

    def cutoff(self, wavelength_nm: Array, pixel_um: float) -> Array:
        """The highest along-scan frequency that the pupil passes at `wavelength_nm`.

        It is in cycles a pixel, for pixels that are `pixel_um` µm long.
        """
        if self.aperture_along_m is None or self.focal_length_m is None:
            raise SettingError(
                f"telescope {self.number} has no aperture and focal length, and diffraction "
                "needs them; describe the instrument in a TOML file, or use the learned basis"
            )
        return 1000 * pixel_um * self.aperture_along_m / (wavelength_nm * self.focal_length_m)
