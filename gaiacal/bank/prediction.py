"""Expected samples, in the shapes that users get them in."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gaiacal.arrays import Array, joined_with_nan
from gaiacal.bank.keywords import with_columns
from gaiacal.bank.locator import LocateOptions, Locator
from gaiacal.errors import GaiacalWarning, MissingTemplateError, SettingError
from gaiacal.instrument.clock import iso
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import Digitisation
from gaiacal.templates.unit_model import UnitModel, number_in

PLAINLY = LocateOptions(None, Digitisation(1.0))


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
    if flags := sorted({f for b, part in pairs for f in locator.flags(b, options, part[0])}):
        names = ", ".join(flag.name for flag in flags)
        message = f"locate would flag some of these windows as {names}"
        warnings.warn(f"{message}, so their prediction is in doubt", GaiacalWarning, stacklevel=3)
    if any(part.ndim == 4 for part in parts):
        parts = [part if part.ndim == 4 else part[..., None] for part in parts]
    return joined_with_nan(parts, axis=1)


def fine_image(
    locator: Locator, model: UnitModel, steps: int, columns: Mapping[str, Any], warn: bool = False
) -> tuple[Array, Array]:
    """One star's image at `steps` points a pixel, and its place along and across in those points.

    The image is [across, along], and holds the share of the flux in a pixel centred at each point.
    It is made of windows at steps × steps pixel phases. `columns`, which may include a `flux`,
    replace the model's typical conditions.
    """
    if (stamp := model.signals.stamp) is None:
        raise MissingTemplateError(f"{model.unit} had no two-dimensional windows; add some")
    size, sample = stamp.residual.shape, model.signals.sample
    centre = np.floor_divide(size, 2)
    along, across = centre[:, None] - np.indices((steps, steps)).reshape(2, -1) / steps
    effects, middle = model.signals.effects, float(np.mean(model.signals.family.ac_range))
    cells: dict[str, Any] = {
        a.name: a.typical for a in effects.layout.axes if a.name in effects.columns
    }
    cells = cells | model.unit.cells | {"background": 0.0, "ac_position": middle}
    if not columns.keys() & {"mjd", "obmt_rev"} and (time := iso(sample.last_time)):
        cells["time"] = time
    cells |= columns
    flux = number_in("flux", columns.get("flux") or sample.typical_flux, "electron")
    blank = with_columns(Columns(np.zeros((steps**2, *size))), cells | {"flux": flux})
    values = {"position": along, "ac_offset": across, "flux": flux}
    shares = predicted(locator, [blank], PLAINLY, values, warn)[0] / flux
    grid = shares.reshape(steps, steps, *size).transpose(3, 1, 2, 0)
    return grid.reshape(size[1] * steps, -1), centre * steps
