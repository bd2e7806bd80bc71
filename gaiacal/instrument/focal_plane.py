"""The focal plane, and the units that are calibrated one by one."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from gaiacal.arrays import Array, as_tuple, column_names
from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.instrument.description import parse_description, read_description
from gaiacal.instrument.events import InstrumentEvent
from gaiacal.instrument.telescope import Telescope
from gaiacal.plotting import Axes, axes_for

GAIA_UAS_PER_PIXEL = 58_930.0
# The columns that name a unit, each with the other names that a user's table may give it.
UNIT_KEYS = {"telescope": (), "ccd_row": (), "ccd_strip": ("af_strip", "strip")}


class Unit(NamedTuple):
    """One CCD seen through one telescope.

    Args:
        telescope, row, strip: Each counts from 1.
    """

    telescope: int
    row: int
    strip: int

    @property
    def cells(self) -> dict[str, Any]:
        """The unit as a dict of a window table's `telescope`, `ccd_row` and `ccd_strip`."""
        return dict(zip(UNIT_KEYS, self, strict=True))

    def __str__(self) -> str:
        return f"telescope {self.telescope}, row {self.row}, strip {self.strip}"


def _gates(shares: Mapping[Any, float]) -> dict[str, float]:
    if not isinstance(shares, Mapping) or not all(
        isinstance(share, int | float) and 0 < share <= 1 for share in shares.values()
    ):
        raise SettingError("gates must give each gate's share of the exposure, up to 1", shares)
    return {str(gate): float(share) for gate, share in shares.items()}


