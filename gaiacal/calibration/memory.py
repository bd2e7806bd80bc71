"""What a bank keeps of a unit between runs, so that new windows add to the old."""

import io
from typing import Any, Self

import attrs
import numpy as np

from gaiacal.calibration.equations import Equations
from gaiacal.calibration.prior import Complexity, Frame
from gaiacal.calibration.screening import Screen
from gaiacal.calibration.statistics import Statistics
from gaiacal.calibration.tally import Tally
from gaiacal.profiles.family import SignalFamily
from gaiacal.windows.lookup import Misfit


@attrs.frozen(eq=False)
class Memory:
    """Anchored statistics, and the state of the fit that they ended in."""

    statistics: Statistics
    frame: Frame
    complexity: Complexity
    screen: Screen

    def to_bytes(self) -> bytes:
        """A NumPy .npz archive of plain numbers."""
        screen, family, stream = self.screen, self.screen.family, io.BytesIO()
        state = [
            *attrs.astuple(self.frame),
            self.complexity.band,
            self.complexity.floor,
            screen.needs_colour,
            screen.saturation or 0,
            *attrs.astuple(screen.misfit),
            screen.reference_scatter,
            screen.flux_cap,
            *family.ac_range,
            family.typical_colour,
        ]
        arrays: dict[str, Any] = attrs.asdict(self.statistics.tally)
        arrays |= self.statistics.equations.to_arrays()
        np.savez(
            stream,
            state=np.array(state, float),
            scales=self.complexity.scales,
            shapes=family.shapes,
            features=family.features,
            uncertainty=screen.uncertainty,
            **arrays,
        )
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, blob: bytes) -> Self:
        with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
            arrays = dict(archive)
        (
            centre,
            fwhm,
            free_origin,
            band,
            detail,
            needs_colour,
            saturation,
            floor,
            slope,
            scatter,
            flux_cap,
            ac_low,
            ac_high,
            colour,
        ) = arrays["state"].tolist()
        equations = Equations.from_arrays(arrays)
        tally = Tally(*(arrays[name] for name in attrs.fields_dict(Tally)))
        family = SignalFamily(
            equations.support.first_step,
            arrays["shapes"],
            arrays["features"].tolist(),
            (ac_low, ac_high),
            colour,
        )
        screen = Screen(
            family,
            bool(free_origin),
            bool(needs_colour),
            saturation or None,
            Misfit(floor, slope),
            scatter,
            flux_cap,
            arrays["uncertainty"],
        )
        return cls(
            Statistics(equations, tally),
            Frame(centre, fwhm, bool(free_origin)),
            Complexity(int(band), arrays["scales"], detail),
            screen,
        )
