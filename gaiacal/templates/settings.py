"""The settings by which a bank's signals become templates."""

import attrs

from gaiacal.arrays import one_of, requires, whole_number
from gaiacal.errors import SettingError
from gaiacal.templates.basis import KINDS, MAX_TERMS, READINGS

_SCOPES = ("interval", "mission", "fixed")


@attrs.frozen
class TemplateSettings:
    """The settings by which calibrated profiles, the signals, are approximated by templates.

    Args:
        basis: "learned" from each unit's signals; "tuned", the derivatives of the mean signal;
            "ideal", those of a perfect telescope's; or the name of a `Basis` that was supplied.
        terms: How many functions a template has.
        pedestal: The constant p in the fit's weight (F + p) / (1 + p); see `Weight`.
        weight_reading: "multiply" to multiply squared residuals by the weight, or "variance" to
            divide them by it.
        reference_function: The profile F in the weight: "mean" for the symmetrised mean signal,
            or "ideal" for a perfect telescope's, widened by 6%.
        basis_scope: A basis for each "interval", or one for the whole "mission". It is "fixed"
            for a `Basis` that the bank was given.
    """

    basis: str = "learned"
    terms: int = attrs.field(default=6, validator=whole_number(1, MAX_TERMS))
    pedestal: float = attrs.field(
        default=0.5, validator=requires(lambda p: 1e-6 <= p <= 1e6, "from 1e-6 to 1e6")
    )
    weight_reading: str = attrs.field(default="multiply", validator=one_of(*READINGS))
    reference_function: str = attrs.field(validator=one_of("mean", "ideal"))
    basis_scope: str = attrs.field(default="interval", validator=one_of(*_SCOPES))

    def __attrs_post_init__(self) -> None:
        if self.basis_scope != "fixed" and self.basis not in KINDS:
            raise SettingError(
                f"basis must be a Basis or one of {', '.join(KINDS)}, not {self.basis!r}",
                self.basis,
            )

    @reference_function.default
    def _as_in_the_paper(self) -> str:
        return "ideal" if self.basis == "ideal" else "mean"
