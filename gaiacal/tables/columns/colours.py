"""The colour columns of window tables and catalogs."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.colour import bp_rp_from_nu_eff
from gaiacal.tables.columns.table import Columns

_TEMPERATURES_K = (100.0, 1e9)
_WAVENUMBERS = (0.5, 3.0)  # per µm
_BP_RP = (-5.0, 15.0)


def read_temperature(columns: Columns, name: str) -> Array:
    """A column of temperatures in K; NaN where there is no plausible value."""
    values = columns.numbers(name, "K")
    return _within(columns, name, values, _TEMPERATURES_K, "give temperatures in K")


def read_bp_rp(columns: Columns, name: str) -> Array:
    return _within(columns, name, columns.numbers(name), _BP_RP, "give bp_rp in magnitudes")


def read_nu_eff(columns: Columns, name: str) -> Array:
    """A column of effective wavenumbers, converted to bp_rp; NaN where there is no usable value."""
    values = columns.numbers(name, "1/um")
    per_nm = (values > _WAVENUMBERS[0] / 1000) & (values < _WAVENUMBERS[1] / 1000)
    if per_nm.any():
        values = np.where(per_nm, values * 1000, values)
    remedy = "give wavenumbers in 1/µm, which are about 1.5"
    return bp_rp_from_nu_eff(_within(columns, name, values, _WAVENUMBERS, remedy))


def filled(values: Array | None, spare: Array) -> Array:
    """`values`, with `spare` where they are NaN."""
    return spare if values is None else np.where(np.isnan(values), spare, values)


def _within(
    columns: Columns, name: str, values: Array, limits: tuple[float, float], remedy: str
) -> Array:
    plausible = (values >= limits[0]) & (values <= limits[1])
    if plausible.all():
        return values.astype(float, copy=False)
    # Zero and negative numbers are the usual stand-ins for "unknown".
    columns.require_some(name, plausible, values > 0, remedy)
    return np.where(plausible, values, np.nan).astype(float, copy=False)
