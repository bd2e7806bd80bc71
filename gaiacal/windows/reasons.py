"""Why a window was not used for calibration."""

import enum

import numpy as np

from gaiacal.arrays import Array

# Why a source is not used for calibration. A source counts under the first rule it breaks.
RULES = ("high RUWE", "multiple peaks", "variable", "duplicated source", "not a single star")
# Why a table's own `veto` column bars a window. Any other text there counts as "flagged".
VETOES = ("source fits badly", "too few transits", "flagged")


class Reason(enum.IntEnum):
    """Whether a window was used, or why not. Banks store these numbers.

    The catalog's `RULES` and then the `VETOES` are numbered on from `FIRST_RULE`.
    """

    USED = 0
    HELD_OUT = 1  # for validation, and used afterwards
    GIVEN_BEFORE = 2
    UNKNOWN_UNIT = 3
    BAD_VALUE = 4
    NO_COLOUR = 5
    COLOUR_OUT_OF_RANGE = 6
    SATURATED = 7
    TOO_FEW_SAMPLES = 8
    TOO_FAINT = 9
    NOT_FITTED = 10
    COSMIC_RAY = 11
    COMPANION = 12
    POOR_FIT = 13
    WRONG_REFERENCE = 14
    MISSING_VARIABLE = 15  # a variable or a group's label is missing
    VARIABLE_OUT_OF_RANGE = 16


FIRST_RULE = 24
REASONS = 32

_NAMES = {reason.value: reason.name.lower().replace("_", " ") for reason in Reason}
_BARRED = (*(f"catalog: {rule}" for rule in RULES), *VETOES)
_NAMES |= {FIRST_RULE + place: rule for place, rule in enumerate(_BARRED)}
# These reasons are guesses from the residuals, and are put to a user as such.
_GUESSES = {
    "cosmic ray": "poor fit in one sample: perhaps a cosmic ray or a hot pixel",
    "companion": "poor fit, too wide: perhaps a companion, saturation or a wrong colour",
    "wrong reference": "far from its reference_position: perhaps a wrong reference",
}


def in_words(reason: str) -> str:
    return _GUESSES.get(reason, reason)


def named_rejections(counts: Array) -> dict[str, int]:
    present = np.flatnonzero(counts).tolist()
    return {_NAMES[n]: int(counts[n]) for n in present if n > Reason.HELD_OUT}
