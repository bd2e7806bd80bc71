"""The template bank."""

import json
import math
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from gaiacal.atomic import PathLike
from gaiacal.bank import rows
from gaiacal.bank.locator import Locator
from gaiacal.bank.records import Interval, UnitCalibration
from gaiacal.bank.settings import TemplateSettings
from gaiacal.bank.store import WAIT_S, Store
from gaiacal.bank.timeline import Timeline
from gaiacal.errors import BankError, GaiacalWarning, MissingTemplateError, SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.template import Template
from gaiacal.sources.catalog import Catalog
from gaiacal.sources.colour import ColourScale
from gaiacal.windows.columns import Columns
from gaiacal.windows.conversion import arrow_to_pandas
from gaiacal.windows.flags import Flag
from gaiacal.windows.intake import Digitisation, Intake

if TYPE_CHECKING:
    import pandas as pd

    from gaiacal.bank.summary import BankSummary

_MAX_CACHED = 1024  # calibrations


@attrs.frozen(eq=False, slots=False)
class TemplateBank:
    """One revision of a bank file. Later writes to the file do not change what it answers."""

    _store: Store = attrs.field(repr=lambda store: repr(store.label))
    revision: int
    instrument: FocalPlane = attrs.field(repr=lambda instrument: repr(instrument.name))
    settings: TemplateSettings = attrs.field(repr=False)
    colour_scale: ColourScale = attrs.field(repr=False)
    _intervals: tuple[Interval, ...] = attrs.field(repr=False)
    _cache: dict[int, UnitCalibration] = attrs.field(factory=dict, init=False, repr=False)

    @classmethod
    def open(
        cls,
        path: PathLike,
        *,
        revision: int | None = None,
        writable: bool = False,
        wait_s: float = WAIT_S,
    ) -> Self:
        """Open the newest revision, or pin an earlier one."""
        store = Store.open(path, writable, wait_s)
        try:
            with store.transaction(write=False):
                return cls._from_store(store, revision)
        except BaseException:
            store.close()
            raise

    @classmethod
    def _from_store(cls, store: Store, revision: int | None = None) -> Self:
        for table in ("meta", "revisions", "intervals"):
            store.check_seal(table)
        meta = {row["key"]: json.loads(row["value"]) for row in store.select("meta")}
        newest = store.next_id("revisions") - 1
        if revision is not None and revision not in range(1, newest + 1):
            raise BankError(
                f"{store.label} has no revision {revision}; give 1 to {newest}", revision
            )
        revision = newest if revision is None else int(revision)
        instrument = FocalPlane.from_dict(meta["instrument"])
        live = "added_in <= ? and (retired_in is null or retired_in > ?)"
        found = store.select("intervals", live, revision, revision)
        intervals = [rows.interval_from(instrument, row) for row in found]
        return cls(
            store,
            revision,
            instrument,
            TemplateSettings(**meta["settings"]),
            ColourScale(**meta["colour_scale"]),
            tuple(sorted(intervals, key=lambda interval: (interval.unit, interval.start))),
        )

    def close(self) -> None:
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the same revision of the same file, for reading."""
        return _reopen, (self.path, self.revision)

    @property
    def path(self) -> Path:
        return self._store.path

    def template(
        self,
        telescope: int | None = None,
        row: int | None = None,
        strip: int | None = None,
        temperature: float | None = None,
        *,
        time: clock.TimeLike | None = None,
        ac_position: float | None = None,
    ) -> Template:
        """The template at exactly this colour and place; by default the newest, mid-CCD."""
        calibration = self._calibration(self._interval_at(telescope, row, strip, time))
        signals, bins, scale = (
            calibration.signals,
            self.instrument.bins,
            self.instrument.uas_per_pixel,
        )
        flag = 0
        if temperature is None or math.isnan(temperature):
            temperature = bins.default
            flag |= Flag.DEFAULT_COLOUR if bins.count > 1 else 0
        elif temperature <= 0:
            raise SettingError(f"temperature must be above 0 K, not {temperature}", temperature)
        flag |= Flag.COLOUR_CLAMPED if bins.outside(temperature) else 0
        colour = float(bins.coordinate(temperature))
        uncertainty = float(signals.uncertainty_at(colour)) * scale
        if not signals.supports(colour):
            flag |= Flag.COLOUR_UNCALIBRATED
            warnings.warn(
                f"this unit was calibrated with too few stars near {temperature:.0f} K: "
                f"its template there is uncertain by {uncertainty:.0f} µas",
                GaiacalWarning,
                stacklevel=2,
            )
        across = 0.0 if ac_position is None else float(signals.family.across(ac_position))
        fitted = Template.fit(signals.signal(colour, across), calibration.basis_at(across), scale)
        return attrs.evolve(fitted, uncertainty=uncertainty, flag=flag)

    def locate(
        self,
        windows: Any,
        *,
        catalog: Catalog | None = None,
        correct: bool = True,
        digitisation: Digitisation | None = None,
    ) -> "pd.DataFrame":
        """Fit position and flux in a DataFrame, an Arrow table or an astropy Table.

        The result has the input's rows and columns, without the samples and with `position`,
        `position_error`, `flux`, `flux_error`, `chi2` and `flag`. `correct=False` uses the plain
        templates, whose misfit then biases the positions.
        """
        located = self._locate(Columns(windows), catalog, correct, digitisation)
        return located if hasattr(located, "iloc") else arrow_to_pandas(located)

    def to_frame(self, *, history: bool = False) -> "pd.DataFrame":
        """A row for each stored template; with `history`, also the superseded and withdrawn."""
        from gaiacal.bank.frames import template_frame

        return template_frame(self, history)

    def history(self) -> "pd.DataFrame":
        """A row for each revision up to this one."""
        from gaiacal.bank.frames import revision_frame

        return revision_frame(self)

    def validation(self) -> "pd.DataFrame":
        """Residuals of held-out stars against phase, colour, magnitude and across-scan position."""
        from gaiacal.bank.frames import validation_frame

        return validation_frame(self)

    def summary(self) -> "BankSummary":
        from gaiacal.bank.summary import BankSummary

        return BankSummary.of(self)

    def verify(self) -> None:
        """Check the whole file. Raises `BankError` with what is wrong."""
        from gaiacal.bank.verification import verify

        verify(self)

    def diff(self, other: "TemplateBank") -> "pd.DataFrame":
        """How far `other` would move positions from where this bank puts them, in µas."""
        from gaiacal.bank.comparison import compare

        return compare(self, other)

    def withdraw(
        self,
        telescope: int | None = None,
        row: int | None = None,
        strip: int | None = None,
        *,
        reason: str,
        time: clock.TimeLike | None = None,
    ) -> "TemplateBank":
        """Take one unit's interval out of use, by default its newest. Returns the new revision.

        Earlier revisions keep it. Its statistics go, so the span can be calibrated afresh.
        """
        from gaiacal.bank.revision import Revision

        if not reason.strip():
            raise SettingError("give a reason for the withdrawal")
        with self._store.transaction():
            newest = self._from_store(self._store)
            Revision(newest, "withdraw", note=reason).withdraw(
                newest._interval_at(telescope, row, strip, time)
            )
            return self._from_store(self._store)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # The rest is for gaiacal's own upper layers.

    @cached_property
    def _timeline(self) -> Timeline:
        spans = [(each.unit, each.start, each.end) for each in self._intervals]
        return Timeline.of(spans, len(self.instrument.units))

    @cached_property
    def _locators(self) -> dict[bool, Locator]:
        def locator(correct: bool) -> Locator:
            return Locator(
                self._timeline,
                len(self._intervals),
                lambda index: self._calibration(self._intervals[index]).lookup(correct),
            )

        return {correct: locator(correct) for correct in (True, False)}

    def _locate(
        self,
        columns: Columns,
        catalog: Catalog | None,
        correct: bool,
        digitisation: Digitisation | None,
    ) -> Any:
        if catalog is not None and not isinstance(catalog, Catalog):
            raise SettingError("make the catalog with gaiacal.read_catalog")
        intake = Intake(
            self.instrument,
            self.colour_scale,
            catalog,
            digitisation or Digitisation(),
            with_time=self._timeline.is_split,
            with_reference=False,
        )
        return self._locators[bool(correct)].locate(columns, intake)

    def _interval_at(
        self, telescope: int | None, row: int | None, strip: int | None, time: clock.TimeLike | None
    ) -> Interval:
        unit = self.instrument.index(telescope, row, strip)
        when = clock.NO_TIME if time is None else clock.instant(time)
        index = int(self._timeline.find(np.array([unit]), np.array([when]))[0])
        if index < 0:
            raise MissingTemplateError(
                f"{self._store.label} has no template for {self.instrument.units[unit]}"
                f"{'' if time is None else f' at {clock.iso(when)}'}; calibrate it with windows "
                "from that unit and time"
            )
        return self._intervals[index]

    def _calibration(self, interval: Interval) -> UnitCalibration:
        calibration = self._cache.get(interval.calibration)
        if calibration is None:
            row = self._store.get("calibrations", interval.calibration)
            basis = rows.basis_from(self._store.get("bases", row["basis"]))
            calibration = UnitCalibration(rows.signals_from(row), basis)
            if len(self._cache) >= _MAX_CACHED:
                self._cache.clear()
            self._cache[interval.calibration] = calibration
        return calibration


def _reopen(path: Path, revision: int) -> TemplateBank:
    return TemplateBank.open(path, revision=revision)