@attrs.frozen(repr=False)
class FocalPlane:
    """Telescopes that share a full grid of CCDs, and the colour bins to calibrate them in.

    Args:
        name: What reports call the instrument.
        telescopes, ccds: The telescopes in order, and the CCDs row by row. Each CCD behind each
            telescope is one unit.
        bins: The temperatures at which templates are stored.
        uas_per_pixel: A pixel's angle along scan, in µas. By default that of the first telescope
            and CCD, or Gaia's if the focal length is unknown.
        variables: Numeric columns on which profiles may depend, beside the built-in ones.
        split: Columns of labels, such as `gate`. Each combination of labels gets its own profile.
        gates: The exposure under each gate number, as a share of the ungated exposure.
        events: The times at which profiles may jump, such as refocusings.
    """

    name: str = attrs.field(converter=str)
    telescopes: tuple[Telescope, ...] = attrs.field(converter=as_tuple, repr=False)
    ccds: tuple[CCD, ...] = attrs.field(converter=as_tuple, repr=False)  # row by row
    bins: TemperatureBins = attrs.field(factory=TemperatureBins)
    uas_per_pixel: float = attrs.field()
    # These may be added to a bank's instrument later, so they play no part in equality.
    variables: tuple[str, ...] = attrs.field(default=(), converter=column_names, eq=False)
    split: tuple[str, ...] = attrs.field(default=(), converter=column_names, eq=False)
    gates: Mapping[str, float] = attrs.field(factory=dict, converter=_gates, eq=False, repr=False)
    events: tuple[InstrumentEvent, ...] = attrs.field(
        default=(), converter=as_tuple, eq=False, repr=False
    )

    @uas_per_pixel.default
    def _from_the_optics(self) -> float:
        if not (self.ccds and self.telescopes and (metres := self.telescopes[0].focal_length_m)):
            return GAIA_UAS_PER_PIXEL
        return self.ccds[0].pixel_um * 1e-6 / metres * math.degrees(3600e6)

    def __repr__(self) -> str:
        telescopes, rows, strips = self.shape
        scale = f", {self.uas_per_pixel:,.0f} µas a pixel" * self.has_scale
        parts = f"{telescopes} telescope(s), {rows} × {strips} CCDs"
        return f"<FocalPlane {self.name!r}: {parts}{scale}>"

    def __attrs_post_init__(self) -> None:
        numbers = [telescope.number for telescope in self.telescopes]
        if not numbers or numbers != list(range(1, len(numbers) + 1)):
            raise SettingError("telescopes must be numbered 1, 2, … in order", numbers)
        places = [(ccd.row, ccd.strip) for ccd in self.ccds]
        if not places or places != [unit[1:] for unit in self.units if unit.telescope == 1]:
            raise SettingError("the CCDs must fill a grid, listed row by row", places)
        if not isinstance(self.uas_per_pixel, int | float) or not 0 < self.uas_per_pixel < math.inf:
            raise SettingError("uas_per_pixel must be a positive number", self.uas_per_pixel)

    @classmethod
    def load(cls, source: "PathLike | FocalPlane" = "gaia") -> "FocalPlane":
        """Load a focal plane from a `source`: "gaia", "generic", or the path of a TOML file."""
        if isinstance(source, FocalPlane):
            return source
        try:
            loaded = cls(**parse_description(read_description(source)))
            for event in loaded.events:
                if (event.telescope or 1) > len(loaded.telescopes):
                    raise SettingError(
                        f"the event {event.name!r} is of a telescope that is not listed"
                    )
            return loaded
        except SettingError as error:
            raise SettingError(f"instrument {source}: {error}", error.value) from error

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of telescopes, rows and strips."""
        return len(self.telescopes), self.ccds[-1].row, self.ccds[-1].strip

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        """Every unit; a unit's place here is its index."""
        return tuple(Unit(t + 1, r + 1, s + 1) for t, r, s in np.ndindex(self.shape))

    def index(
        self, telescope: "int | Unit | None", row: int | None = None, strip: int | None = None
    ) -> int:
        """A unit's place in `units`.

        `telescope`, `row` and `strip` count from 1. Where there is only one, it may be None.
        A `Unit` may stand for all three.
        """
        index, asked = 0, telescope if isinstance(telescope, tuple) else (telescope, row, strip)
        for name, number, size in zip(Unit._fields, asked, self.shape, strict=True):
            if number is None and size == 1:
                number = 1
            if number is None or number not in range(1, size + 1):
                raise SettingError(f"{self.name} has no {name} {number}; give 1 to {size}", number)
            index = index * size + int(number) - 1
        return index

    def telescope_of(self, unit: int | Unit) -> Telescope:
        """The telescope of a `unit`, which may be given by its index."""
        return self.telescopes[self._place(unit) // len(self.ccds)]

    def ccd_of(self, unit: int | Unit) -> CCD:
        """The CCD of a `unit`, which may be given by its index."""
        return self.ccds[self._place(unit) % len(self.ccds)]

    def _place(self, unit: int | Unit) -> int:
        return self.index(unit) if isinstance(unit, tuple) else unit

    def plot(
        self,
        axes: Axes | None = None,
        values: Mapping[Unit, float] | None = None,
        label: str = "read noise (electrons)",
    ) -> Axes:
        """Draw a map of the CCDs, with a stripe in each for every telescope.

        Args:
            axes: The Matplotlib axes to draw on. By default new ones.
            values: A number for some of the units. By default each one's read noise.
            label: What those numbers are.
        """
        (telescopes, rows, strips), grid = self.shape, np.full(len(self.units), np.nan)
        for unit in self.units if values is None else values:
            value = self.ccd_of(unit).read_noise if values is None else values[unit]
            grid[self.index(unit)] = value
        axes = axes_for(axes, "row", "strip")
        cells = grid.reshape(self.shape).swapaxes(0, 1).reshape(rows * telescopes, strips)
        image = axes.imshow(cells, extent=(0.5, strips + 0.5, rows + 0.5, 0.5), aspect="auto")
        axes.hlines(np.arange(1.5, rows), 0.5, strips + 0.5, "white", linewidth=3)
        axes.vlines(np.arange(1.5, strips), 0.5, rows + 0.5, "white", linewidth=3)
        axes.set(xticks=range(1, strips + 1), yticks=range(1, rows + 1))
        order = " (telescope 1 is uppermost in each CCD)" * (telescopes > 1)
        axes.set_title(self.name + order, parse_math=False)
        axes.figure.colorbar(image, label=label)
        return axes

    @property
    def has_scale(self) -> bool:
        """Whether a pixel's angle is known, and not just taken to be Gaia's."""
        return self.uas_per_pixel != GAIA_UAS_PER_PIXEL or self.telescopes[0].has_optics

    def angle_text(self, pixels: float) -> str:
        """An angle of so many `pixels` as text, to two digits.

        It is in µas, or in pixels if a pixel's angle is unknown.
        """
        value, unit = (pixels * self.uas_per_pixel, "µas") if self.has_scale else (pixels, "px")
        return f"{float(f'{value:.2g}'):,.10g} {unit}"

    def exposure_s(self, unit: int | Unit, labels: Mapping[str, str]) -> float:
        """The exposure in seconds, for a `unit` or its index, and a window's `labels` by key.

        A gate that is not in `gates` shortens nothing.
        """
        return self.ccd_of(unit).exposure_s * self.gates.get(labels.get("gate", "0"), 1.0)

    def exposure_shares(self, gate: Array) -> Array:
        """The share of the whole exposure for each `gate` number; 1 for one not in `gates`."""
        numbers, place = np.unique(gate, return_inverse=True)
        return np.array([self.gates.get(f"{number:g}", 1.0) for number in numbers])[place]

    def per_unit(self, ccd_field: str) -> Array:
        """An array of each unit's value of a `ccd_field`, such as "read_noise"; NaN for None.

        It is in the order of `units`, with a further NaN at the end for the unknown unit, −1.
        """
        values = [getattr(ccd, ccd_field) for ccd in self.ccds] * len(self.telescopes)
        return np.array([*values, None], dtype=float)
