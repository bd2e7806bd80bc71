"""FITS tables. Scaling and nulls follow section 7.3 of the standard, for every kind of column."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array, canonical
from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.instrument import clock
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import column_to_arrow, field_of, nested
from gaiacal.tables.columns.names import event_rank
from gaiacal.tables.formats.astro import like_the_first, quietly
from gaiacal.tables.formats.endings import BATCH_ROWS, is_gzipped, read_whole

_HEAP_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "L": "u1"}
_DAYS = {"s": 1 / 86_400, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "a": 365.25, "yr": 365.25}


def read_fits(path: PathLike) -> Iterator[Any]:
    """Yield a FITS file's tables, mapped from disk and converted to Arrow a batch at a time."""
    from astropy.io import fits

    content = read_whole(path) if is_gzipped(path) else None
    source = path if content is None else io.BytesIO(content)
    with quietly(fits.open, source, lazy_load_hdus=False, character_as_bytes=True) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise TableError(f"{path} holds no table; for an image, run gaiacal extract first")
        whole = np.memmap(path, mode="r") if content is None else np.frombuffer(content, np.uint8)
        for hdu in like_the_first(path, tables, lambda each: each.columns.names):
            yield from _batches(hdu, {**hdus[0].header, **hdu.header}, whole, path)


def _batches(hdu: Any, header: dict[str, Any], whole: Array, path: PathLike) -> Iterator[Any]:
    size = header["NAXIS1"] * header["NAXIS2"]
    heap = whole[hdu.fileinfo()["datLoc"] + header.get("THEAP", size) :]
    for start in range(0, max(header["NAXIS2"], 1), BATCH_ROWS):
        fields, arrays, rows = [], [], slice(start, start + BATCH_ROWS)
        for number, column in enumerate(hdu.columns, 1):
            array = quietly(_column, hdu, number - 1, rows, heap)
            array, unit = _in_utc(array, column, header, number, path)
            fields.append(field_of(column.name, array.type, unit))
            arrays.append(array)
        yield pa.table(arrays, schema=pa.schema(fields))


def _column(hdu: Any, place: int, rows: slice, heap: Array) -> Any:
    column = hdu.columns[place]
    kind, in_heap = str(column.format.format), getattr(column.format, "p_format", None)
    raw = np.ndarray.view(hdu.data, np.ndarray)[hdu.data.dtype.names[place]][rows]
    as_text = hdu.header["XTENSION"] == "TABLE"
    if as_text or (in_heap or kind) not in _HEAP_TYPES or kind == "L":
        values = np.asarray(hdu.data.field(place)[rows])
        if (as_text or kind == "L") and raw.ndim == 1 and values.dtype.kind in "bif":
            # astropy gives 0 or false for a null.
            nulls = [b"", str(column.null).strip().encode()]
            mask = np.isin(np.char.strip(raw), nulls) if as_text else raw == 0
            return pa.array(values, mask=mask)
        return column_to_arrow(np.char.rstrip(values) if values.dtype.kind in "SU" else values)
    if not in_heap:
        return nested(_physical(raw.ravel(), column), raw.shape[1:])
    lengths, offsets = raw.astype(np.int64).reshape(-1, 2).T
    stored = np.dtype(_HEAP_TYPES[in_heap])
    parts = map(slice, offsets.tolist(), (offsets + lengths * stored.itemsize).tolist())
    values = np.concatenate([heap[:0], *(heap[part] for part in parts)]).view(stored)
    if in_heap == "L":
        entries = pa.array(values == ord("T"), mask=values == 0)
    else:
        entries = _physical(values, column)
    return pa.LargeListArray.from_arrays(np.append(0, lengths.cumsum()), entries)


def _physical(stored: Array, column: Any) -> Any:
    """The physical values, TZERO + TSCAL × stored. TNULL is compared with the stored value."""
    stored = np.array(stored, stored.dtype.newbyteorder("="))
    whole, scale, zero = stored.dtype.kind in "iu", column.bscale or 1, column.bzero or 0
    mask = stored == int(column.null) if whole and column.null not in (None, "") else None
    if scale == 1 and zero == 0:
        return pa.array(stored, mask=mask)
    if whole and scale == 1 and zero == 2**63:
        return pa.array(stored.astype(np.int64).view(np.uint64) ^ np.uint64(2**63), mask=mask)
    if whole and scale == 1 and zero == int(zero) and abs(zero) < 2**62:
        return pa.array(stored.astype(np.int64) + int(zero), mask=mask)
    return pa.array(zero + scale * stored.astype(float), mask=mask)


def _in_utc(
    array: Any, column: Any, header: dict[str, Any], number: int, path: PathLike
) -> tuple[Any, str]:
    """Convert a column of times to UTC, from the scale that TIMESYS or its own TCTYPn names.

    Other columns are unchanged. Returns the column and its unit.
    """

    name = canonical(column.name)
    unit = str(column.unit or "")
    stated = str(header.get(f"TCTYP{number}", "")).upper()
    system = (
        stated if stated in clock.TIME_SCALES else str(header.get("TIMESYS", "UTC")).strip().upper()
    )
    in_words = re.search("obmt|rev", f"{name} {unit}".lower())
    if (event_rank(name) is None or in_words) and stated not in clock.TIME_SCALES:
        return array, unit
    is_mjd = "mjd" in name
    if system not in clock.TIME_SCALES:
        raise TableError(
            f"{path}: its times are in {system}, which cannot be turned into UTC; convert them"
        )
    whole: Any
    part: Any
    if getattr(array.type, "list_size", 0) == 2:  # a Julian date in two parts
        whole, part = cells.numbers(array.flatten()).reshape(-1, 2).T
        whole = whole + (_reference_mjd(header) or -2_400_000.5)
    elif clock.TIME_SCALES[system] == "utc" and (is_mjd or cells.is_text(array)):
        return array, unit
    elif cells.is_text(array):
        instants = cells.times(array)
        whole, part = np.where(instants > clock.ALWAYS, np.divmod(instants, clock.DAY), np.nan)
        whole, part = whole + clock.MJD_OF_1970, part / clock.DAY
    elif is_mjd:
        whole, part = cells.numbers(array), 0.0
    elif (reference := _reference_mjd(header)) is not None:
        step = str(header.get(f"TCUNI{number}") or unit or header.get("TIMEUNIT", "s"))
        whole, per = reference, _DAYS.get(step.removesuffix("ay"), np.nan)
        part = (cells.numbers(array) + header.get("TIMEZERO", header.get("TIMEOFFS", 0))) * per
    else:
        return array, unit
    known = (whole + part > 0) & (whole + part < 125_000)
    instants = clock.from_scale(np.where(known, whole, 60_000), np.where(known, part, 0), system)
    if is_mjd:
        return pa.array(instants / clock.DAY + clock.MJD_OF_1970, mask=~known), unit
    return pa.array(instants, pa.timestamp("ns", "UTC"), mask=~known), ""


def _reference_mjd(header: dict[str, Any]) -> float | None:
    for key, offset in (("MJDREF", 0.0), ("JDREF", -2_400_000.5), ("BJDREF", -2_400_000.5)):
        if f"{key}I" in header or key in header:
            whole = header[f"{key}I" if f"{key}I" in header else key]
            part = header.get(f"{key}F", 0)
            return float(whole + offset + part)
    if "DATEREF" in header:
        return clock.instant(header["DATEREF"]) / clock.DAY + clock.MJD_OF_1970
    return None
