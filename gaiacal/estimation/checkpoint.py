"""What a bank keeps of a unit between runs, so that new windows add to the old."""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from gaiacal.estimation.counts import WindowCounts
from gaiacal.estimation.equations import Equations
from gaiacal.estimation.prior import Hyperparameters, ProfileExtent
from gaiacal.estimation.screening import WorkingProfile
from gaiacal.estimation.statistics import Statistics
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.model import ExpectedChi2


class _State(NamedTuple):
    """The checkpoint's single numbers, in the order in which banks store them."""

    centre: float
    fwhm: float
    free_origin: float
    band: float
    detail_floor: float
    needs_colour: float
    saturation: float  # 0: none
    chi2_floor: float
    chi2_slope: float
    reference_scatter: float
    flux_cap: float
    ac_low: float
    ac_high: float
    typical_colour: float


@attrs.frozen(eq=False)
class FitCheckpoint:
    """Anchored statistics, and the state of the fit that they ended in."""

    statistics: Statistics
    extent: ProfileExtent
    hyperparameters: Hyperparameters
    working: WorkingProfile

    def to_arrays(self) -> dict[str, Any]:
        """Plain numbers, by the names that a bank stores."""
        working, family = self.working, self.working.family
        state = _State(
            centre=self.extent.centre,
            fwhm=self.extent.fwhm,
            free_origin=self.extent.free_origin,
            band=self.hyperparameters.band,
            detail_floor=self.hyperparameters.floor,
            needs_colour=working.needs_colour,
            saturation=working.saturation or 0,
            chi2_floor=working.expected_chi2.floor,
            chi2_slope=working.expected_chi2.slope,
            reference_scatter=working.reference_scatter,
            flux_cap=working.flux_cap,
            ac_low=family.ac_range[0],
            ac_high=family.ac_range[1],
            typical_colour=family.typical_colour,
        )
        return {
            "state": np.array(state, float),
            "scales": self.hyperparameters.scales,
            "shapes": family.shapes,
            "features": family.features,
            "uncertainty": working.uncertainty,
            **attrs.asdict(self.statistics.counts),
            **self.statistics.equations.to_arrays(),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        state, equations = _State(*arrays["state"].tolist()), Equations.from_arrays(arrays)
        counts = WindowCounts(**{name: arrays[name] for name in attrs.fields_dict(WindowCounts)})
        family = SignalFamily(
            equations.support.first_step,
            arrays["shapes"],
            arrays["features"].tolist(),
            (state.ac_low, state.ac_high),
            state.typical_colour,
        )
        working = WorkingProfile(
            family,
            use_references=bool(state.free_origin),
            needs_colour=bool(state.needs_colour),
            saturation=state.saturation or None,
            expected_chi2=ExpectedChi2(state.chi2_floor, state.chi2_slope),
            reference_scatter=state.reference_scatter,
            flux_cap=state.flux_cap,
            uncertainty=arrays["uncertainty"],
        )
        return cls(
            Statistics(equations, counts),
            ProfileExtent(state.centre, state.fwhm, bool(state.free_origin)),
            Hyperparameters(int(state.band), arrays["scales"], state.detail_floor),
            working,
        )
