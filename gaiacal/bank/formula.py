"""The tables of an export from which any window's template follows, and their formula."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gaiacal.instrument.clock import DAY, MJD_OF_1970
from gaiacal.instrument.colour import COLOUR_OFFSET_K, ColourScale, nu_eff_from_bp_rp
from gaiacal.profiles.regressors import GROUP_PRODUCTS, KNOT_PRODUCTS
from gaiacal.profiles.variables import ACROSS, AGE
from gaiacal.templates.mixing import ACROSS_ORDERS
from gaiacal.templates.unit_model import UnitModel

# The formula is in ASCII and short lines, so that it fits in a FITS header.
FORMULA = """\
A window's template is the sum over n of c<n> * psi<n>(x) of BASES, where x
is a sample's offset from the star in pixels. Use the rows of one
calibration, which TEMPLATES gives for each unit and interval.
1. Each row of AXES turns a column's value v into a coordinate
   u = 2 (g(v) - g(low)) / (g(high) - g(low)) - 1, clipped to [-1, 1].
   By its scale, g(v) is v, log(max(v + offset, 1)) or 1 / (v + offset).
   An unknown value is the typical one. COLOURS gives temperatures.
2. With Chebyshev's polynomials T, each row of TERMS has the value
   prod(T[order_<variable>](u)). It is zero unless the window has each of
   its label_<key> that is not empty. If it has a knot, multiply it by
   interp(mjd, [knot_before, knot, knot_after], [0, 1, 0]).
3. amount[k] = the sum over TERMS of value * a<k>.
4. c<n> = the sum over MIXING of amount[amount] * T[order](u of
   temperature) * c<n>.
5. The flux in step 1 is the fitted one in electrons, times the same sum
   of MIXING's flux_factor. Repeat from step 1 as the fit improves.
"""
KNOT_COLUMNS = ["knot_before", "knot", "knot_after"]
_NEVER = 1e12  # days: the neighbour of a first or last knot
_NAMES = {"colour": "temperature", AGE.name: "mjd"}


def _mjd(time: object) -> np.ndarray:
    return np.asarray(np.asarray(time, float) / DAY + MJD_OF_1970)


def axes_table(model: UnitModel) -> pd.DataFrame:
    """A row for each column that the templates may depend on."""
    bins = model.instrument.bins
    effects = model.signals.effects
    (low, high) = model.signals.family.ac_range
    rows = [
        ("temperature", "inverse", COLOUR_OFFSET_K, bins.hottest, bins.coolest, bins.default),
        (ACROSS.name, "linear", 0.0, low, high, (low + high) / 2),
    ]
    for axis in effects.layout.axes:
        offset, ends = axis.variable.log_offset, (axis.low, axis.high, axis.typical)
        if axis.name in effects.variables:
            rows.append((axis.name, "linear" if offset is None else "log", offset or 0.0, *ends))
        elif axis.name == AGE.name and effects.drifts:
            days = np.add([axis.low, max(axis.high, axis.low + 1)], MJD_OF_1970)
            rows.append(("mjd", "linear", 0.0, days[0], days[1], float(_mjd(effects.newest))))
    return pd.DataFrame(rows, columns=["variable", "scale", "offset", "low", "high", "typical"])


def terms_table(model: UnitModel) -> pd.DataFrame:
    """A row for each product of polynomials that adds to any amount."""
    effects, plain = model.signals.effects, np.eye(len(ACROSS_ORDERS))
    amounts = block_diag(plain, effects.coefficients)
    table = pd.DataFrame(_terms(model)).join(pd.DataFrame(amounts).add_prefix("a"))
    return table[amounts.any(axis=1)].dropna(axis=1, how="all")


def _terms(model: UnitModel) -> Iterator[Mapping[str, object]]:
    layout = model.signals.effects.layout

    def orders(product: tuple[int, ...]) -> dict[str, object]:
        names = (_NAMES.get(layout.names[n], layout.names[n]) for n in product[::2])
        return {f"order_{name}": n for name, n in zip(names, product[1::2], strict=True) if n}

    yield from ({f"order_{ACROSS.name}": order} for order in ACROSS_ORDERS.tolist())
    yield from map(orders, layout.products.tolist())
    for labels in layout.group_labels[1:]:
        of_group = {f"label_{key}": label for key, label in labels.items()}
        yield from (orders(product) | of_group for product in GROUP_PRODUCTS)
    days = [-_NEVER, *_mjd(layout.knots), _NEVER]
    for knots in zip(days, days[1:], days[2:], strict=False):
        hat = dict(zip(KNOT_COLUMNS, knots, strict=True))
        yield from (orders(product) | hat for product in KNOT_PRODUCTS)


def mixing_table(model: UnitModel) -> pd.DataFrame:
    """A row for each amount that is in use, and each order in colour."""
    effects, mixing = model.signals.effects, model.mixing
    amount, order = np.indices(mixing.shape[:2]).reshape(2, -1)
    factor = np.zeros(mixing.shape[:2])
    of_the_family = np.outer(effects.across_factor, effects.flux_factor)
    factor[: len(ACROSS_ORDERS), : len(effects.flux_factor)] = of_the_family
    table = pd.DataFrame({"amount": amount, "order": order, "flux_factor": factor.ravel()})
    table = table.join(pd.DataFrame(mixing.reshape(len(table), -1)).add_prefix("c"))
    return table[np.append(ACROSS_ORDERS >= 0, effects.coefficients.any(axis=0))[amount]]


def colours_table(scale: ColourScale) -> pd.DataFrame:
    """The temperature of each `bp_rp` and `nu_eff`. Interpolate its inverse between the rows."""
    bp_rp = scale.bp_rp(kelvin := 1 / scale.inverse_temperature)
    return pd.DataFrame({"bp_rp": bp_rp, "nu_eff": nu_eff_from_bp_rp(bp_rp), "temperature": kelvin})
