"""What the priors know of each of some kin."""

from typing import NamedTuple

from gaiacal.arrays import Array
from gaiacal.estimation.model.layout import Layout
from gaiacal.estimation.model.optics.pupil import Optics
from gaiacal.estimation.model.shapes import Band
from gaiacal.inference.sums import Sums
from gaiacal.instrument.focal_plane import Unit
from gaiacal.profiles.model.selections import Anchor


class Member(NamedTuple):
    """One unit in one interval."""

    unit: Unit
    start: int  # of the interval
    layout: Layout
    sums: Sums
    band: Band
    stars: int
    information: float  # Σ 1 / position_error², in pixels⁻²
    chi2: float  # of a typical star
    spread_across: bool
    bins: Array  # its stars in each bin of colour
    groups: Array  # and in each group
    optics: Optics | None = None
    anchor: Anchor | None = None  # of the bank's sums
