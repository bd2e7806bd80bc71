"""From a user's table to a `WindowBatch`."""

import math

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.arrays import Array, finite, optional_positive
from gaiacal.errors import SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.variables import describe
from gaiacal.tables.catalogs import Catalog
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.colours import filled, read_bp_rp, read_nu_eff, read_temperature
from gaiacal.tables.columns.labels import label_codes, read_labels
from gaiacal.tables.columns.names import NOISE, PLACES, REFERENCES, TIME_COLUMNS, UNIT_COLUMNS
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.diagnosis import InputFacts
from gaiacal.windows.flags import Flag
from gaiacal.windows.reasons import RULES, VETOES

_TWO_DIMENSIONAL_G = 13.0  # a brighter star's samples are sums of pixels, which may have clipped
_SHARPEST = 0.5  # the largest share of a sample's light that one of its pixels has


@attrs.frozen
class Digitisation:
    """How samples become electrons: electrons = (sample − bias_level) × gain.

    Args:
        gain: Electrons per ADU, or None for samples in electrons. If both fields are left out, a
            bank that was calibrated in ADU applies its own; give a gain of 1 to prevent that.
        bias_level: The electronic offset that is subtracted from each sample, in ADU.
    """

    gain: float | None = attrs.field(default=None, validator=optional_positive)
    bias_level: float = attrs.field(default=0.0, validator=finite)


def given_digitisation(value: Digitisation | None) -> Digitisation:
    """Check a `digitisation` argument. None gives the default, which defers to the bank's."""
    if not isinstance(value, Digitisation | None):
        raise SettingError(f"digitisation must be a Digitisation(gain, bias_level), not {value!r}")
    return value or Digitisation()


