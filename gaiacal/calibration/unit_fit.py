"""The fit of one unit in one interval."""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.bank.records import Evidence, UnitSignals
from gaiacal.calibration import coverage
from gaiacal.calibration.equations import Equations, Support
from gaiacal.calibration.memory import Memory
from gaiacal.calibration.prior import BANDS, Complexity, Frame
from gaiacal.calibration.screening import Screen, Screens
from gaiacal.calibration.settings import FitSettings
from gaiacal.calibration.solver import Posterior, Solver
from gaiacal.calibration.statistics import Accumulator, Statistics
from gaiacal.calibration.tally import Reason, Tally, named_rejections
from gaiacal.calibration.uncertainty import position_uncertainty, signal_uncertainty
from gaiacal.calibration.validation import validate
from gaiacal.calibration.wings import WingHeight, normalised, total_flux
from gaiacal.errors import CalibrationError
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES
from gaiacal.sources.colour import ColourScale
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.fit import Fit, fit
from gaiacal.windows.lookup import Misfit

_NEGLIGIBLE_CHI2 = 1.0  # a feature that explains less is left out


@attrs.frozen
class Task:
    """Whose windows are being fitted, and how many of them there are."""

    instrument: FocalPlane
    colour_scale: ColourScale
    unit: int
    windows: int
    settings: FitSettings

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
    memory: Memory
    tally: Tally  # of this run alone
    moved: float  # the mean chi-square by which the last Newton step moved a window


@attrs.frozen(eq=False)
class UnitFit:
    """Where the fit stands. Windows are linearised around the screen's profile."""

    task: Task
    frame: Frame
    complexity: Complexity
    screen: Screen
    earlier: Statistics | None  # from the bank

    def statistics_of(self, batch: WindowBatch, fitted: Fit | None = None) -> Statistics:
        """Anchored. Given `fitted`, the causes of poor fits are not looked into."""
        accumulator = Accumulator(self.task.instrument.bins)
        screens = Screens([self.screen], self.task.settings)
        accumulator.add(batch, screens, np.zeros(len(batch), np.int32), fitted, fitted is None)
        return self._anchored(accumulator.statistics.get(0))

    def accepts(self, batch: WindowBatch, fitted: Fit) -> Array:
        screens = Screens([self.screen], self.task.settings)
        return screens.judge(batch, np.zeros(len(batch), np.int32), fitted)[0] == Reason.USED

    def solved(
        self, total: Statistics, features: Sequence[int], rounds: int = 0
    ) -> tuple[Self, Posterior]:
        """After a Newton step, and this many rounds of tuning the complexity."""
        tally = total.tally
        with_colour, with_across = self.task.instrument.bins.count > 1, tally.across[1] > 0.02
        features = [
            n
            for n in features
            if (with_colour or not FEATURES[n, 0]) and (with_across or not FEATURES[n, 1])
        ]
        posterior = Solver(total.equations, self.frame, features).tune(self.complexity, rounds)
        kept = posterior.strengths > _NEGLIGIBLE_CHI2
        kept[0] = True
        if not np.isfinite(shapes := posterior.shapes[kept]).all():
            raise CalibrationError("its fit diverged; check the samples for absurd values")
        family = SignalFamily(
            total.equations.support.first_step,
            shapes,
            np.compress(kept, features).tolist(),
            self.screen.family.ac_range,
            tally.typical_colour,
        )
        uncertainty = position_uncertainty(posterior, family, tally.across)
        screen = attrs.evolve(self.screen, family=family, uncertainty=uncertainty)
        return attrs.evolve(self, screen=screen, complexity=posterior.complexity), posterior

    def finish(self, gathered: Statistics | None, held_out: WindowBatch | None) -> Outcome:
        """Solve, validate on the held-out windows, then add them and solve again."""
        every, min_stars = range(len(FEATURES)), self.task.settings.min_stars
        statistics, validation, state, rounds = self._anchored(gathered), {}, self, 3
        if held_out is not None:
            if (total := statistics + self.earlier).tally.used >= min_stars:
                state, rounds = self.solved(total, every, rounds)[0], 0
                validation = state._validation(held_out)
            statistics += self.statistics_of(held_out)
        total = statistics + self.earlier
        coverage.require_coverage(total.tally, min_stars)
        if not statistics.tally.used:
            coverage.require_stars(0, 1, named_rejections(statistics.tally.reasons))
        state, posterior = state.solved(total, every, rounds)
        signals = state._signals(posterior, total.tally, validation)
        coverage.require_quality(signals)
        moved = statistics.equations.distance(self.screen.family, state.screen.family)
        memory = Memory(total, self.frame, state.complexity, state.screen)
        return Outcome(signals, memory, statistics.tally, moved / statistics.tally.used)

    def _anchored(self, statistics: Statistics | None) -> Statistics:
        family = self.screen.family
        if statistics is None:
            empty = Equations.empty(Support.of(family))
            return Statistics(empty, Tally.empty(self.task.instrument.bins.count))
        return Statistics(statistics.equations.anchored(family), statistics.tally)

    def _total_flux(self) -> float:
        family = self.screen.family
        return float(total_flux(family, np.array(family.typical_colour), self.task.diffraction))

    def _validation(self, batch: WindowBatch) -> dict[str, Any]:
        fitted = fit(batch, self.screen.lookup)
        rows = self.accepts(batch, fitted)
        return validate(
            batch.take(rows), fitted[rows], self.screen, self.task.instrument, self._total_flux()
        )

    def _signals(
        self, posterior: Posterior, tally: Tally, validation: dict[str, Any]
    ) -> UnitSignals:
        screen, scale = self.screen, self._total_flux()
        if not scale > 0.1:
            raise CalibrationError("its profile has no flux; check the windows' background")
        uncertainty = np.asarray(screen.uncertainty, np.float32)
        # A template is usable while it adds less error than a typical calibration star has.
        limit = max((tally.used / tally.information) ** 0.5, 3 * float(uncertainty.min()))
        evidence = Evidence(
            tally.used,
            tally.bins.tolist(),
            named_rejections(tally.reasons),
            tally.information,
            tally.typical_flux * scale,
            float(BANDS[self.complexity.band]),
            screen.reference_scatter,
            screen.sigmas,
            *tally.span,
            validation,
        )
        return UnitSignals(
            normalised(screen.family, self.task.diffraction).in_single_precision(),
            "reference" if screen.use_references else "profile",
            Misfit(screen.misfit.floor, screen.misfit.slope / scale),
            screen.saturation,
            evidence,
            limit,
            uncertainty,
            (signal_uncertainty(posterior) / scale).astype(np.float32),
        )
