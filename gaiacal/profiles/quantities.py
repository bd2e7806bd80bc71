"""Single numbers and labels, as users give them."""

import math
from typing import Any

from gaiacal.errors import SettingError


def number_in(name: str, value: Any, unit: str | None = None) -> float:
    """A number in `unit`, from a plain one or an astropy quantity. None gives NaN."""
    try:
        if hasattr(value, "to_value"):
            from astropy import units

            value = value.to_value(unit, units.temperature())
        return math.nan if value is None else float(value)
    except (TypeError, ValueError) as error:
        wanted = f"one number{f', in {unit}' if unit else ''}"
        raise SettingError(f"{name} must be {wanted}, not {value!r}", value) from error


def label_of(value: Any) -> str:
    """One text for a label, whether it came as 12, 12.0 or "12"."""
    text = str(value).strip()
    if text.lower() in ("true", "false"):
        return text.lower()
    whole, point, rest = text.partition(".")
    return whole if point and whole.lstrip("-").isdecimal() and not rest.strip("0") else text
