"""The archive's two products, in any of its formats, as tables of one plain form.

A plain table has `source_id`, `transit_id`, and a list of numbers in each other cell, in the
archive's units. An empty cell is an empty list, or NaN.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.arrays import Array
from gaiacal.dr4 import units
from gaiacal.dr4.downloads import KEY_COLUMNS, bare
from gaiacal.errors import TableError
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import field_of, is_nested
from gaiacal.tables.columns.table import Columns

STRIPS = 9
SAMPLES = KEY_COLUMNS["EPOCH_IMAGE"]
_ROWS = 8192  # converted at a time


class Product(NamedTuple):
    """The columns that are read of one kind of table."""

    name: str
    required: tuple[str, ...]  # the first tells this product from the others
    optional: Mapping[str, float]  # each with the value that stands in if the column is absent


_OF_A_SCAN = ("scan_pos_angle", "parallax_factor_al")
_VERDICTS = {"used_by_agis_al": 1, "agis_source_excess_noise": np.nan}
ASTROMETRY = Product(
    "EPOCH_ASTROMETRY",
    ("centroid_pos_al", "centroid_pos_error_al", "obs_time_tcb", *_OF_A_SCAN),
    {"obs_time_bary_corr": 0, "outlier_flag": 0, **_VERDICTS},
)
# Making windows takes more columns of EPOCH_ASTROMETRY than a fit does.
WHOLE_ASTROMETRY = ASTROMETRY._replace(
    optional=dict(ASTROMETRY.optional)
    | dict.fromkeys(("ipd_error_al", "ccd_proc_flags", "multipeak", "blended", "gates"), np.nan)
    | dict.fromkeys(("nu_eff_used_in_astrometry", "nu_eff_error", "g_mag"), np.nan)
    | dict.fromkeys(("source_dist_to_last_ci", "mu", "ac_rate"), np.nan)
)
IMAGE = Product(
    "EPOCH_IMAGE",
    (SAMPLES, "n_samp_al", "n_samp_ac", "sample_pos_al", "sample_size_al"),
    dict.fromkeys(("shear_term_al", "background", "gates", "ccd_proc_flags", "ccd_row"), np.nan),
)
LOCATED = Product(
    "located windows",
    ("al_mas", "al_error_mas", "attitude_error_mas", "flag", "epoch_yr", *_OF_A_SCAN),
    {"chi2": np.nan, **_VERDICTS},
)
# The units that columns are wanted in. Wavenumbers are told apart by their size.
_UNITS = {
    **dict.fromkeys(("centroid_pos_al", "centroid_pos_error_al", "ipd_error_al"), "mas"),
    **dict.fromkeys(("al_mas", "al_error_mas", "attitude_error_mas"), "mas"),
    **dict.fromkeys(("agis_source_excess_noise", "sample_pos_al"), "mas"),
    "obs_time_bary_corr": "ns",
    "scan_pos_angle": "deg",
}
_TIMES = {"obs_time_tcb": units.times_as_ns, "epoch_yr": units.years_from_epoch}


def read_product(batches: Iterable[Columns], product: Product) -> Iterator[Any]:
    """Yield plain tables from the batches that hold this product, and skip the other product's."""
    found, radians = False, False
    for columns in batches:
        names = set(map(bare, columns.names))
        held = {name for name, key in KEY_COLUMNS.items() if bare(key) in names}
        if held and product.name in KEY_COLUMNS.keys() - held:
            continue
        whole, found = _selected(columns, product), found or len(columns) > 0
        radians &= columns.first_row > 0  # a table keeps its unit from one batch to the next
        for start in range(0, len(whole), _ROWS):
            table = _plain(whole.part(start, start + _ROWS), product)
            if "scan_pos_angle" in whole and not whole.unit("scan_pos_angle"):
                radians = radians or _has_radians(pa.table(table))
                if radians:
                    lengths, angles = lists_of(table, "scan_pos_angle")
                    table["scan_pos_angle"] = _as_lists(lengths, np.degrees(angles))
            yield pa.table(table)
    if not found:
        raise TableError(
            f"the inputs given for {product.name} have no rows of it; check their order, and "
            "that the download is whole"
        )


def _selected(columns: Columns, product: Product) -> Columns:
    """The product's own columns, under the archive's names."""
    own = {bare(name): name for name in reversed(columns.names)}
    if missing := [name for name in ("source_id", *product.required) if bare(name) not in own]:
        raise columns.error(
            f"it is not a table of {product.name} as gaiacal knows it: it lacks "
            f"{', '.join(missing)}, and has {', '.join(columns.other_names[:60])}"
        )
    names = ("source_id", "transit_id", *product.required, *product.optional)
    wanted = {name: own[bare(name)] for name in names if bare(name) in own}
    arrays = {name: cells.plain(columns.raw(given)) for name, given in wanted.items()}
    fields = [field_of(name, arrays[name].type, columns.unit(wanted[name])) for name in wanted]
    return Columns(pa.table(arrays, pa.schema(fields)), columns.label, columns.first_row)


