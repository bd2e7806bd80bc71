"""The template bank, as its users see it."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gaiacal import errors
from gaiacal.arrays import Array
from gaiacal.atomic import PathLike, as_path
from gaiacal.bank import frames
from gaiacal.bank.comparison import compare
from gaiacal.bank.keywords import in_order, of_a_star, with_columns
from gaiacal.bank.locator import LocateOptions, Locator
from gaiacal.bank.prediction import fine_image, predicted
from gaiacal.bank.quality import Quality
from gaiacal.bank.summary import BankSummary
from gaiacal.errors import GaiacalWarning, MissingTemplateError, SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.instrument.source import Source
from gaiacal.plotting import Axes
from gaiacal.profiles.variables import BRIGHTNESS
from gaiacal.storage.revision import Revision, save_slim
from gaiacal.storage.snapshot import WAIT_S, Snapshot
from gaiacal.storage.verification import verify
from gaiacal.tables.catalogs import CatalogLike
from gaiacal.tables.columns.conversion import arrow_to_pandas
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.inputs import InputTables, WindowsLike
from gaiacal.tables.reader import Digitisation
from gaiacal.tables.streams import InMemory
from gaiacal.templates.settings import TemplateSettings
from gaiacal.templates.template import Template
from gaiacal.templates.unit_model import UnitModel
from gaiacal.version import __version__

_SAMPLED = 2000  # windows, for the typical chi-square


def _snapshot(bank: Snapshot | PathLike) -> Snapshot:
    return bank if isinstance(bank, Snapshot) else TemplateBank.open(bank).snapshot


@attrs.frozen(eq=False, slots=False, repr=False)
class TemplateBank(Mapping[Unit, UnitModel]):
    """An open bank: the calibrated profiles and templates of all units, for locating stars.

    It reads one revision of the file, so later calibrations do not change its results. Error bars
    and flags allow for the monitor's alarms as they stood when this object was first used.

    As a mapping, it gives each calibrated `Unit`'s newest `UnitModel`. It may be shared by threads,
    and sent to other processes.

    Args:
        snapshot: The bank's path. `open` does the same, and has options.

    Examples:
        >>> with TemplateBank.open("bank.db") as bank:
        ...     stars = bank.locate("windows.parquet")
        ...     template = bank.template(1, 4, 5, temperature=5800, magnitude=15)
        >>> len(template.coefficients), bool((stars.flag == 0).mean() > 0.99)
        (6, True)
    """

    snapshot: Snapshot = attrs.field(converter=_snapshot)

    __eq__, __hash__ = object.__eq__, object.__hash__  # Mapping's would compare all models

    @classmethod
    def open(
        cls,
        path: "BankLike",
        *,
        revision: int | None = None,
        writable: bool = False,
        wait_s: float = WAIT_S,
    ) -> Self:
        """Open a bank. Use it in a `with` block, or `close` it.

        Args:
            path: The bank's file.
            revision: The number of an earlier revision to pin. By default the newest.
            writable: Whether `withdraw` may be used.
            wait_s: How long to wait for another writer, in seconds.
        """
        file = path.path if isinstance(path, TemplateBank) else path
        return cls(Snapshot.open(file, revision, writable, wait_s))

    def close(self) -> None:
        """Close the file. A `with` block does this."""
        self.snapshot.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"<TemplateBank {self.snapshot.label!r}, revision {self.revision}: {len(self)} unit(s)>"
        )

    def __getitem__(self, unit: Unit) -> UnitModel:
        if unit not in self.instrument.units:
            raise MissingTemplateError(f"{self.instrument.name} has no unit {unit!r}; give a Unit")
        return self.model(unit)

    def __iter__(self) -> Iterator[Unit]:
        return (self.instrument.units[index] for index in self.snapshot.newest_intervals)

    def __len__(self) -> int:
        return len(self.snapshot.newest_intervals)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process reopens the same revision of the same bank to read, or gets an error."""
        return _reopen, (self.path, self.revision, self.snapshot.fingerprint, __version__)

    @property
    def path(self) -> Path:
        """The path of the bank's file."""
        return self.snapshot.store.path

    @property
    def revision(self) -> int:
        """The number of the revision that the bank answers from. Revisions count from 1."""
        return self.snapshot.revision

    @property
    def instrument(self) -> FocalPlane:
        """The instrument that the bank was made for."""
        return self.snapshot.instrument

    @property
    def settings(self) -> TemplateSettings:
        """The settings by which the bank's signals became templates."""
        return self.snapshot.settings

    @property
    def colour_scale(self) -> ColourScale:
        """The scale by which the bank turns `bp_rp` and `nu_eff` into temperatures."""
        return self.snapshot.colour_scale

    @cached_property
    def locator(self) -> Locator:
        """The `Locator` that fits batches of windows with this revision's models."""
        return Locator(self.snapshot)

    def model(
        self,
        telescope: int | Unit | None = None,
        row: int | None = None,
        strip: int | None = None,
        *,
        time: clock.TimeLike | None = None,
    ) -> UnitModel:
        """The model that `locate` fits to the windows of one unit.

        Args:
            telescope, row, strip: The unit's numbers, counted from 1, or one `Unit` in place of
                all three. A number may be left out if the instrument has only one such part.
            time: A UTC time within the wanted validity interval. By default the newest interval.
        """
        return self.locator.model(self.snapshot.interval_at(telescope, row, strip, time))

    def template(
        self,
        telescope: int | Unit | None = None,
        row: Any = None,
        strip: int | None = None,
        temperature: float | Source | None = None,
        *,
        source: Source | None = None,
        magnitude: float | None = None,
        time: clock.TimeLike | None = None,
        ac_position: float | None = None,
        **columns: Any,
    ) -> Template:
        """The template of one star. Numbers may be astropy quantities.

        Args:
            telescope, row, strip: The unit, as for `model`.
            temperature: The colour temperature in K, or a `Source`.
            source: A star, which gives the temperature and the magnitude.
            magnitude: The star's G magnitude. By default that of a typical calibration star.
            time: When it is observed, in UTC. By default the time of the newest calibration data.
            ac_position: Its position across scan, in pixels. By default the middle of the CCD.
            **columns: Any other condition, named as in a window table, such as `flux` in
                electrons, `injection_distance` in lines, or `gate`. By default a typical value.
        """
        if isinstance(telescope, tuple) and temperature is None:
            temperature, row = row, None
        if source is not None and temperature is not None:
            raise SettingError("give a temperature or a source, not both")
        model, star = self.model(telescope, row, strip, time=time), source or temperature
        return model.template(
            star, magnitude=magnitude, time=time, ac_position=ac_position, **columns
        )

    def locate(
        self,
        windows: WindowsLike,
        *,
        catalog: CatalogLike | None = None,
        correct: bool = True,
        refit: bool = False,
        digitisation: Digitisation | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """Fit each window's position and flux. It warns if the input is unlike the bank's own.

        Args:
            windows: A table or its file, or several; one row of a table; or an array of samples in
                electrons, [window, sample] or of a single window.
            catalog: A catalog, its file or its table, for the colours that the windows lack.
            correct: True fits each window with the full calibrated profile, its signal. False fits
                the template, which approximates that, and adds the column `template_bias`: the
                resulting error of `position`, in pixels.
            refit: Whether to fit poor windows again, as two stars or without their bad samples.
            digitisation: The gain and bias level of samples in ADU. By default those of the
                bank's last calibration.
            **columns: Columns to add to the windows, such as `background=25`. For a plain array,
                give `telescope`, `ccd_row` and `ccd_strip`, unless only one unit is calibrated.

        Returns:
            The input's rows and columns, without the samples and with `position` and
            `position_error` in pixels, `flux` and `flux_error` in electrons, `chi2` and `flag`.
            Two-dimensional windows also get `ac_offset` and `ac_offset_error`, in pixels.
        """
        options, parts = LocateOptions(catalog, digitisation, correct, refit), []
        for batch in self._batches(windows, columns):
            located = self.locator.locate(batch, options)
            parts.append(located if hasattr(located, "iloc") else arrow_to_pandas(located))
            if not batch.first_row:
                sample = parts[-1].iloc[:: len(batch) // _SAMPLED + 1]
                for warning in self.locator.diagnose([batch], options, sample).warnings:
                    warnings.warn(warning, GaiacalWarning, stacklevel=2)
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)

    def coefficients(
        self,
        windows: WindowsLike,
        *,
        catalog: CatalogLike | None = None,
        digitisation: Digitisation | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """The template of each window, for reduction code that fits its own.

        Args:
            windows, catalog, digitisation, **columns: As for `locate`.

        Returns:
            A row for each window, with its template's coefficients `c0`, `c1`, …; `calibration`,
            the number under which an export lists their basis; and `flag`, as in `locate`.
        """
        options, batches = LocateOptions(catalog, digitisation), self._batches(windows, columns)
        parts = (self.locator.coefficients(batch, options) for batch in batches)
        table = pd.concat(parts, ignore_index=True)
        return table.set_axis(windows.index) if isinstance(windows, pd.DataFrame) else table

    def predict(
        self,
        windows: WindowsLike,
        position: ArrayLike,
        flux: ArrayLike,
        *,
        ac_offset: ArrayLike | None = None,
        derivatives: bool = False,
        catalog: CatalogLike | None = None,
        **columns: Any,
    ) -> Array | tuple[Array, ...]:
        """Predict the electrons that a star puts in each sample of each window, without background.

        It warns if `locate` would flag the windows' conditions, such as an uncalibrated colour.

        Args:
            windows: As for `locate`. The samples' values are ignored; they only set the size.
            position: The star's position in pixels, as from `locate`. One, or one for each window.
            flux: The star's total flux in electrons. One value, or one for each window.
            ac_offset: Pixels from the centre of a two-dimensional window's first sample across
                scan. One value, or one for each window. By default the window's middle.
            derivatives: Whether to give a tuple: the electrons, their derivative by `position`
                and, if there are two-dimensional windows, that by `ac_offset`.
            catalog: A catalog, its file or its table, for the colours that the windows lack.
            **columns: Columns to add or replace, such as `temperature=3500` or `source=`.
                In all arguments, a Series is matched by its index, and numbers may be quantities.

        Returns:
            [window, sample]; or [window, along, across] if any window has two dimensions, with a
            one-dimensional window's samples at index 0 across. NaN where there is no profile.
        """
        values = {"position": position, "ac_offset": np.nan if ac_offset is None else ac_offset}
        values = {k: in_order(k, v, windows) for k, v in (values | {"flux": flux}).items()}
        batches = list(self._batches(windows, self._of_a_star(columns)))
        options = LocateOptions(catalog, Digitisation(1.0))
        result = predicted(self.locator, batches, options, values, warn=True)
        return tuple(result) if derivatives else result[0]

    def image_psf(
        self,
        telescope: int | Unit | None = None,
        row: int | None = None,
        strip: int | None = None,
        *,
        flux: float | None = None,
        magnitude: float | None = None,
        oversampling: int = 4,
        **columns: Any,
    ) -> Any:
        """One star's two-dimensional signal as a `photutils` `ImagePSF`, with x along scan.

        Args:
            telescope, row, strip: The unit, as for `model`.
            flux: The star's flux in electrons. By default that of a typical calibration star.
            magnitude: Its G magnitude, used if `flux` is not given. A `source=` supplies one.
            oversampling: The number of grid points per pixel, along each axis.
            **columns: As for `predict`, such as `temperature`, `time`, `gate` or `ac_rate`.
        """
        model = self.model(telescope, row, strip, time=columns.get("time"))
        star, columns = columns.get("source", columns.get("temperature")), self._of_a_star(columns)
        magnitude = star.magnitude if magnitude is None and isinstance(star, Source) else magnitude
        if flux is None and magnitude is not None:
            gate = {"gate": columns["gate"]} if "gate" in columns else {}
            flux = model.conditions(magnitude, None, gate)[0].values.get(BRIGHTNESS.name)
        grid, origin = fine_image(self.locator, model, oversampling, columns | {"flux": flux}, True)
        photutils = errors.MissingExtraError.imported("photutils.psf", "images")
        return photutils.ImagePSF(grid, origin=origin, oversampling=oversampling)

    def _of_a_star(self, keywords: dict[str, Any]) -> dict[str, Any]:
        return of_a_star(keywords, {name for names in self.snapshot.reads.rows for name in names})

    def _batches(self, windows: WindowsLike, columns: dict[str, Any]) -> Iterator[Columns]:
        units = self.snapshot.newest_intervals
        if _is_plain_samples(windows) and len(units) == 1 < len(self.instrument.units):
            columns = self.instrument.units[min(units)].cells | columns
        columns = {name: in_order(name, value, windows) for name, value in columns.items()}
        with InputTables.open(windows) as inputs:
            for source in inputs.sources:
                whole = (
                    [Columns(source.table)] if isinstance(source, InMemory) else source.batches()
                )
                yield from (with_columns(batch, columns) if columns else batch for batch in whole)

    def to_frame(self, *, history: bool = False) -> pd.DataFrame:
        """A row for each stored template.

        Args:
            history: Also list the templates that were superseded or withdrawn.
        """
        return frames.template_frame(self.snapshot, history)

    def history(self) -> pd.DataFrame:
        """A row for each revision up to this one."""
        return frames.revision_frame(self.snapshot)

    def validation(self) -> pd.DataFrame:
        """A table of the position residuals, in µas, of the stars held out of each unit's fit.

        They are binned by pixel phase, colour, position across scan and each variable.
        """
        return frames.validation_frame(self.snapshot)

    def summary(self) -> BankSummary:
        """The bank at a glance, as `gaiacal bank info` prints it."""
        return BankSummary.of(self.snapshot)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw a map of each unit's uncertainty, on Matplotlib `axes` or on new ones."""
        quality = Quality.of(self.snapshot)
        units = self.instrument.units
        scale = self.instrument.uas_per_pixel
        newest = self.snapshot.newest_intervals.items()
        values = {units[n]: quality.by_series[each.series] * scale for n, each in newest if quality}
        return self.instrument.plot(axes, values, "uncertainty (µas)")

    def verify(self) -> None:
        """Check the whole file. Raises `BankError` with what is wrong."""
        verify(self.snapshot)

    def save_slim(self, path: PathLike) -> None:
        """Write a small copy of this revision, which gives the same positions.

        The copy has no history and no normal equations, so no windows can be added to it.

        Args:
            path: The new file to write.
        """
        save_slim(self.snapshot, path)

    def diff(self, other: "BankLike") -> pd.DataFrame:
        """Compare the positions that two banks give to the same simulated, noise-free stars.

        The table has a row for each unit and range of time. Its `mean_uas`, `rms_uas` and `max_uas`
        describe the other bank's positions minus this one's, in µas.

        Args:
            other: The other bank, open or by its path.
        """
        with opened(other) as second:
            return compare(self.snapshot, second.snapshot)

    def withdraw(
        self,
        telescope: int | Unit | None = None,
        row: int | None = None,
        strip: int | None = None,
        *,
        reason: str,
        time: clock.TimeLike | None = None,
    ) -> "TemplateBank":
        """Take one validity interval of one unit out of use, and return the bank's new revision.

        Earlier revisions keep the interval's templates. Its accumulated data are deleted, so that
        its time can be calibrated afresh. The bank must have been opened with `writable=True`.

        Args:
            telescope, row, strip: The unit, as for `model`.
            reason: Why the interval is withdrawn. The bank's history keeps this.
            time: A UTC time within the interval. By default the newest.
        """
        if not isinstance(reason, str) or not reason.strip():
            raise SettingError("give a reason for the withdrawal")
        store = self.snapshot.store
        with store.transaction():
            newest = Snapshot.of(store)
            interval = newest.interval_at(telescope, row, strip, time)
            which = self.instrument.units[interval.unit].cells
            which["valid_from"] = clock.iso(interval.start)
            Revision(newest, "withdraw", which, note=reason).withdraw(interval)
            return TemplateBank(Snapshot.of(store))

    def _repr_html_(self) -> str:
        return self.summary().to_html()


BankLike: TypeAlias = TemplateBank | PathLike


def opened(bank: BankLike) -> AbstractContextManager[TemplateBank]:
    """Open a bank for a `with` block. A bank that was already open is left open afterwards."""
    return nullcontext(bank) if isinstance(bank, TemplateBank) else TemplateBank.open(bank)


def bank_path(bank: BankLike) -> Path:
    return bank.path if isinstance(bank, TemplateBank) else as_path(bank)


def _is_plain_samples(windows: object) -> bool:
    if isinstance(windows, list | tuple):
        return bool(windows) and (isinstance(windows[0], Real) or _is_plain_samples(windows[0]))
    return isinstance(windows, np.ndarray) and windows.dtype.names is None


def _reopen(path: Path, revision: int, fingerprint: int, version: str) -> TemplateBank:
    errors.require_version(version)
    bank = TemplateBank.open(path, revision=revision)
    if bank.snapshot.fingerprint != fingerprint:
        bank.close()
        raise errors.BankError(
            f"{path} is not the bank that was sent here: it has been replaced; put that one "
            "back, or open the new one and start again"
        )
    return bank
