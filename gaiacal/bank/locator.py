"""Fitting windows with the right templates."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa

from gaiacal.arrays import Array, group_rows, in_parts
from gaiacal.bank.health.history import histories
from gaiacal.bank.interval_cache import by_interval
from gaiacal.bank.reading import reader_for
from gaiacal.bank.refit import SECOND_COLUMNS, refit
from gaiacal.bank.stamp_refit import refit_stamps
from gaiacal.bank.stamps import ACROSS_COLUMNS, StampWindows
from gaiacal.errors import MissingTemplateError
from gaiacal.instrument.timeline import Interval
from gaiacal.kernels.line.fit import RESULT_COLUMNS, Fit, fit
from gaiacal.kernels.line.flagging import allow_for_the_unseen, flag_hits_and_pairs
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import expected_samples
from gaiacal.kernels.stamp.images import FLUX, OFFSET, POSITION
from gaiacal.kernels.stamp.packing import PackedStamp
from gaiacal.profiles.coverage import OTHER_COLOURS, Coverage
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.catalogs import Catalog, given_catalog
from gaiacal.tables.columns.samples import SampleLayout
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.inspection import diagnose_input, fit_warnings, has_other_colours
from gaiacal.tables.pixels import TwoDimensional, read_windows
from gaiacal.tables.reader import Digitisation, WindowReader, given_digitisation
from gaiacal.tables.writing import names_beside
from gaiacal.templates.locating import template_bias
from gaiacal.templates.unit_model import UnitModel
from gaiacal.threads import parallel_map, thread_count
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.diagnosis import Diagnosis
from gaiacal.windows.flags import Flag

_CHUNK_ROWS, _CHUNK_STAMPS = 65_536, 16_400  # a power of two would put all pixels in one cache set
SKY_COLUMNS = ("al_mas", "al_error_mas")
BIAS_COLUMN = "template_bias"
RESULTS = (*RESULT_COLUMNS, *SECOND_COLUMNS, *SKY_COLUMNS, *ACROSS_COLUMNS, BIAS_COLUMN)
# The flags that a window gets for its columns, whatever its samples are.
_OF_THE_COLUMNS = int(Flag.DEFAULT_COLOUR | Flag.COLOUR_CLAMPED | Flag.COLOUR_UNCALIBRATED)
_OF_THE_COLUMNS |= Flag.NO_TIME | Flag.VARIABLE_MISSING | Flag.OUT_OF_RANGE
_OF_THE_COLUMNS |= Flag.UNKNOWN_GROUP | Flag.UNSEEN
_TEMPLATES_AT_ONCE = 4096  # windows, each with a profile of its own
DIAGNOSED = ["chi2", "flag", "flux", "ac_offset"]  # the results that `diagnose` reads
_MAX_STAMPS = 512  # two-dimensional profiles in memory, of about 300 kB each
_TYPICAL_STAMPS = 9  # profiles, whose median chi-square stands for all


@attrs.frozen(eq=False)
class LocateOptions:
    """The options of `TemplateBank.locate`, which describes them."""

    catalog: Catalog | None = attrs.field(default=None, converter=given_catalog)
    digitisation: Digitisation = attrs.field(default=None, converter=given_digitisation)
    correct: bool = attrs.field(default=True, converter=bool)
    refit: bool = attrs.field(default=False, converter=bool)

    @property
    def catalog_name(self) -> str | None:
        return self.catalog.name if self.catalog else None


class Locator:
    """Fits each window with the model of its unit and time."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._history = snapshot, histories(snapshot)
        self.profiles = by_interval(self._packed, PackedProfiles.stack)
        self._coverage = by_interval(self._covered, Coverage.stack)
        self.model = lru_cache(_MAX_STAMPS)(self._model)  # a model holds its profile
        self._stamps = by_interval(self._packed_stamp, list, _MAX_STAMPS)

    def reader(self, options: LocateOptions) -> WindowReader:
        wanted = {"with_time": self._snapshot.reads.time, "with_reference": False}
        return reader_for(self._snapshot, options.catalog, options.digitisation, **wanted)

    def _model(self, interval: Interval) -> UnitModel:
        """The interval's model, with all that the bank knows of it."""
        return attrs.evolve(self._snapshot.model(interval), history=self._history[interval.series])

    def _covered(self, index: int) -> Coverage:
        return self.model(self._snapshot.intervals[index]).coverage

    def _widen(self, batch: WindowBatch, interval: Array, fitted: Fit, other_colours: bool) -> None:
        """Widen error bars and set flags for what the calibrations have not seen."""
        allow_for_the_unseen(
            batch, *self._coverage(interval), fitted, OTHER_COLOURS * other_colours
        )
        if (timeline := self._snapshot.timeline).is_split:
            fitted.flag[timeline.guessed(batch.unit, batch.time)] |= Flag.NO_TIME.value

    def locate(self, columns: Columns, options: LocateOptions) -> Any:
        """The table, in its own type, with the results in place of the samples."""
        reader, timeline = self.reader(options), self._snapshot.timeline
        layout, result = SampleLayout.of(columns), Fit.empty(len(columns))
        second = np.full((len(SECOND_COLUMNS), len(columns) * options.refit), np.nan)
        has_stamps = options.correct and bool(
            self._snapshot.stamp_levels and layout.two_dimensional()
        )
        results = {name: getattr(result, name) for name in RESULT_COLUMNS}
        results |= dict(zip(SECOND_COLUMNS, second, strict=True)) if options.refit else {}
        results |= {name: np.full(len(columns), np.nan) for name in ACROSS_COLUMNS if has_stamps}
        results |= {} if options.correct else {BIAS_COLUMN: np.full(len(columns), np.nan)}
        centres = np.full(len(columns) * has_stamps, np.nan)
        other_colours = has_other_colours(columns, reader)
        most = _CHUNK_ROWS if layout.pixels is None and layout.across == 1 else _CHUNK_STAMPS
        size = max(4096, min(most, -(-len(columns) // thread_count())))

        def fit_chunk(start: int) -> None:
            part, rows = columns.part(start, start + size), slice(start, start + size)
            batch, found = read_windows(reader, part, layout, has_stamps)
            interval = timeline.find(batch.unit, batch.time)
            profiles = self.profiles(interval)
            fitted = fit(batch, *profiles, result[rows])
            if not options.correct:
                results[BIAS_COLUMN][rows] = self._with_templates(batch, interval, fitted)
            flag_hits_and_pairs(batch, *profiles, fitted)
            if options.refit:
                colours = reader.second_colours(part, batch.colour)
                second[:, rows] = refit(batch, colours, *profiles, fitted)
            if found and (chosen := self._stamp_windows(batch, found, interval)):
                places, windows = chosen
                summed = fitted[places]
                located = windows.located(summed)
                if options.refit:
                    second[:, start + places] = refit_stamps(
                        windows, located, summed, colours[places], second[:, start + places]
                    )
                values, centre = windows.results(located, summed, found.smear_known[places])
                centres[start + places] = centre
                for name, column in values.items():
                    results[name][start + places] = column
            self._widen(batch, interval, fitted, other_colours)

        parallel_map(fit_chunk, range(0, max(len(columns), 1), size))
        return _joined(columns, layout, results | _on_the_sky(columns, result, centres))

    def coefficients(self, columns: Columns, options: LocateOptions) -> pd.DataFrame:
        """For each window: its calibration, the coefficients of its template, and its flag."""
        snapshot, batch = self._snapshot, (reader := self.reader(options)).batch(columns)
        interval = snapshot.timeline.find(batch.unit, batch.time)
        fitted = fit(batch, *self.profiles(interval))
        values = np.full((len(batch), snapshot.settings.terms), np.nan)
        for model, rows in self._by_model(interval, fitted):
            values[rows] = model.window_coefficients(batch.take(rows), fitted[rows])
        flag_hits_and_pairs(batch, *self.profiles(interval), fitted)
        self._widen(batch, interval, fitted, has_other_colours(columns, reader))
        calibration = np.array([*(each.calibration for each in snapshot.intervals), 0])[interval]
        table = pd.DataFrame(values).add_prefix("c")
        return table.assign(calibration=calibration, flag=fitted.flag)

    def _by_model(self, interval: Array, fitted: Fit) -> Iterator[tuple[UnitModel, Array]]:
        """Yield (model, rows) for the rows that have a position, in parts that share a model."""
        for index, rows in group_rows(np.where(fitted.located, interval, -1)).items():
            for part in in_parts(rows, _TEMPLATES_AT_ONCE) if index >= 0 else ():
                yield self._snapshot.model(self._snapshot.intervals[index]), part

    def _with_templates(self, batch: WindowBatch, interval: Array, fitted: Fit) -> Array:
        """Fit each window's own template in place of its signal. Returns `template_bias`."""
        (packed, place), bias = self.profiles(interval), np.full(len(batch), np.nan)
        for model, rows in self._by_model(interval, fitted):
            windows = batch.take(rows)
            by_signal = fit(windows, packed, place[rows])
            coefficients = model.window_coefficients(windows, by_signal)
            templates = model.packed_templates(packed, place[rows[0]], coefficients)
            templates.headers["scatter_variance"] += by_signal.model_variance
            templates.headers["saturation"] = packed.saturation(place[rows], by_signal.group)
            plain = fit(attrs.evolve(windows, flag=by_signal.flag), templates, np.arange(len(rows)))
            bias[rows] = template_bias(windows, (packed, place[rows]), templates, plain)
            fitted.put(rows, plain)
        return bias

    def predict(self, columns: Columns, options: LocateOptions, stars: Array) -> Array:
        """The expected electrons of `stars` [window, unknown], and their derivatives.

        The result is [value or derivative, window, along], with a last axis across scan if the
        table has two-dimensional windows.
        """
        reader = self.reader(options)
        batch, found = read_windows(reader, columns, SampleLayout.of(columns))
        interval = self._snapshot.timeline.find(batch.unit, batch.time)
        position, flux = stars[:, POSITION], stars[:, FLUX]
        summed = expected_samples(batch, *self.profiles(interval), position, flux).mT
        if found is None:
            return summed
        result = np.full((3, len(batch), *found.stamps.pixels.shape[1:]), np.nan)
        flat = np.setdiff1d(np.arange(len(batch)), found.rows)
        result[..., 0][:2, flat] = summed[:, flat]
        if chosen := self._stamp_windows(batch, found, interval):
            rows, windows = chosen
            placed = stars[rows] - np.outer(batch.window_start[rows], np.eye(4)[POSITION])
            present = ~np.isnan(windows.stamps.pixels).all(axis=1, keepdims=True)
            middle = (present.sum(axis=(1, 2)) - 1) / 2 * windows.stamps.binning
            placed[:, OFFSET] = np.where(np.isnan(placed[:, OFFSET]), middle, placed[:, OFFSET])
            images = np.array(windows.images(placed)[:3]) * flux[rows, None, None]
            result[:, rows] = np.where(present, images, np.nan)
        if np.isnan(result[0, found.rows]).all() and not self._snapshot.stamp_levels:
            raise MissingTemplateError(
                f"{self._snapshot.label} has no two-dimensional profile; calibrate it with such "
                "windows, or give their sums across scan alone"
            )
        return result

    def flags(self, columns: Columns, options: LocateOptions, light: Array) -> list[Flag]:
        """The flags that `locate` would set for the windows' conditions, such as their colour.

        `light` has the predicted electrons, which are fitted in place of the samples of `columns`.
        """
        batch = (reader := self.reader(options)).batch(columns)
        interval = self._snapshot.timeline.find(batch.unit, batch.time)
        sums = np.nansum(light.reshape(*light.shape[:2], -1), axis=2)[:, : len(batch.samples)].T
        samples = (sums + np.nan_to_num(batch.background)).astype(np.float32)
        fitted = fit(attrs.evolve(batch, samples=samples), *self.profiles(interval))
        self._widen(batch, interval, fitted, has_other_colours(columns, reader))
        return Flag.within(int(np.bitwise_or.reduce(fitted.flag)) & _OF_THE_COLUMNS)

    def _stamp_windows(
        self, batch: WindowBatch, found: TwoDimensional, interval: Array
    ) -> tuple[Array, StampWindows] | None:
        """The table's rows that have a two-dimensional profile, and their windows."""
        (packed, place), rows, stamps = self.profiles(interval), found.rows, found.stamps
        profiles, owner = self._stamps(interval[rows])
        if not (known := np.array([*map(bool, profiles), False])[owner]).all():
            rows, stamps = rows[known], stamps.take(known)
            profiles, owner = self._stamps(interval[rows])
        batch = batch.take(rows) if len(rows) < len(batch) else batch
        windows = StampWindows(batch, stamps, [*filter(None, profiles)], owner, packed, place[rows])
        return (rows, windows) if len(rows) else None

    def _packed_stamp(self, index: int) -> PackedStamp | None:
        profile = self._snapshot.model(self._snapshot.intervals[index]).signals.stamp
        return PackedStamp(profile) if profile else None

    def diagnose(
        self, heads: Iterable[Columns], options: LocateOptions, results: pd.DataFrame
    ) -> Diagnosis:
        """Diagnose the input, from its first rows and a sample of its `results`."""
        built = self._snapshot.diagnosis
        found = diagnose_input(heads, self.reader(options))
        chi2, flag, flux, across = results.reindex(columns=DIAGNOSED).to_numpy(float).T
        if (in_pixels := np.isfinite(across)).any():
            # Single pixels fit worse than their sums, by as much as the profiles have recorded.
            models = map(self._snapshot.model, reversed(self._snapshot.intervals))
            stamps = filter(None, (model.signals.stamp for model in models))
            expected = [one.expected_chi2(flux) for one in islice(stamps, _TYPICAL_STAMPS)]
            chi2 = np.where(in_pixels, chi2 / np.median(expected, axis=0), chi2)
        misfits = fit_warnings(chi2, flag.astype(int), built.typical_chi2)
        return attrs.evolve(found, warnings=(*found.warnings, *misfits))

    def _packed(self, index: int) -> PackedProfiles:
        model = self._snapshot.model(self._snapshot.intervals[index])
        return PackedProfiles.of_signals(model.signals, self._snapshot.reads.rows)


def _on_the_sky(columns: Columns, result: Fit, centres: Array) -> dict[str, Array]:
    """The `SKY_COLUMNS` in mas, if the table says where its samples lie on the sky.

    `centres` are the fitted centres across scan, which are better than the table's plain centroids.
    """
    if "al_start_mas" not in columns or "al_step_mas" not in columns:
        return {}
    start, step = (columns.numbers(name, "mas") for name in ("al_start_mas", "al_step_mas"))
    with np.errstate(invalid="ignore"):
        if len(centres) and "al_shear_mas" in columns and "ac_centre" in columns:
            moved = centres - columns.numbers("ac_centre", "pixel")
            sheared = moved * columns.numbers("al_shear_mas", "mas")
            start = start + np.where(np.isfinite(sheared), sheared, 0)
        al_mas = start + step * result.position
        values = np.where(
            np.isfinite(al_mas), [al_mas, np.abs(step) * result.position_error], np.nan
        )
    return dict(zip(SKY_COLUMNS, values, strict=True))


def _joined(columns: Columns, layout: SampleLayout, results: dict[str, Array]) -> Any:
    table, samples = columns.table, set(layout.every_name)
    given = table.column_names if isinstance(table, pa.Table) else list(table.columns)
    kept = [place for place, name in enumerate(columns.names[: len(given)]) if name not in samples]
    renamed = names_beside([given[place] for place in kept], results)
    if isinstance(table, pa.Table):
        fields = [table.field(n).with_name(name) for n, name in zip(kept, renamed, strict=True)]
        fields += [pa.field(name, pa.from_numpy_dtype(v.dtype)) for name, v in results.items()]
        arrays = [table.column(n) for n in kept] + [pa.array(v) for v in results.values()]
        return pa.table(arrays, schema=pa.schema(fields))

    # Column by column, pandas shares the input's memory; a selection of several would copy it.
    series = [table.iloc[:, place] for place in kept]
    series += [pd.Series(values, table.index, copy=False) for values in results.values()]
    frame = pd.DataFrame(dict(enumerate(series)), index=table.index, copy=False)
    frame.columns = [*renamed, *results]
    return frame
