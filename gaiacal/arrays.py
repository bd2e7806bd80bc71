"""Array types, and the `attrs` fields that the domain classes share."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import attrs
import cattrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from gaiacal.errors import SettingError

Item = TypeVar("Item")
Key = TypeVar("Key")
Array: TypeAlias = NDArray[Any]
Validator: TypeAlias = Callable[[Any, "attrs.Attribute[Any]", Any], None]


# Between a record and the plain values that JSON holds, as in `structure(fields, Diagnosis)`.
_CONVERTER = cattrs.Converter(detailed_validation=False)
structure, unstructure = _CONVERTER.structure, _CONVERTER.unstructure


def frozen_array(values: ArrayLike) -> Array:
    """A read-only float64 copy of the values."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def as_tuple(values: Iterable[Any]) -> tuple[Any, ...]:
    """Convert to a tuple. mypy can follow this converter's type, but not that of `tuple` itself."""
    return tuple(values)


def canonical(name: object) -> str:
    """A column's name in lower case, without padding, and with underscores between its words."""
    return "_".join(str(name).lower().replace("-", " ").split())


def column_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Convert one column name or several to a tuple of `canonical` names, without repeats."""
    listed = one_or_several(names)
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise SettingError(f"give the names of columns, not {names!r}", names)
    return tuple(dict.fromkeys(map(canonical, listed)))


def array_field(ndim: int = 1) -> Any:
    """A field for a read-only array of finite numbers. It compares by value, with a short repr."""

    def check(_: Any, attribute: "attrs.Attribute[Any]", value: Array) -> None:
        if value.ndim != ndim or not np.isfinite(value).all():
            raise SettingError(f"{attribute.name} must be a {ndim}-D array of finite numbers")

    by_value = attrs.cmp_using(eq=np.array_equal)
    return attrs.field(
        converter=frozen_array, validator=check, eq=by_value, hash=False, repr=_shape
    )


def _shape(values: Array) -> str:
    return f"<array {'×'.join(map(str, values.shape))}>"


def requires(test: Callable[[Any], object], wanted: str) -> Validator:
    """A validator that raises `SettingError` if `test` fails, and says what was `wanted`."""

    def check(_: Any, attribute: "attrs.Attribute[Any]", value: Any) -> None:
        try:
            valid = test(value)
        except (TypeError, AttributeError):
            valid = False
        if not valid:
            raise SettingError(f"{attribute.name} must be {wanted}, not {value!r}", value)

    return check


def whole_number(low: int, high: int) -> Validator:
    return requires(
        lambda value: isinstance(value, int | np.integer) and low <= value <= high,
        f"a whole number from {low} to {high:,}",
    )


def one_of(*choices: str) -> Validator:
    return requires(lambda value: value in choices, "one of " + ", ".join(choices))


positive = requires(lambda value: 0 < value < math.inf, "a positive number")
not_negative = requires(lambda value: 0 <= value < math.inf, "zero or a positive number")
finite = requires(math.isfinite, "a finite number")
fraction = requires(lambda value: 0 <= value <= 1, "between 0 and 1")
optional_positive = attrs.validators.optional(positive)


def aligned_zeros(shape: tuple[int, ...], dtype: type = float) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.zeros(size + 64, np.uint8)
    start = -space.ctypes.data % 64
    return space[start : start + size].view(dtype).reshape(shape)


def group_rows(keys: Array) -> dict[int, Array]:
    """For each integer key, the numbers of the rows that hold it, in rising order."""
    if not len(keys):
        return {}
    low = keys.min()
    narrow = keys.max() - low < 2**16  # NumPy sorts 16-bit keys in linear time
    order = np.argsort((keys - low).astype(np.uint16) if narrow else keys, kind="stable")
    ordered = keys[order]
    starts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    firsts = ordered[np.concatenate([[0], starts])].tolist()
    return dict(zip(firsts, np.split(order, starts), strict=True))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group the items by their key. Each group keeps the items' order."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def one_or_several(given: Any) -> list[Any]:
    """A list, from an argument that may be one thing or many. Text is one thing."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(given) if several and not getattr(given, "isscalar", False) else [given]


def among(values: Array, ordered: Array) -> Array:
    """Whether each of the `values` is in the sorted array `ordered`."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    return np.asarray(ordered.take(np.searchsorted(ordered, values), mode="clip") == values)


def in_parts(rows: Array, size: int) -> Iterator[Array]:
    """Split `rows` into consecutive parts of at most `size`."""
    return (rows[first : first + size] for first in range(0, len(rows), size))


def joined_with_nan(parts: Sequence[Array], axis: int) -> Array:
    """Concatenate arrays along one axis. On the others, the smaller ones are padded with NaN."""
    shape = np.max([part.shape for part in parts], axis=0)
    ends = np.cumsum([part.shape[axis] for part in parts])
    shape[axis] = ends[-1]
    joined = np.full(shape, np.nan, parts[0].dtype)
    for part, target in zip(parts, np.split(joined, ends[:-1], axis), strict=True):
        target[tuple(map(slice, part.shape))] = part
    return joined


def medians(values: Array, groups: Array) -> Array:
    """For each value, the median of its group. The groups are numbered from 0, with none empty."""
    ordered, counts = values[np.lexsort((values, groups))], np.bincount(groups)
    starts = counts.cumsum() - counts
    return ((ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2)[groups]


def robust_scatter(values: Array) -> float:
    """The standard deviation of a normal distribution with the same median absolute deviation."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def significant(value: Any, digits: int) -> float:
    """A number, rounded to so many significant digits."""
    return float(f"{value:.{digits}g}")


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def read_only(values: Array) -> Array:
    """A contiguous, read-only view. Its numba type is fixed, so a kernel compiles only once."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view
