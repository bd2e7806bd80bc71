"""Catalogs, as the Gaia archive and VizieR export them."""

import warnings
from typing import Any

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.arrays import Array, positive
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.sources.catalog import Catalog
from gaiacal.sources.colour import bp_rp_from_nu_eff
from gaiacal.tables import cells, names
from gaiacal.tables.colours import filled, read_bp_rp, read_temperature, read_wavenumber_as_bp_rp
from gaiacal.tables.columns import Columns
from gaiacal.tables.streams import open_stream

MAX_SOURCES = 100_000_000

# The archive clamps nu_eff to 1.24–1.72 per µm, so at those ends bp_rp knows better.
_UNCLAMPED_BP_RP = bp_rp_from_nu_eff([1.7199, 1.2401])
_TRUE = pa.array(["1", "true", "t", "yes", "y", "variable"])


@attrs.frozen
class Selection:
    """The limits for a clean source. A rule applies only where the catalog has its column."""

    max_ruwe: float = attrs.field(default=1.4, validator=positive)
    max_multi_peak_percent: float = 2.0

    def broken_rules(self, columns: Columns) -> Array:
        """For each row, 0 or the number of the first of `RULES` that it breaks."""
        broken = [
            _number(columns, "ruwe") > self.max_ruwe,
            _number(columns, "ipd_frac_multi_peak", "ipdfmp") > self.max_multi_peak_percent,
            _is_set(columns, "phot_variable_flag", "varflag", "var"),
            _is_set(columns, "duplicated_source", "dup"),
            _number(columns, "non_single_star", "nss") > 0,
        ]
        return np.select(broken, range(1, len(broken) + 1)).astype(np.int8)


def read_catalog(catalog: Any, selection: Selection | None = None) -> Catalog:
    """From a file's path or a table. Where an id comes twice, its first row counts."""
    if isinstance(catalog, Catalog):
        return catalog
    source, parts = open_stream(catalog, "the catalog"), []
    for columns in source.batches():
        if max(source.rows or 0, columns.first_row + len(columns)) > MAX_SOURCES:
            raise columns.error(f"a catalog may have {MAX_SOURCES:,} rows; keep those you observed")
        if (id_column := columns.first_of(*names.SOURCE_ID)) is None:
            raise columns.error("it has no source_id column; include that in the export")
        broken = (selection or Selection()).broken_rules(columns)
        parts.append((columns.identifiers(id_column), *_colours(columns), broken))
    ids, bp_rp, temperature, broken = map(np.concatenate, zip(*parts, strict=True))
    distinct, rows = np.unique(ids, return_index=True)
    rows = rows[distinct != cells.NO_ID]
    if not len(rows):
        raise TableError(
            f"{source.name}: no row has an integer source_id; export the catalog again"
        )
    return Catalog(ids[rows], bp_rp[rows], temperature[rows], broken[rows], source.name)


def _colours(columns: Columns) -> tuple[Array, Array]:
    """bp_rp or temperature from the best column that each row has."""
    kinds = (("temperature",), names.NU_EFF, names.BP_RP, names.BP, names.PSEUDOCOLOUR, names.TEFF)
    if not any(columns.first_of(*kind) for kind in kinds):
        raise columns.error("it has no colours; include nu_eff_used_in_astrometry or bp_rp")

    def read(reader: Any, choices: tuple[str, ...]) -> Array:
        name = columns.first_of(*choices)
        if name is None:
            return np.full(len(columns), np.nan)
        _warn_of_unreadable(columns, name)
        return np.asarray(reader(columns, name))

    from_nu_eff = read(read_wavenumber_as_bp_rp, names.NU_EFF)
    trusted = (from_nu_eff > _UNCLAMPED_BP_RP[0]) & (from_nu_eff < _UNCLAMPED_BP_RP[1])
    bp_rp = np.where(trusted, from_nu_eff, np.nan)
    for spare in (
        read(read_bp_rp, names.BP_RP),
        _number(columns, *names.BP) - _number(columns, *names.RP),
        from_nu_eff,
        read(read_wavenumber_as_bp_rp, names.PSEUDOCOLOUR),
    ):
        bp_rp = filled(bp_rp, spare)
    stated = read(read_temperature, ("temperature",))
    return np.where(np.isnan(stated), bp_rp, np.nan), filled(
        stated, read(read_temperature, names.TEFF)
    )


def _number(columns: Columns, *choices: str) -> Array:
    if (name := columns.first_of(*choices)) is None:
        return np.full(len(columns), np.nan)
    _warn_of_unreadable(columns, name)
    values = columns.numbers(name)
    return np.where(np.isfinite(values), values, np.nan)


def _warn_of_unreadable(columns: Columns, name: str) -> None:
    if (unreadable := np.isinf(columns.numbers(name))).any():
        remedy = f"{unreadable.sum():,} such cell(s) count as empty until they are plain numbers"
        message = columns.cell_error(name, int(unreadable.argmax()), remedy)
        warnings.warn(str(message), GaiacalWarning, stacklevel=2)


def _is_set(columns: Columns, *choices: str) -> Array:
    if (name := columns.first_of(*choices)) is None:
        return np.zeros(len(columns), bool)
    words = pc.utf8_lower(cells.tidy(columns.raw(name)))
    return np.asarray(pc.is_in(words, _TRUE).to_numpy(zero_copy_only=False))