@attrs.frozen(eq=False)
class WindowReader:
    """Reads tables for one instrument. Times, references and sources are read only if wanted."""

    instrument: FocalPlane
    colour_scale: ColourScale = attrs.field(factory=ColourScale.gaia_dr3)
    catalog: Catalog | None = None
    digitisation: Digitisation = attrs.field(factory=Digitisation)
    with_time: bool = True
    with_reference: bool = True
    with_source: bool = False
    variables: tuple[str, ...] = ()  # the columns for `WindowBatch.variables`
    keys: tuple[str, ...] = ()
    built_from: InputFacts | None = None  # how the bank's own windows were read
    gated_peak: float = math.inf  # see `Seen`
    saturation_levels: Array = attrs.field(  # electrons a pixel, by unit; NaN if unknown
        default=attrs.Factory(lambda self: self.instrument.per_unit("full_well"), takes_self=True)
    )

    def batch(
        self, columns: Columns, layout: SampleLayout | None = None, pixels: Array | None = None
    ) -> WindowBatch:
        """Read the rows of `columns` as a `WindowBatch`.

        `pixels` are the `electrons` of any two-dimensional windows, if they have been read.
        """
        flag = np.zeros(len(columns), np.int32)
        unit = self._units(columns, flag)
        layout = layout or SampleLayout.of(columns)
        samples, summed = self._samples(columns, layout, pixels, unit, flag)
        fields: dict[str, Array | float] = {"unit": unit, "flag": flag}
        usual = {name: self.instrument.per_unit(name).take(unit) for name in NOISE}
        if summed is None:
            usual["read_noise"] *= np.sqrt(self.instrument.per_unit("reads")).take(unit)
        fields |= {name: _electrons(columns, name, values) for name, values in usual.items()}
        if summed is not None:
            fields["background"] = fields["background"] * summed
            fields["read_noise"] = fields["read_noise"] * np.sqrt(summed)
        placed = PLACES + REFERENCES if self.with_reference else PLACES
        fields |= {name: columns.numbers(name, "pixel") for name in placed if name in columns}
        if "reference_position" in fields and (layout.pixels or summed is not None):
            # A window with pixels and a reference has its saturated samples masked, so the others
            # can calibrate.
            flag[np.isfinite(fields["reference_position"])] &= ~Flag.SATURATED.value
        if self.with_time:
            fields["time"] = self._times(columns, flag)
        if self.with_source and "source_id" in columns:
            fields["source"] = cells.identifiers(columns.raw("source_id"))
        if self.variables:
            fields["variables"] = np.array([_variable(columns, name) for name in self.variables])
        if self.keys:
            fields["keys"] = np.array([label_codes(columns, key) for key in self.keys])
            if self.gated_peak < math.inf and "gate" not in columns:
                flag[np.fmax.reduce(samples) >= self.gated_peak] |= Flag.VARIABLE_MISSING.value
        listed = None
        if self.catalog is not None:
            if "source_id" not in columns:
                raise columns.error("it has no source_id column to join the catalog on; add one")
            listed = self.catalog.find(columns.identifiers("source_id"))
            fields["excluded"] = np.where(listed >= 0, self.catalog.broken_rule[listed], 0)
        if self.with_reference and "veto" in columns:
            fields["excluded"] = np.maximum(fields.get("excluded", 0), _vetoes(columns))
        if self.instrument.bins.count > 1:
            fields["colour"] = self._colours(columns, listed, flag)
        return WindowBatch.of(samples, **fields)

    def _units(self, columns: Columns, flag: Array) -> Array:
        index, known = np.zeros(len(columns), np.int32), np.ones(len(columns), bool)
        if len(self.instrument.units) == 1:
            return index
        for names, size in zip(UNIT_COLUMNS, self.instrument.shape, strict=True):
            number = _unit_numbers(columns, names)
            if number is None:
                if size == 1:
                    continue
                raise columns.error(
                    f"column {names[0]} is missing; add it (1 to {size} for "
                    f"{self.instrument.name}), or calibrate one detector with --instrument generic"
                )
            with np.errstate(invalid="ignore"):
                whole = number.astype(np.int32)
            known &= whole == number
            whole -= 1
            known &= whole.view(np.uint32) < size
            index *= size
            index += whole
        if not known.all():
            index[~known] = -1
            flag[~known] |= Flag.UNKNOWN_UNIT.value
        return index

    def digitisation_of(self, columns: Columns, layout: SampleLayout) -> Digitisation:
        """The digitisation to use for this table.

        It is the one that was given, or else the bank's own, unless the samples state that they are
        in electrons.
        """
        built, stated = self.built_from, columns.is_in(layout.names[0], "electron")
        if self.digitisation != Digitisation() or built is None or stated:
            return self.digitisation
        return Digitisation(built.gain, built.bias_level)

    def electrons(self, columns: Columns, layout: SampleLayout) -> Array:
        """The samples in electrons, as [along, across, window]."""
        pixels, stated = layout.read(columns), columns.unit(layout.names[0])
        gain, bias_level = attrs.astuple(self.digitisation_of(columns, layout))
        if gain is None and stated and not columns.is_in(layout.names[0], "electron"):
            raise columns.error(
                f"its samples are in {stated}; give --gain (and --bias-level) to "
                "turn them into electrons"
            )
        if gain not in (None, 1) or bias_level:
            pixels = (pixels - np.float32(bias_level)) * np.float32(gain or 1)
        return pixels

    def _samples(
        self, columns: Columns, layout: SampleLayout, read: Array | None, unit: Array, flag: Array
    ) -> tuple[Array, Array | None]:
        """Electrons [along, window], and how many pixels were summed across scan, if any were."""
        pixels = self.electrons(columns, layout) if read is None or layout.pixels else read
        level = self.saturation_levels.take(unit)
        if pixels.shape[1] == 1:
            samples, sums_alone = pixels[:, 0], np.ones(len(unit), bool)
            if layout.pixels:
                pixels = self.electrons(columns, layout.pixels) if read is None else read
                tops = np.fmax.reduce(pixels, axis=1)
                full, sums_alone = tops >= level, np.all(np.isnan(tops), axis=0)
                flag[full.any(axis=0)] |= Flag.SATURATED.value
                samples = np.where(full, np.float32(np.nan), samples)
            if "g_mag" in columns:
                bright = sums_alone & (cells.numbers(columns.raw("g_mag")) < _TWO_DIMENSIONAL_G)
                may_clip = _SHARPEST * np.fmax.reduce(samples) >= level
                flag[bright & may_clip] |= Flag.SATURATED.value
            return samples, None
        in_window = ~np.isnan(pixels).all(axis=0)
        with np.errstate(invalid="ignore", over="ignore"):
            samples = np.where(in_window, pixels, 0).sum(axis=1, dtype=float)
        full = (pixels >= level).any(axis=1) & np.isfinite(samples)
        flag[full.any(axis=0)] |= Flag.SATURATED.value
        samples[full | ~in_window.any(axis=0)] = np.nan
        return samples, in_window.sum(axis=0)

    def _times(self, columns: Columns, flag: Array) -> Array:
        names = [name for name in TIME_COLUMNS if name in columns]
        time = read_times(columns, names[0]) if names else np.full(len(columns), clock.NO_TIME)
        if time.min(initial=0) > clock.ALWAYS:
            return time
        for name in names[1:]:
            if (missing := time == clock.NO_TIME).any():
                time = np.where(missing, read_times(columns, name), time)
        if (unreadable := time == cells.UNREADABLE_TIME).any():
            flag[unreadable] |= Flag.BAD_VALUE.value
            time[unreadable] = clock.NO_TIME
        return time

    def second_colours(self, columns: Columns, first: Array) -> Array:
        """The colour coordinate of any companion: from a `second_…` column, or else the `first`."""
        kelvin = self._stated_temperatures(columns, "second_")
        return np.where(np.isnan(kelvin), first, self.instrument.bins.coordinate(kelvin))

    def _stated_temperatures(self, columns: Columns, prefix: str = "") -> Array:
        """Each row's temperature from the best colour column that it has; NaN if it has none."""
        kelvin = np.full(len(columns), np.nan)
        if f"{prefix}temperature" in columns:
            kelvin = read_temperature(columns, f"{prefix}temperature")
        for name, read in (("nu_eff", read_nu_eff), ("bp_rp", read_bp_rp)):
            if prefix + name in columns and np.isnan(kelvin).any():
                kelvin = filled(kelvin, self.colour_scale.temperature(read(columns, prefix + name)))
        return kelvin

    def _colours(self, columns: Columns, listed: Array | None, flag: Array) -> Array:
        bins, kelvin = self.instrument.bins, self._stated_temperatures(columns)
        if self.catalog is not None and listed is not None:
            found = self.colour_scale.temperature(self.catalog.bp_rp[listed])
            found = filled(found, self.catalog.temperature[listed])
            kelvin = filled(kelvin, np.where(listed >= 0, found, np.nan))
            # A star's own temperature is better than nothing, but dust may have reddened its light.
            flag[np.isnan(kelvin)] |= Flag.DEFAULT_COLOUR.value
            kelvin = filled(kelvin, np.where(listed >= 0, self.catalog.teff[listed], np.nan))
        if (unknown := np.isnan(kelvin)).any():
            flag[unknown] |= Flag.DEFAULT_COLOUR.value
            kelvin = np.where(unknown, bins.default, kelvin)
        if (outside := bins.outside(kelvin)).any():
            flag[outside] |= Flag.COLOUR_CLAMPED.value
        return bins.coordinate(kelvin)


