"""The fit of one unit in one interval as it stands, its sums, and the settings that it follows."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, positive, requires, whole_number
from gaiacal.calibration.checks.validation import Validation
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.inference.sums import Sums
from gaiacal.instrument.clock import ALWAYS, FOREVER
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.diffraction import Diffraction
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.model.counts import WindowCounts
from gaiacal.model.flux import WingHeight
from gaiacal.model.layout import Layout
from gaiacal.model.member import Member
from gaiacal.model.optics import KnownOptics
from gaiacal.model.phases import phase_sums
from gaiacal.model.selections import Anchor, Setting
from gaiacal.model.shapes import Band, Extent
from gaiacal.profiles.variables import Component
from gaiacal.windows.batch import BatchRows

SELF_RELIANT = 50_000  # an interval with so many windows gains little from other units


@attrs.frozen
class FitSettings:
    """The thresholds and limits for fitting signals to windows. They may differ between runs.

    Args:
        min_stars: The fewest usable windows from which a unit is calibrated.
        min_signal_to_noise: The lowest flux / flux error at which a window is used.
        rejection_sigma: A window is rejected if its chi-square, or its offset from its reference
            position, is an outlier by this many σ. The limit drops by 1 if over 1% fit poorly.
        iterations: The most iterations in each stage of the fit, such as that on all windows.
        held_out: The share of the stars that are held out to validate the fit, and then added.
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


class Step(NamedTuple):
    """A sudden change of a profile, which fell between two instants."""

    start: int
    end: int
    size: float  # the RMS change of positions, in pixels
    together: bool = False  # in all units of a telescope


@attrs.frozen
class Task:
    """The unit and interval that are being fitted, and what is known of them beforehand."""

    instrument: FocalPlane
    colour_scale: ColourScale
    unit: int
    windows: int
    settings: FitSettings
    rows: BatchRows
    labels: Mapping[int, str]  # the groups' labels, by their codes
    days: Collection[int]  # the days that have windows, counted from 1970
    bounds: tuple[int, int] = (ALWAYS, FOREVER)  # of the interval
    era: int = 0  # intervals of different eras share nothing
    origin: str | None = None  # the origin that the fit must keep, if any
    extent: Extent | None = None  # the extent that the fit must keep, if any
    components: tuple[Component, ...] = ()  # the user's own

    @property
    def name(self) -> Unit:
        return self.instrument.units[self.unit]

    @property
    def optics(self) -> KnownOptics | None:
        """The unit's optics, or None unless both they and the stars' colours are known."""
        telescope, bins = self.instrument.telescope_of(self.unit), self.instrument.bins
        diffraction = Diffraction(telescope, self.instrument.ccd_of(self.unit))
        return KnownOptics(diffraction, bins) if telescope.has_optics and bins.count > 1 else None

    @property
    def diffraction(self) -> WingHeight | None:
        """The height of the diffraction wings as a function of colour, λF / (2π² D) in pixels.

        It is None unless the optics and the stars' colours are known.
        """
        telescope, bins = self.instrument.telescope_of(self.unit), self.instrument.bins
        pixel_um = self.instrument.ccd_of(self.unit).pixel_um

        def height(colour: Array) -> Array:
            wavelength_nm = self.colour_scale.wavelength_nm(bins.temperature(colour))
            return 1 / (2 * np.pi**2 * telescope.cutoff(wavelength_nm, pixel_um))

        return height if self.optics else None


class Gradient(NamedTuple):
    """The gradient and the counts that some windows add, without their part of the matrix."""

    gradient: Array
    counts: WindowCounts


@attrs.define
class Statistics:
    """A unit's normal equations and counts. They do not depend on the windows' order or batches."""

    sums: Sums
    counts: WindowCounts
    phases: Array | None = None  # see `phase_sums`; only where there are no references

    def add(self, other: "Statistics | Gradient") -> Self:
        """Add other statistics to these, in place. A `Gradient` must be about their anchor."""
        self.counts += other.counts
        if isinstance(other, Gradient):
            self.sums.gradient[:] += other.gradient
            return self
        self.sums.absorb(other.sums)
        if other.phases is not None:
            self.phases = other.phases + (0 if self.phases is None else self.phases)
        return self


@attrs.frozen(eq=False)
class UnitFit:
    """The present state of one unit's fit in one interval.

    Windows are linearised about the `working` profile, which the `coefficients` make.

    Args:
        task: The unit, the interval and the settings.
        layout, coefficients: The model's unknowns, and their present values.
        band: The band limit of the profile's prior.
        working: The present profile, with the screens that accept or reject windows.
        scales: The prior scales of the factors that are in use, by name.
        earlier: The bank's normal equations and counts from earlier runs, in this layout.
        steps: The steps in time that were found.
        cti_model: The part of the coefficients that the detector's effects make in all units.
        own_drift: The part of the solution that is this interval's alone, laid out like the
            effects' coefficients. See the function of that name.
        setting: The `Setting` of the last solution, with the telescope's time modes.
        signal_uncertainty: See `UnitSignals`; only a final solution has it.
        typical_chi2: The median chi-square of the sample, over that of noise alone.
        anchor: The `Anchor` of the bank's sums, if they have one.
        read_noise: The stated and the measured read noise in electrons, if the strip's windows
            showed that they differ.
        validation: What held-out stars have shown, in this run and in earlier ones.
    """

    task: Task
    layout: Layout
    band: Band
    coefficients: Array
    working: WorkingProfile
    scales: Mapping[str, float] = attrs.field(factory=dict)
    earlier: Statistics | None = None
    steps: tuple[Step, ...] = ()
    cti_model: Array | None = None
    own_drift: Array | None = None
    setting: Setting | None = None
    signal_uncertainty: Array | None = None
    typical_chi2: float = 1.0
    read_noise: tuple[float, float] | None = None  # stated, and found
    anchor: Anchor | None = None
    validation: Validation = Validation({}, {})  # noqa: RUF009  # a tuple

    @property
    def windows(self) -> int:
        """The number of windows in this run and in the bank's sums together."""
        return self.task.windows + (self.earlier.counts.used if self.earlier else 0)

    def with_working(self, **changes: object) -> Self:
        """A copy with these fields of the working profile changed."""
        return attrs.evolve(self, working=attrs.evolve(self.working, **changes))  # type: ignore[arg-type]

    def no_statistics(self) -> Statistics:
        """Empty sums about the present coefficients, to which windows can be added."""
        sums = Sums.empty(self.layout.unknowns, self.coefficients)
        return Statistics(sums, WindowCounts.empty(self.task.instrument.bins.count))

    def completed(self, gathered: Statistics) -> Statistics:
        """Add the phase sums and the bank's sums to what was gathered about the working profile."""
        if not self.working.use_references:
            gathered.phases = phase_sums(self.working.family, gathered.counts)
        return gathered.add(self.earlier) if self.earlier else gathered

    def member(self, total: Statistics) -> Member:
        """What the priors need to know of this fit, with these statistics."""
        task, layout, counts = self.task, self.layout, total.counts
        chi2 = float(self.working.expected_chi2(np.array(counts.typical_flux)))
        # Without references, the optics' fine detail would let few stars warp the profile.
        optics = task.optics if layout.extent.referenced else None
        return Member(
            task.name,
            task.bounds[0],
            layout,
            total.sums,
            self.band,
            counts,
            chi2,
            optics,
            self.anchor,
        )
