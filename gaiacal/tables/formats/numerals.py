"""Decimal commas, thousands separators, and the type of a column of text."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.tables.columns.cells import tidy
from gaiacal.tables.columns.names import is_identifier, is_known, is_numeric

_BLANK = "'’ \u00a0\u202f"  # these can only separate thousands
_OTHER = {",": ".", ".": ","}


def _number(decimal: str) -> str:
    grouped = rf"\d{{1,3}}([{_OTHER[decimal]}{_BLANK}]\d{{3}})+"
    return rf"^[+\-−]?(\d*|{grouped})([{decimal}]\d*)?([eE][+-]?\d+)?$"


def _matches(text: Any, pattern: str) -> Any:
    return pc.match_substring_regex(text, pattern)


def _any(mask: Any) -> bool:
    return bool(pc.any(mask).as_py())


def _either_way(mark: str) -> str:
    """A pattern for numbers like 1,234, whose `mark` may separate thousands or decimals."""
    return rf"^[+\-−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def decimal_marks(names: Sequence[str], columns: Sequence[Any], path: PathLike) -> list[str | None]:
    """Each column's decimal mark, or None where its cells are to be taken as they stand."""
    shown: list[set[str]] = []
    for column in columns:
        comma, point = (_matches(column, _number(mark)) for mark in ",.")
        only = {",": pc.and_not(comma, point), ".": pc.and_not(point, comma)}
        shown.append({mark for mark, mask in only.items() if _any(mask)})
    in_file = set().union(*compress(shown, map(is_numeric, names)))
    marks: list[str | None] = []
    for name, column, own in zip(names, columns, shown, strict=True):
        possible = own or in_file
        if is_identifier(name) or not (possible or _any(_matches(column, f"[,{_BLANK}]"))):
            marks.append(None)
        elif len(possible) == 1:
            marks.append(min(possible))
        else:
            doubtful = _matches(column, _either_way(",." if "," in possible else ","))
            if is_numeric(name) and not own and _any(doubtful):
                value = column.filter(doubtful)[0].as_py()
                raise TableError(
                    f"{path}, column {name}: {value} may have a decimal mark or a "
                    "thousands separator; save it with decimal points and no separators"
                )
            marks.append(None if own or _any(doubtful) else ".")
    return marks


def with_decimal_points(text: Any, mark: str | None) -> Any:
    """Rewrite the numbers in a column of tidied text with decimal points and no separators."""
    if mark is None or not _any(_matches(text, f"[,{_BLANK}−{'.' if mark == ',' else ''}]")):
        return text
    bare = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_BLANK}]", "")
    bare = pc.replace_substring(pc.replace_substring(bare, mark, "."), "−", "-")
    return pc.if_else(_matches(text, _number(mark)), bare, text)


def _would_change(raw: Any, numbers: int, so_far: Any) -> bool:
    """Whether reading one of the user's own columns as numbers would change it.

    It would if the column holds labels, such as +7, or both 1.1 and 1.10; or only words like NA.
    """
    typed = pc.utf8_trim_whitespace(raw)
    if not numbers:
        return so_far == pa.null() and _any(pc.not_equal(typed, ""))
    padded = typed.filter(_matches(typed, r"^\d+\.\d*[1-9]0$"))
    return _any(pc.is_in(pc.utf8_rtrim(padded, "0"), typed)) or _any(_matches(typed, r"^\+\d+$"))


def narrowest_type(name: str, raw: Any, mark: str | None, so_far: Any) -> Any:
    """The first of null, int64, float64 and string that holds these cells without loss.

    It is never narrower than `so_far`, the type of the column's earlier cells.
    """
    if so_far == pa.string():
        return so_far
    text = with_decimal_points(tidy(raw), mark).drop_null()
    if not is_known(name) and _would_change(raw, len(text), so_far):
        return pa.string()
    if not len(text):
        return so_far
    if not is_numeric(name) and _any(_matches(text, r"^[+-]?0[\dxX]")):
        return pa.string()
    for kind in (pa.int64(), pa.float64())[so_far == pa.float64() :]:
        try:
            text[:64].cast(kind)  # Arrow is slow to fail on many cells
            text.cast(kind)
        except pa.ArrowInvalid:
            continue
        too_long = not is_numeric(name) and _any(_matches(text, r"^-?\d{16,}$"))
        return pa.string() if kind == pa.float64() and (is_identifier(name) or too_long) else kind
    return pa.string()
