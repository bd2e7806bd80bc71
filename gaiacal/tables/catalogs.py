"""Catalogs, as the Gaia archive and VizieR export them."""

import warnings
from typing import Any, TypeAlias

import attrs
import numpy as np
import pyarrow.compute as pc

from gaiacal.arrays import Array, positive, requires
from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, SettingError, TableError
from gaiacal.tables.columns import cells, names
from gaiacal.tables.columns.colours import filled, read_bp_rp, read_nu_eff, read_temperature
from gaiacal.tables.columns.table import Columns, Table
from gaiacal.tables.streams import batches_of, is_path
from gaiacal.windows.reasons import RULES


@attrs.frozen(eq=False)
class Catalog:
    """A catalog of sources, sorted by id. A colour is a `bp_rp`, a `temperature`, or unknown.

    Args:
        source_id: 64-bit integers, sorted.
        bp_rp, temperature: In magnitudes and K; NaN where unknown.
        broken_rule: For each source, 0 if it may be used in calibration; else the number, from 1,
            of the first `Selection` rule that it breaks.
        name: What messages call the catalog.
        teff: The effective temperature in K. It is used, with a flag, where the colour is unknown.
    """

    source_id: Array
    bp_rp: Array
    temperature: Array
    broken_rule: Array  # 0 for a clean source, else 1 + the place in `RULES`
    name: str = "the catalog"
    teff: Array = attrs.Factory(lambda self: np.full(len(self), np.nan), takes_self=True)

    def __attrs_post_init__(self) -> None:
        if not len(self) or (np.diff(self.source_id) <= 0).any():
            raise SettingError("a catalog needs distinct ids in rising order; use read_catalog")

    def __len__(self) -> int:
        return len(self.source_id)

    def find(self, source_id: Array) -> Array:
        """The row of each `source_id`, or −1."""
        rows = np.minimum(np.searchsorted(self.source_id, source_id), len(self) - 1)
        return np.where(self.source_id[rows] == source_id, rows, -1)

    @property
    def removed(self) -> dict[str, int]:
        """How many sources each rule keeps out of calibration."""
        counts = np.bincount(self.broken_rule, minlength=len(RULES) + 1)[1:]
        return dict(zip(RULES, counts.tolist(), strict=True))


CatalogLike: TypeAlias = Catalog | PathLike | Table
MAX_SOURCES = 100_000_000
_SAME_COLOUR = 0.005  # the absolute and relative tolerance for the colours of a repeated id
_MAGNITUDES = (1.0, 30.0)  # Gaia's lie within these; placeholders such as 0 and 99 do not


@attrs.frozen
class Selection:
    """The limits for a clean source. A rule applies only where the catalog has its column.

    Args:
        max_ruwe: The highest renormalised unit weight error.
        max_multi_peak_percent: The highest `ipd_frac_multi_peak`.
    """

    max_ruwe: float = attrs.field(default=1.4, validator=positive)
    max_multi_peak_percent: float = attrs.field(
        default=2.0, validator=requires(lambda limit: limit >= 0, "0 or more")
    )

    def broken_rules(self, columns: Columns) -> Array:
        """For each row of these `columns`, 0 or the number of the first of `RULES` it breaks."""
        broken = [
            _number(columns, "ruwe") > self.max_ruwe,
            _number(columns, "ipd_frac_multi_peak", "ipdfmp") > self.max_multi_peak_percent,
            _is_set(columns, "phot_variable_flag", "varflag", "var"),
            _is_set(columns, "duplicated_source", "dup"),
            _number(columns, "non_single_star", "nss") > 0,
        ]
        return np.select(broken, range(1, len(broken) + 1)).astype(np.int8)


