"""The settings that a bank keeps for life."""

import attrs

from gaiacal.arrays import one_of, requires, whole_number
from gaiacal.templates.basis import KINDS, MAX_TERMS, READINGS


@attrs.frozen
class TemplateSettings:
    """How signals become templates.

    Args:
        basis: "learned", "tuned" or "ideal".
        terms: How many functions a template has.
        pedestal: p in the weight (F + p) / (1 + p) of Eq. 18.
        weight_reading: "multiply" or "variance": see `Weight`.
        reference_function: F: the symmetrised "mean" signal, or the "ideal" profile 6% wider.
        basis_scope: A basis for each "interval", or one for the whole "mission".
    """

    basis: str = attrs.field(default="learned", validator=one_of(*KINDS))
    terms: int = attrs.field(default=6, validator=whole_number(1, MAX_TERMS))
    pedestal: float = attrs.field(
        default=0.5, validator=requires(lambda p: 1e-6 <= p <= 1e6, "from 1e-6 to 1e6")
    )
    weight_reading: str = attrs.field(default="multiply", validator=one_of(*READINGS))
    reference_function: str = attrs.field(validator=one_of("mean", "ideal"))
    basis_scope: str = attrs.field(default="interval", validator=one_of("interval", "mission"))

    @reference_function.default
    def _as_in_the_paper(self) -> str:
        return "ideal" if self.basis == "ideal" else "mean"
