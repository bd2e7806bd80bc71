"""A detector."""

import attrs
import numpy as np

from gaiacal.arrays import Array, not_negative, optional_positive, positive, requires, whole_number


@attrs.frozen
class CCD:
    """One detector of the focal plane.

    Args:
        row, strip: Its place in the focal plane, counting from 1.
        pixel_um: A pixel's length along scan, in µm.
        read_noise: The noise of one read, in electrons.
        background: The background in electrons per sample, or None to fit it in each window.
        saturation: The electrons at which a sample saturates, or None to learn it from the windows.
        full_well: The electrons at which one pixel of a two-dimensional window saturates.
        diffusion_um: The Gaussian sigma of the blur from charge diffusion, in µm.
        tdi_phases: The clock phases per pixel in time-delayed integration (TDI); 0 without TDI.
        exposure_s: The exposure time without a gate, in seconds.
        ac_range: The first and last pixel across scan, or None to take the data's.
        reads: How many reads, each with `read_noise`, add up to a one-dimensional sample.
    """

    row: int = attrs.field(default=1, validator=whole_number(1, 64))
    strip: int = attrs.field(default=1, validator=whole_number(1, 64))
    pixel_um: float = attrs.field(default=10.0, validator=positive)
    read_noise: float = attrs.field(default=0.0, validator=not_negative)
    background: float | None = attrs.field(  # None: fitted in each window
        default=None, validator=attrs.validators.optional(not_negative)
    )
    saturation: float | None = attrs.field(default=None, validator=optional_positive)
    full_well: float | None = attrs.field(default=None, validator=optional_positive)  # per pixel
    diffusion_um: float = attrs.field(default=0.0, validator=not_negative)  # Gaussian sigma
    tdi_phases: int = attrs.field(default=0, validator=whole_number(0, 64))  # 0: no TDI
    exposure_s: float = attrs.field(default=1.0, validator=positive)
    ac_range: tuple[float, ...] | None = attrs.field(  # None: taken from the data
        default=None,
        converter=attrs.converters.optional(tuple),
        validator=requires(
            lambda pair: pair is None or (len(pair) == 2 and pair[1] - pair[0] > 0),
            "a first and a larger last across-scan coordinate",
        ),
    )
    reads: int = attrs.field(default=1, validator=whole_number(1, 4096), eq=False)

    def transfer(self, frequency: Array) -> Array:
        """The transfer function of pixel, diffusion (the MTF) and TDI.

        `frequency` is in cycles a pixel.
        """
        diffusion = np.exp(-2 * (np.pi * frequency * self.diffusion_um / self.pixel_um) ** 2)
        steps = np.sinc(frequency / self.tdi_phases) if self.tdi_phases else 1.0
        return np.sinc(frequency) * diffusion * steps
