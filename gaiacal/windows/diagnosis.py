"""How a run read its windows, and its notes and warnings about them."""

from collections.abc import Mapping

import attrs

from gaiacal.arrays import as_tuple


@attrs.frozen
class InputFacts:
    """How a run's tables were read.

    Args:
        used: For each optional input, the column that gave it.
        gain: Electrons per ADU, or None for samples in electrons.
        bias_level: The samples' bias level, in ADU.
    """

    used: Mapping[str, str] = attrs.field(factory=dict)
    gain: float | None = None
    bias_level: float = 0.0


@attrs.frozen
class Diagnosis:
    """A run's notes and warnings about its input and its result.

    Args:
        notes: Facts: the columns in use, the origin, the terms that the data called for.
        warnings: What may make results wrong, each with its likely cause and a remedy.
        facts: How the tables were read. `locate` compares its own input with these facts.
        typical_chi2: The calibration stars' median reduced chi-square.
    """

    notes: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    warnings: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    facts: InputFacts | None = attrs.field(default=None, repr=False)
    typical_chi2: float = attrs.field(default=1.0, repr=False)

    @property
    def lines(self) -> list[str]:
        """The notes and then the warnings, as they are printed."""
        return [*self.notes, *(f"WARNING  {warning}." for warning in self.warnings)]
