"""Expected samples, in the shapes that users get them in."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.bank.keywords import with_columns
from gaiacal.bank.locator import LocateOptions, Locator
from gaiacal.errors import GaiacalWarning, MissingTemplateError, SettingError
from gaiacal.instrument.clock import iso
from gaiacal.tables.columns.table import Columns, as_table
from gaiacal.tables.reader import Digitisation
from gaiacal.templates.unit_model import UnitModel, number_in

PLAINLY = LocateOptions(None, True, Digitisation(1.0), False)


def predicted(
    locator: Locator,
    batches: Sequence[Columns],
    options: LocateOptions,
    values: Mapping[str, Any],
    warn: bool = False,
) -> Array:
    """The expected electrons and their derivatives, padded with NaN to the largest window.

    The result is [value or derivative, window, along], with a last axis across scan if any window
    has two dimensions.

    `values` holds the stars' `position`, `ac_offset` and `flux`, in that order. With `warn`, this
    warns of the flags that `locate` would give for the windows' columns.
    """
    stars = np.zeros((sum(map(len, batches)), 4))
    for place, (name, given) in enumerate(values.items()):
        try:
            unit = "electron" if name == "flux" else "pixel"
            stars[:, place] = given.to_value(unit) if hasattr(given, "to_value") else given
        except (ValueError, TypeError) as error:
            raise SettingError(
                f"give one {name} in {unit}s, or one for each of {len(stars):,} windows"
            ) from error
    shares = np.split(stars, np.cumsum([len(batch) for batch in batches])[:-1])
    parts = [locator.predict(b, options, share) for b, share in zip(batches, shares, strict=True)]
    pairs = zip(batches, parts, strict=True) if warn else ()
    if flags := sorted({f for b, part in pairs for f in locator.doubts(b, options, part[0])}):
        names = ", ".join(flag.name for flag in flags)
        message = (
            f"locate would flag some of these windows as {names}, so their prediction is in doubt"
        )
        warnings.warn(message, GaiacalWarning, stacklevel=3)
    if any(part.ndim == 4 for part in parts):
        parts = [part if part.ndim == 4 else part[..., None] for part in parts]
    largest = np.max([part.shape for part in parts], axis=0)
    margins = [
        [(0, 0 if axis == 1 else n) for axis, n in enumerate(largest - p.shape)] for p in parts
    ]
    return np.concatenate(
        [np.pad(*each, constant_values=np.nan) for each in zip(parts, margins, strict=True)], axis=1
    )


def star_stamps(
    locator: Locator,
    model: UnitModel,
    steps: int,
    flux: float | None,
    columns: Mapping[str, Any],
    warn: bool = False,
) -> pd.DataFrame:
    """Noise-free windows of one star at steps × steps pixel phases, with no background.

    The star is on the middle pixel in the first window, and less than a pixel before it in the
    others. `columns` replace the model's typical conditions.
    """
    if (stamp := model.signals.stamp) is None:
        raise MissingTemplateError(f"{model.unit} had no two-dimensional windows; add some")
    size, sample = stamp.residual.shape, model.signals.sample
    along, across = (
        np.floor_divide(size, 2)[:, None] - np.indices((steps,) * 2).reshape(2, -1) / steps
    )
    effects, middle = model.signals.effects, float(np.mean(model.signals.family.ac_range))
    cells: dict[str, Any] = {
        axis.name: axis.typical for axis in effects.layout.axes if axis.name in effects.columns
    }
    cells = cells | model.unit.cells | {"background": 0.0, "ac_position": middle}
    if not columns.keys() & {"mjd", "obmt_rev"} and (time := iso(sample.last_time)):
        cells["time"] = time
    cells |= columns
    values = {"position": along, "ac_offset": across}
    values["flux"] = number_in("flux", flux or sample.typical_flux, "electron")
    blank = with_columns(Columns(np.zeros((steps**2, *size))), cells)
    pixels = predicted(locator, [blank], PLAINLY, values, warn)[0]
    return as_table(pixels).join(blank.table[list(cells)]).assign(true_flux=values["flux"])


def fine_image(
    locator: Locator,
    model: UnitModel,
    steps: int,
    flux: float | None,
    columns: Mapping[str, Any],
    warn: bool = False,
) -> tuple[Array, Array]:
    """One star's image at `steps` points a pixel, and its place along and across in those points.

    The image is [across, along], and holds the share of the flux in a pixel centred at each point.
    """
    windows = star_stamps(locator, model, steps, flux, columns, warn)
    assert model.signals.stamp is not None
    size = model.signals.stamp.residual.shape
    shares = windows.iloc[:, : np.prod(size)].to_numpy() / windows[["true_flux"]].to_numpy()
    grid = shares.reshape(steps, steps, *size).transpose(3, 1, 2, 0)
    return grid.reshape(size[1] * steps, -1), np.floor_divide(size, 2) * steps
