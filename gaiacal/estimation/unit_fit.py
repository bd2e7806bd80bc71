"""The fit of one unit in one interval."""

from collections.abc import Collection, Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import CalibrationError
from gaiacal.estimation.checkpoint import FitCheckpoint
from gaiacal.estimation.checks.steps import Step, step_within, usable
from gaiacal.estimation.checks.validation import Trend, Validation, validate
from gaiacal.estimation.effects import for_the_bank, solved_effects
from gaiacal.estimation.phases import has_warped, phase_constraint, phase_sums
from gaiacal.estimation.prior import BANDS, Hyperparameters, ProfileExtent
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.counts import Reason, WindowCounts, named_rejections
from gaiacal.estimation.screens.screening import WorkingProfile, WorkingProfiles
from gaiacal.estimation.settings import FitSettings
from gaiacal.estimation.solver import Posterior, Solver
from gaiacal.estimation.statistics import Accumulator, Statistics, base_changes
from gaiacal.estimation.term_solver import TermSolver
from gaiacal.estimation.uncertainty import position_uncertainty, signal_uncertainty
from gaiacal.estimation.wings import WingHeight, flux_factor, normalised, total_flux
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.kernels.line.fit import Fit, fit
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.profiles.signals import CalibrationSample, UnitSignals
from gaiacal.sources.colour import ColourScale
from gaiacal.windows.batch import BatchRows, WindowBatch

_SHAPES_OF_MISFIT = 6.0  # about a window's degrees of freedom, over those that the misfit is in
_UNALIKE = 3.0  # a typical reduced chi-square
_NEGLIGIBLE_CHI2 = 1.0  # a feature that explains less is left out


@attrs.frozen
class Task:
    """Whose windows are being fitted, and how many of them there are."""

    instrument: FocalPlane
    colour_scale: ColourScale
    unit: int
    windows: int
    settings: FitSettings
    rows: BatchRows
    labels: Mapping[int, str]  # by their codes
    days: Collection[int]  # since 1970: those that have windows
    origin: str | None = None  # that a new interval must keep, if any

    @property
    def diffraction(self) -> WingHeight | None:
        """λF / (2π² D) in pixels, if the optics and the stars' colours are known."""
        telescope, bins = self.instrument.telescope_of(self.unit), self.instrument.bins
        pixel_um = self.instrument.ccd_of(self.unit).pixel_um

        def height(colour: Array) -> Array:
            wavelength_nm = self.colour_scale.wavelength_nm(bins.temperature(colour))
            return 1 / (2 * np.pi**2 * telescope.cutoff(wavelength_nm, pixel_um))

        return height if telescope.has_optics and bins.count > 1 else None


@attrs.frozen(eq=False)
class Outcome:
    """A finished fit."""

    signals: UnitSignals
    checkpoint: FitCheckpoint
    counts: WindowCounts  # of this run alone
    moved: float  # the mean chi-square by which the last Newton step moved a window
    warped: bool  # that step moved stars by their pixel phase, which another pass would check
    trends: tuple[Trend, ...]
    step: Step | None
    typical_chi2: float


