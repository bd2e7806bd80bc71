"""Filling in what the rows of earlier bank formats lack.

Rows are upgraded as they are read, since a bank may be read-only. Old sums are converted in
`calibration/stand_ins.py` instead, because that needs the fit.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array, structure
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.regressors import KNOT_PRODUCTS


def upgraded_instrument(fields: dict[str, Any]) -> FocalPlane:
    """A bank's instrument. Format 2 did not keep Gaia's events, nor format 1 its gates."""
    instrument = structure(fields, FocalPlane)
    if fields["name"] != "gaia" or "events" in fields:
        return instrument
    gaia = FocalPlane.load()
    if "gates" not in fields:
        instrument = attrs.evolve(instrument, gates=gaia.gates, split=gaia.split)
    return attrs.evolve(instrument, events=gaia.events)


def upgraded_effects(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Effects`, with zeros for the knots' across-scan terms that format 2 lacks."""
    layout, rows, each = fields["layout"], fields["coefficients"], len(KNOT_PRODUCTS) - 1
    if len(rows) < layout.size:
        rows = np.insert(rows, range(layout.first_knot + each, len(rows) + 1, each), 0, axis=0)
    return fields | {"coefficients": rows}


def upgraded_checkpoint(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """A checkpoint's arrays under today's names. Format 3 kept `shape_counts` as `depths`."""
    return {"shape_counts" if name == "depths" else name: each for name, each in arrays.items()}
