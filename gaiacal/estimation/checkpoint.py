"""What a bank keeps of a unit between runs, so that new windows add to the old."""

import json
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from gaiacal.estimation.equations import Equations
from gaiacal.estimation.prior import Hyperparameters, ProfileExtent
from gaiacal.estimation.screens.counts import WindowCounts
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.estimation.statistics import Statistics
from gaiacal.estimation.term_equations import TermEquations
from gaiacal.estimation.term_planning import thinned
from gaiacal.profiles.effects import Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.terms import TermLayout

_EFFECT = "effect_"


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
            **self._since_format_2(),
        }

    def _since_format_2(self) -> dict[str, Any]:
        """The effects are kept in the run's layout, and their equations with fewer knots."""
        working, terms = self.working, self.statistics.terms
        more: dict[str, Any] = {"excess": attrs.asdict(working.excess), "sky": working.sky}
        arrays: dict[str, Any] = {}
        if terms and working.effects:
            terms = terms.in_layout(thinned(terms.layout, working.effects.coefficients))
            more["effects"], arrays = working.effects.to_parts()
            more["layout"] = terms.layout.to_dict()
            more["term_scales"] = self.hyperparameters.term_scales
            arrays = {_EFFECT + name: array for name, array in arrays.items()} | terms.to_arrays()
        if self.statistics.phases is not None:
            arrays["phase_sums"] = self.statistics.phases
        return arrays | {"more": np.frombuffer(json.dumps(more).encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        state, equations = _State(*arrays["state"].tolist()), Equations.from_arrays(arrays)
        counts = WindowCounts(
            **{name: arrays[name] for name in attrs.fields_dict(WindowCounts) if name in arrays}
        )
        family = SignalFamily(
            equations.support.first_step,
            arrays["shapes"],
            arrays["features"].tolist(),
            (state.ac_low, state.ac_high),
            state.typical_colour,
        )
        more = json.loads(arrays["more"].tobytes()) if "more" in arrays else {}
        terms = effects = None
        if "layout" in more:
            terms = TermEquations.from_arrays(TermLayout.from_dict(more["layout"]), arrays)
            own = {k.removeprefix(_EFFECT): v for k, v in arrays.items() if k.startswith(_EFFECT)}
            effects = Effects.from_parts(more["effects"], own)
        working = WorkingProfile(
            family,
            use_references=bool(state.free_origin),
            needs_colour=bool(state.needs_colour),
            saturation=state.saturation or None,
            expected_chi2=ExpectedChi2(state.chi2_floor, state.chi2_slope),
            reference_scatter=state.reference_scatter,
            flux_cap=state.flux_cap,
            uncertainty=arrays["uncertainty"],
            effects=effects,
            excess=ExcessNoise(**more.get("excess", {})),
            sky=tuple(more["sky"]) if more.get("sky") else None,
        )
        return cls(
            Statistics(equations, counts, terms, arrays.get("phase_sums")),
            ProfileExtent(state.centre, state.fwhm, bool(state.free_origin)),
            Hyperparameters(
                int(state.band), arrays["scales"], state.detail_floor, more.get("term_scales", {})
            ),
            working,
        )