@attrs.frozen(eq=False)
class UnitFit:
    """Where the fit stands. Windows are linearised around the screen's profile."""

    task: Task
    extent: ProfileExtent
    hyperparameters: Hyperparameters
    working: WorkingProfile
    earlier: FitCheckpoint | None  # from the bank, with its terms in this run's layout
    step: Step | None = None  # between the bank's windows and these
    typical_chi2: float = 1.0  # of the pilot's sample, over that of noise alone

    def with_earlier(self, statistics: Statistics) -> Statistics:
        """`statistics` must have been gathered with the present working profile."""
        if self.earlier is None:
            return statistics
        return statistics + self.earlier.statistics.relative_to(
            self.earlier.working.family, self.working
        )

    def moved_from(self, before: WorkingProfile, statistics: Statistics) -> float:
        """The chi-square by which the statistics' windows tell that profile from the present."""
        now, terms = self.working, statistics.terms
        if terms is None or now.effects is None or before.effects is None:
            return statistics.equations.distance(before.family, now.family)
        change = now.effects.coefficients - before.effects.coefficients
        shared = terms.base_amounts(change.ravel() @ terms.with_base())
        shapes = now.family.all_shapes - before.family.all_shapes
        shapes += np.tensordot(shared, base_changes(now, now.family.x))
        return statistics.equations.chi2_of(shapes) + terms.distance(change)

    def statistics_of(self, batch: WindowBatch, fitted: Fit | None = None) -> Statistics:
        """Anchored. Given `fitted`, the causes of poor fits are not looked into."""
        accumulator = Accumulator(self.task.instrument.bins)
        working_profiles = WorkingProfiles([self.working], self.task.settings)
        accumulator.add(
            batch, working_profiles, np.zeros(len(batch), np.int32), fitted, fitted is None
        )
        return self._anchored(accumulator.statistics.get(0))

    def accepts(self, batch: WindowBatch, fitted: Fit) -> Array:
        working_profiles = WorkingProfiles([self.working], self.task.settings)
        return (
            working_profiles.judge(batch, np.zeros(len(batch), np.int32), fitted)[0] == Reason.USED
        )

    def solved(
        self, total: Statistics, features: Sequence[int], rounds: int = 0
    ) -> tuple[Self, Posterior]:
        """After a Newton step, and this many rounds of tuning the complexity."""
        counts = total.counts
        with_colour, with_across = self.task.instrument.bins.count > 1, counts.across[1] > 0.02
        features = [
            n
            for n in features
            if (with_colour or not FEATURES[n, 0]) and (with_across or not FEATURES[n, 1])
        ]
        equations, working = total.equations, self.working.on(total.equations.support.x)
        hyperparameters, effects = self.hyperparameters, working.effects
        usual_chi2 = float(working.expected_chi2(np.array(counts.typical_flux)))
        if total.terms and effects:
            # The weights allow for a misfit that is spread over all samples. Where stars differ
            # from each other it is all in the first few shapes, whose scores then scatter more.
            trust = 1 / min(usual_chi2, _SHAPES_OF_MISFIT)
            terms = TermSolver(total.terms, working.use_references, trust).solve(
                hyperparameters.term_scales
            )
            effects = solved_effects(effects, total.terms, terms, working.family)
            equations = total.family_equations(working, terms.coefficients)
            hyperparameters = attrs.evolve(hyperparameters, term_scales=terms.scales)
        # Where stars differ in width, ripples would let each one's position make up for its width.
        alike = working.use_references or usual_chi2 < _UNALIKE
        solver = Solver(equations, self.extent, features, fine_detail=bool(alike))
        posterior = solver.tune(hyperparameters, rounds)
        if total.phases is not None:
            constraint = phase_constraint(total.phases, counts, working.family)
            posterior = solver.constrained(posterior, constraint)
        kept = posterior.strengths > _NEGLIGIBLE_CHI2
        kept[0] = True
        if not np.isfinite(shapes := posterior.shapes[kept]).all():
            raise CalibrationError("its fit diverged; check the samples for absurd values")
        family = SignalFamily(
            total.equations.support.first_step,
            shapes,
            np.compress(kept, features).tolist(),
            self.working.family.ac_range,
            counts.typical_colour,
        )
        uncertainty = position_uncertainty(
            posterior, family, counts.across, working.sky is not None
        )
        working = attrs.evolve(working, family=family, uncertainty=uncertainty, effects=effects)
        return attrs.evolve(
            self, working=working, hyperparameters=posterior.hyperparameters
        ), posterior

    def finish(
        self, gathered: Statistics | None, held_out: WindowBatch | None, others: Mapping[str, Array]
    ) -> Outcome:
        """Solve, validate on the held-out windows, then add them and solve again.

        `others` are those windows' other columns.
        """
        every, min_stars = range(len(FEATURES)), self.task.settings.min_stars
        statistics, validation, state, rounds = self._anchored(gathered), Validation({}), self, 3
        step = None
        if held_out is not None:
            if (total := self.with_earlier(statistics)).counts.used >= min_stars:
                state, rounds = self.solved(total, every, rounds)[0], 0
                validation = state.validation(held_out, others)
                clear = usable(held_out, state.working, self.task.settings.min_signal_to_noise)
                step = step_within(clear, state.working)
            statistics += self.statistics_of(held_out)
        total = self.with_earlier(statistics)
        coverage.require_coverage(total.counts, min_stars)
        if not statistics.counts.used:
            coverage.require_stars(0, 1, named_rejections(statistics.counts.reasons))
        state, posterior = state.solved(total, every, rounds)
        signals = state.signals(posterior, total.counts, validation)
        coverage.require_quality(signals)
        moved = state.moved_from(self.working, statistics)
        total = total.relative_to(self.working.family, state.working)
        checkpoint = FitCheckpoint(total, self.extent, state.hyperparameters, state.working)
        warped = statistics.phases is not None and has_warped(
            statistics.phases, total.counts, self.working.family, state.working.family
        )
        found = warped, validation.trends, step or self.step, self.typical_chi2
        return Outcome(
            signals, checkpoint, statistics.counts, moved / statistics.counts.used, *found
        )

    def _anchored(self, statistics: Statistics | None) -> Statistics:
        working = self.working
        statistics = statistics or Statistics.empty(working, self.task.instrument.bins.count)
        equations = statistics.equations.anchored(working.family.all_shapes)
        phases = None if working.use_references else phase_sums(working.family, statistics.counts)
        return attrs.evolve(statistics, equations=equations, phases=phases)

    @property
    def nothing_new(self) -> Statistics:
        return self._anchored(None)

    def _total_flux(self) -> float:
        family = self.working.family
        return float(total_flux(family, np.array(family.typical_colour), self.task.diffraction))

    def validation(self, batch: WindowBatch, others: Mapping[str, Array]) -> Validation:
        fitted = fit(batch, self.working.packed)
        rows = self.accepts(batch, fitted)
        others = {name: values[rows] for name, values in others.items()}
        model = self.working, self.task.instrument, self._total_flux()
        return validate(batch.take(rows), others, fitted[rows], *model)

    def signals(
        self, posterior: Posterior, counts: WindowCounts, validation: Validation
    ) -> UnitSignals:
        working, scale = self.working, self._total_flux()
        if not scale > 0.1:
            raise CalibrationError("its profile has no flux; check the windows' background")
        uncertainty = np.asarray(working.uncertainty, np.float32)
        # A template is usable while it adds less error than a typical calibration star has.
        limit = max((counts.used / counts.information) ** 0.5, 3 * float(uncertainty.min()))
        sample = CalibrationSample(
            counts.used,
            counts.bins.tolist(),
            named_rejections(counts.reasons),
            counts.information,
            counts.typical_flux * scale,
            float(BANDS[self.hyperparameters.band]),
            working.reference_scatter,
            working.sigmas,
            *counts.span,
            validation.bins,
        )
        factor = flux_factor(working.family, self.task.diffraction)
        return UnitSignals(
            normalised(working.family, factor).in_single_precision(),
            "reference" if working.use_references else "profile",
            ExpectedChi2(working.expected_chi2.floor, working.expected_chi2.slope / scale),
            working.saturation,
            sample,
            limit,
            uncertainty,
            (signal_uncertainty(posterior) / scale).astype(np.float32),
            working.effects and for_the_bank(working.effects, working.family, factor.coef),
            working.excess,
            max((trend.size for trend in validation.trends), default=0.0),
        )