def _plain(columns: Columns, product: Product) -> dict[str, Any]:
    table: dict[str, Any] = {
        name: columns.identifiers(name) if name in columns else np.full(len(columns), cells.NO_ID)
        for name in ("source_id", "transit_id")
    }
    for name in (*product.required, *product.optional):
        if name not in columns:
            lengths = np.ones(len(columns), int)
            values = lengths * product.optional[name]
        else:
            lengths, values = _lists(columns, name)
            if name in _TIMES:
                values = _TIMES[name](columns, name, values)
            elif name in _UNITS and columns.unit(name):
                values = columns.converted(name, values, _UNITS[name])
        table[name] = _as_lists(lengths, values.astype("f4" if name == SAMPLES else "f8"))
    return table


def _as_lists(lengths: Array, values: Array) -> Any:
    return pa.LargeListArray.from_arrays(np.append(0, lengths.cumsum()), values)


def _has_radians(table: Any) -> bool:
    ones = np.ones(len(table), int)
    if "epoch_yr" in table.column_names:
        years = by_window(table, "epoch_yr", ones)
    else:
        years = units.epoch_years(by_window(table, "obs_time_tcb", ones), np.zeros(1))
    angle = by_window(table, "scan_pos_angle", ones)
    return units.are_radians(angle, table["source_id"].to_numpy(), years)


def _lists(columns: Columns, name: str) -> tuple[Array, Array]:
    """The number of values in each row of a column, and all those values as floats.

    An empty value becomes NaN, and true becomes 1.
    """
    column = cells.plain(columns.raw(name))
    if cells.is_text(column):
        # Brackets around a lone number hold no array.
        column = pc.replace_substring_regex(column, cells.ACCOUNTANTS_MINUS, r"-\1\2")
        column = pc.replace_substring_regex(column, r"(\d{4}-\d\d-\d\d) (\d\d:)", r"\1T\2")
        inner = pc.utf8_trim_whitespace(pc.replace_substring_regex(column, r"[\[\](){}'\"]", ""))
        inner = pc.if_else(pc.equal(inner, ""), None, inner)
        column = pc.split_pattern_regex(inner, r"\s*,\s*|\s+")
    lengths = np.ones(len(column), int)
    while is_nested(column.type):
        ends = np.append(0, pc.list_value_length(column).fill_null(0).to_numpy().cumsum())
        lengths, column = np.diff(ends[np.append(0, lengths.cumsum())]), column.flatten()
    if name == "obs_time_tcb" and _holds_dates(column):
        return lengths, units.timestamps_as_ns(column)
    if pa.types.is_duration(column.type):
        column = column.cast(pa.duration("ns")).cast(pa.int64())
    if pa.types.is_temporal(column.type):
        raise columns.error(f"column {name} holds dates; give it as numbers")
    values = cells.numbers(cells.truth_as_numbers(column) if cells.is_text(column) else column)
    if cells.is_text(column) and np.isinf(values).any():
        row = int(np.searchsorted(lengths.cumsum(), np.isinf(values).argmax(), "right"))
        raise columns.cell_error(name, row, "it must hold numbers; mend it, or empty the cell")
    return lengths, values.astype(float)


def _holds_dates(column: Any) -> bool:
    if cells.is_text(column):
        return bool(pc.any(pc.match_substring_regex(column, r"^\d{4}-\d\d-\d\d")).as_py())
    return bool(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))


def lists_of(table: Any, name: str) -> tuple[Array, Array]:
    """The number of values in each row of a plain table's column, and all those values."""
    column = cells.plain(table[name])
    return pc.list_value_length(column).to_numpy(), column.flatten().to_numpy()


def by_window(table: Any, name: str, counts: Array) -> Array:
    """A value for each window, where the rows of a plain table stand for `counts` windows.

    A single value holds for all of its row's windows. If a row has ten values, the first is the sky
    mapper's. A row that stands for one window takes the mean of its values.
    """
    lengths, values = lists_of(table, name)
    transit = (STRIPS, STRIPS + 1)
    known = (lengths <= 1) | (counts <= 1) | (lengths == counts)
    if not (known := known | (np.isin(lengths, transit) & np.isin(counts, transit))).all():
        odd = int(known.argmin())
        raise TableError(
            f"source {table['source_id'][odd]}, transit {table['transit_id'][odd]}: {name} has "
            f"{lengths[odd]} values for {counts[odd]} windows; give one value, or one for each "
            "window, with or without the sky mapper's first"
        )
    row = np.arange(len(counts)).repeat(counts)
    from_end = np.where(lengths[row] == 1, 1, counts.cumsum()[row] - np.arange(len(row)))
    place = np.where(from_end <= lengths[row], lengths.cumsum()[row] - from_end, -1)
    found = np.append(values, np.nan)[place]
    if (several := ((counts == 1) & (lengths > 1))[row]).any():
        owner, given = np.arange(len(counts)).repeat(lengths), np.isfinite(values)
        total, number = (np.bincount(owner[given], v, len(counts)) for v in (values[given], None))
        found[several] = (total / np.where(number > 0, number, np.nan))[row[several]]
    return found


def by_strip(table: Any, name: str) -> Array:
    """A column's values as [transit, AF1–9], from a plain table with a row for each transit."""
    return by_window(table, name, np.full(len(table), STRIPS)).reshape(-1, STRIPS)