def _electrons(columns: Columns, name: str, usual: Array) -> Array:
    if name not in columns:
        return usual
    values = columns.numbers(name, "electron")
    return filled(values, usual) if np.isnan(values).any() else values


def _vetoes(columns: Columns) -> Array:
    """The `veto` column as codes for `WindowBatch.excluded`.

    Any text that does not mean "false" bars its window.
    """
    labels, places = read_labels(columns, "veto")
    numbers = np.nan_to_num(cells.numbers(cells.truth_as_numbers(pa.array(labels, pa.string()))))
    codes = [
        len(RULES) + 1 + (*VETOES[:-1], label).index(label) if number else 0
        for label, number in zip(labels, numbers, strict=True)
    ]
    return np.take(codes, places)


def variable_column(columns: Columns, name: str) -> str | None:
    """The name under which this table has a variable."""
    return columns.first_of(name, *describe(name).aliases)


def _variable(columns: Columns, name: str) -> Array:
    found = variable_column(columns, name)
    return columns.numbers(found) if found else np.full(len(columns), np.nan)


def read_times(columns: Columns, name: str) -> Array:
    """Instants from one of the `TIME_COLUMNS`, with the markers of `cells.times`."""
    if name == "transit_id":
        ids = columns.identifiers(name)
        return clock.from_obmt(np.where(ids > 0, clock.decode_transits(ids).obmt_rev, np.nan))
    if name == "time":
        time = cells.times(columns.raw(name))
        remedy = (
            "write times year first, like 2016-04-22T12:00:00, or put numbers in a column "
            "named mjd or obmt_rev"
        )
    else:
        days = name == "mjd"
        values = columns.numbers(name, "d" if days else None).astype(float)
        time = clock.from_mjd(values) if days else clock.from_obmt(values)
        time[(time == clock.NO_TIME) & ~np.isnan(values)] = cells.UNREADABLE_TIME
        remedy = "give " + ("Julian date − 2400000.5" if days else "on-board time in revolutions")
    columns.require_some(name, time > clock.ALWAYS, time == cells.UNREADABLE_TIME, remedy)
    return time


def _unit_numbers(columns: Columns, names: tuple[str, ...]) -> Array | None:
    """Telescopes, rows or strips, from their own column or else from `transit_id`."""
    number = None
    if name := columns.first_of(*names):
        column = columns.raw(name)
        if not isinstance(column, np.ndarray) and cells.is_text(column := cells.plain(column)):
            column = pc.replace_substring_regex(cells.tidy(column), r"(?i)^(af|row)[ _]?", "")
            number = cells.numbers(column)
        else:
            number = columns.numbers(name)
    coded = "transit_id" in columns and names[0] != "ccd_strip"
    if coded and (number is None or np.isnan(number).any()):
        ids = columns.identifiers("transit_id")
        transits = clock.decode_transits(ids)
        decoded = transits.telescope if names[0] == "telescope" else transits.row
        return filled(number, np.where(ids > 0, decoded, 0))
    return number