def read_catalog(catalog: CatalogLike, selection: Selection | None = None) -> Catalog:
    """Read a catalog of sources and their colours from a Gaia archive or VizieR export.

    A `source_id` that is listed more than once, with different colours, gets no colour.

    Args:
        catalog: A file's path, or a table.
        selection: The limits that a source must meet to be used in calibration.
    """
    if isinstance(catalog, Catalog):
        return catalog
    if not isinstance(selection, Selection | None):
        raise SettingError(f"selection must be a Selection, not {selection!r}", selection)
    name = str(catalog) if is_path(catalog) else "the catalog"
    parts: list[tuple[Array, ...]] = []
    for columns in batches_of(catalog, name):
        if sum(len(part[0]) for part in parts) + len(columns) > MAX_SOURCES:
            raise columns.error(f"a catalog may have {MAX_SOURCES:,} rows; keep those you observed")
        if (id_column := names.source_id_column(columns.names)) is None:
            raise columns.error("it has no source_id column; include that in the export")
        broken = (selection or Selection()).broken_rules(columns)
        parts.append((columns.identifiers(id_column), *_colours(columns), broken))
    ids, *colours, broken = map(np.concatenate, zip(*parts, strict=True))
    distinct, rows, place = np.unique(ids, return_index=True, return_inverse=True)
    rows, first = rows[distinct != cells.NO_ID], rows[place]
    np.maximum.at(broken, first, broken)
    for values in colours:
        np.fmax.at(highest := values.copy(), first, values)
        np.fmin.at(values, first, values)
        values[~np.isclose(values, highest, _SAME_COLOUR, _SAME_COLOUR)] = np.nan
    if not len(rows):
        raise TableError(f"{name}: no row has an integer source_id; export the catalog again")
    nameless = int((ids == cells.NO_ID).sum())
    lost = {"have no integer source_id": nameless, "repeat one": len(ids) - len(rows) - nameless}
    for what, count in lost.items():
        if count:
            message = f"{name}: {count:,} row(s) {what}, and were left out"
            warnings.warn(message, GaiacalWarning, stacklevel=2)
    bp_rp, temperature, teff = (values[rows] for values in colours)
    return Catalog(ids[rows], bp_rp, temperature, broken[rows], name, teff)


def given_catalog(catalog: CatalogLike | None) -> Catalog | None:
    """Read the catalog that an argument gives. None stays None."""
    return None if catalog is None else read_catalog(catalog)


def _colours(columns: Columns) -> tuple[Array, Array, Array]:
    """Each row's bp_rp, temperature and teff, from the best columns that the row has.

    bp_rp is NaN where a temperature is stated.
    """
    kinds = (("temperature",), names.NU_EFF, names.BP_RP, names.BP, names.PSEUDOCOLOUR, names.TEFF)
    if not any(columns.first_of(*kind) for kind in kinds):
        raise columns.error("it has no colours; include nu_eff_used_in_astrometry or bp_rp")

    bands = np.array([_number(columns, *names.BP), _number(columns, *names.RP)])
    bp, rp = np.where((bands > _MAGNITUDES[0]) & (bands < _MAGNITUDES[1]), bands, np.nan)
    bp_rp = _number(columns, *names.NU_EFF, read=read_nu_eff)
    bp_rp = filled(filled(bp_rp, _number(columns, *names.BP_RP, read=read_bp_rp)), bp - rp)
    bp_rp = filled(bp_rp, _number(columns, *names.PSEUDOCOLOUR, read=read_nu_eff))
    stated = _number(columns, "temperature", read=read_temperature)
    teff = _number(columns, *names.TEFF, read=read_temperature)
    return np.where(np.isnan(stated), bp_rp, np.nan), stated, teff


def _number(columns: Columns, *choices: str, read: Any = Columns.numbers) -> Array:
    """The first of these columns that the table has, as `read` gives it; else NaN."""
    if (name := columns.first_of(*choices)) is None:
        return np.full(len(columns), np.nan)
    if (unreadable := np.isinf(columns.numbers(name))).any():
        remedy = f"{unreadable.sum():,} such cell(s) count as empty until they are plain numbers"
        message = columns.cell_error(name, int(unreadable.argmax()), remedy)
        warnings.warn(str(message), GaiacalWarning, stacklevel=2)
    values = read(columns, name)
    return np.where(np.isfinite(values), values, np.nan)


def _is_set(columns: Columns, *choices: str) -> Array:
    if (name := columns.first_of(*choices)) is None:
        return np.zeros(len(columns), bool)
    text = pc.replace_substring_regex(cells.tidy(columns.raw(name)), "(?i)^variable$", "1")
    return np.asarray(cells.numbers(cells.truth_as_numbers(text)) == 1)
