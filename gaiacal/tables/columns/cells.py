"""Numbers, identifiers and times out of columns of any type.

Text that cannot be read becomes a marker, so that it costs only its own row.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.arrays import Array
from gaiacal.instrument.clock import ALWAYS, NAMED_MONTH, NO_TIME, ZONE_SPELLINGS

EMPTY_WORDS = ("", "null", "nan", "-nan", "--", "-", "na", "n/a", "#n/a", "<na>", "none", "nat")
# Spellings of true and false, as programs write them, and spreadsheets in several languages.
_TRUE = r"(?i)^(b')?\.?(t|true|y|yes|on|wahr|vrai|verdadero|verdadeiro|vero|waar)\.?'?$"
_FALSE = r"(?i)^(b')?\.?(f|false|n|no|off|falsch|faux|falso|onwaar)\.?'?$"
UNREADABLE_TIME = ALWAYS
NO_ID = -(2**63)

NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
ACCOUNTANTS_MINUS = r"^\(([\d.]+(?:[eE][+-]?\d+)?)\)$|^([\d.]+(?:[eE][+-]?\d+)?)-$"
_YEAR_FIRST = r"^\d{4}(-\d\d?-\d\d?|\d{4}(T|$))"


def is_text(column: Any) -> bool:
    return column.type in (pa.string(), pa.large_string(), pa.string_view())


def plain(column: Any) -> Any:
    """The column as one Arrow array, neither chunked nor dictionary-encoded."""
    if isinstance(column, np.ndarray):
        return pa.array(column, from_pandas=True)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def tidy(column: Any) -> Any:
    """The column as text without padding, with null for each of the `EMPTY_WORDS`."""
    text = pc.utf8_trim_whitespace(plain(column).cast(pa.string()))
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(EMPTY_WORDS)), None, text)


def parse_numbers(text: Any) -> Any:
    """An Arrow array of doubles from text: null where empty, infinite where unreadable."""
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_normalize(tidy(text), "NFKC"), "−", "-")
        text = pc.replace_substring_regex(text, r"^([+-]?[\d.]+)[dD]([+-]?\d+)$", r"\1e\2")
        text = pc.replace_substring_regex(text, ACCOUNTANTS_MINUS, r"-\1\2")
        return pc.if_else(pc.match_substring_regex(text, NUMBER), text, "inf").cast(pa.float64())


def numbers(column: Any) -> Array:
    """The column as NumPy integers or floats; NaN where empty and infinite where unreadable."""
    if isinstance(column, np.ndarray):
        return column
    column = plain(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.to_numpy(zero_copy_only=False)
    parsed = parse_numbers(column) if is_text(column) else column.cast(pa.float64())
    return parsed.to_numpy(zero_copy_only=False)


def holds_numbers(column: Any) -> bool:
    """Whether an Arrow array holds only numbers, even if they are written as text."""
    if is_text(column):
        return bool(np.isfinite(numbers(column)).all())
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def truth_as_numbers(column: Any) -> Any:
    """The column as text, with "1" and "0" for every spelling of true and false."""
    text = tidy(column)
    for pattern, number in ((_TRUE, "1"), (_FALSE, "0"), (r"^0,0*$", "0")):
        text = pc.replace_substring_regex(text, pattern, number)
    return text


def damaged_ids(column: Any) -> Array:
    """Whether each 64-bit identifier has been through a float, and so has lost digits."""
    column = plain(column)
    if pa.types.is_floating(column.type):
        exact = 2.0 ** (24 if column.type == pa.float32() else 53)
        return np.abs(numbers(column)) > exact
    if is_text(column):
        rounded, pointed = (
            pc.match_substring_regex(column, rf"^\s*{pattern}\s*$").fill_null(False)
            for pattern in (r"\d([.,]\d+)?[eE]\+?\d\d", r"\d{16,19}[.,]0*")
        )
        # Ids that are written like 123.0 are intact if any of them has a value that a float could
        # neither hold nor print.
        digits = pc.replace_substring_regex(column.filter(pointed)[:1000], r"[.,].*|\s", "")
        whole = any(int(n) != int(float(n)) and not n.endswith("0") for n in digits.to_pylist())
        return np.asarray((rounded if whole else pc.or_(rounded, pointed)).to_numpy(False))
    return np.zeros(len(column), bool)


def identifiers(column: Any) -> Array:
    """The column as exact int64 ids, also from designations like "Gaia DR3 42"; else `NO_ID`."""
    column = plain(column)
    if pa.types.is_floating(column.type):
        values = numbers(column)
        return np.where(np.isfinite(values) & ~damaged_ids(column), values, NO_ID).astype(np.int64)
    if not pa.types.is_integer(column.type):
        text = pc.replace_substring_regex(tidy(column), r"(?i)^(gaia\s*e?dr\d\s+|')|[.,]0*$", "")
        whole = pc.match_substring_regex(text, r"^-?(\d{1,18}|[1-8]\d{18}|9[01]\d{17})$")
        column = pc.if_else(whole, text, None)
    return column.cast(pa.int64(), safe=False).fill_null(NO_ID).to_numpy()


def times(column: Any) -> Array:
    """The column as instants, in nanoseconds since 1970.

    An empty cell gives `NO_TIME`. One that cannot be read, or whose order of day and month is in
    doubt, gives `UNREADABLE_TIME`.
    """
    column = plain(column)
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("s"))
    if pa.types.is_timestamp(column.type):
        scale = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}[column.type.unit]
        ticks = column.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
        limit = (2**63 - 2) // scale
        if ticks.min(initial=0) > -limit and ticks.max(initial=0) < limit:
            return ticks * scale
        beyond = np.where(ticks == NO_TIME, NO_TIME, UNREADABLE_TIME)
        return np.where((ticks > -limit) & (ticks < limit), ticks * scale, beyond)
    text = tidy(column)
    # Arrow is slow to fail, so the first cell chooses between its two parsers.
    first = text.drop_null()[:1].to_pylist()
    zoned = bool(first) and (first[0].endswith("Z") or "+" in first[0] or "-" in first[0][10:])
    try:
        return times(text.cast(pa.timestamp("ns", "UTC" if zoned else None)))
    except pa.ArrowInvalid:
        return _unusual_times(text)


def _unusual_times(text: Any) -> Array:
    spelled = pc.utf8_upper(text)
    for pattern, replacement in (
        (r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", r"\1-\2-\3"),
        *ZONE_SPELLINGS,
        (r"\s*(UTC|GMT|UT)$", "Z"),
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r":59:60(\.\d*)?", ":59:59.999999"),  # a leap second
    ):
        spelled = pc.replace_substring_regex(spelled, pattern, replacement)
    named = pc.if_else(pc.match_substring_regex(spelled, f"(?i)^({NAMED_MONTH})"), spelled, None)
    spelled = pc.if_else(pc.match_substring_regex(spelled, _YEAR_FIRST), spelled, None)
    parsed = pd.to_datetime(spelled.to_pandas(), format="ISO8601", utc=True, errors="coerce")
    instants = times(pa.array(parsed))
    if named.null_count < len(named):
        parsed = pd.to_datetime(named.to_pandas(), format="mixed", utc=True, errors="coerce")
        instants = np.where(instants == NO_TIME, times(pa.array(parsed)), instants)
    given = text.is_valid().to_numpy(zero_copy_only=False)
    return np.where(given & (instants == NO_TIME), UNREADABLE_TIME, instants)
