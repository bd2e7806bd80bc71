"""The settings of one calibration run."""

import attrs

from gaiacal.arrays import positive, requires, whole_number


@attrs.frozen
class FitSettings:
    """How windows become signals. They may differ from run to run.

    Args:
        min_stars: The fewest usable windows from which a unit is calibrated.
        min_signal_to_noise: The least flux of a calibration star, over its error.
        rejection_sigma: How far chi-square or the reference may be off, in σ.
        iterations: The most rounds in each stage of the fit.
        held_out: The share of the stars that validate a first solve.
        use_references: False to ignore `reference_position`.
    """

    min_stars: int = attrs.field(default=12, validator=whole_number(10, 10**9))
    min_signal_to_noise: float = attrs.field(default=10.0, validator=positive)  # of the flux
    rejection_sigma: float = attrs.field(  # one less where over 1% of windows are beyond it
        default=4.0, validator=requires(lambda sigma: 3 <= sigma <= 1e6, "3 or more")
    )
    iterations: int = attrs.field(default=30, validator=whole_number(1, 1000))  # at most
    held_out: float = attrs.field(  # the share of the stars that validate before they are added
        default=0.2, validator=requires(lambda share: 0 <= share <= 0.5, "from 0 to 0.5")
    )
    use_references: bool = True
