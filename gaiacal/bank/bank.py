"""The template bank."""

from functools import cached_property
from pathlib import Path
from typing import Any, Self

import attrs
import pandas as pd

from gaiacal.atomic import PathLike
from gaiacal.bank import frames
from gaiacal.bank.comparison import compare
from gaiacal.bank.locator import Locator
from gaiacal.bank.summary import BankSummary
from gaiacal.errors import SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.model import UnitModel
from gaiacal.profiles.settings import TemplateSettings
from gaiacal.profiles.template import Template
from gaiacal.sources.catalog import Catalog
from gaiacal.sources.colour import ColourScale
from gaiacal.sources.source import Source
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import WAIT_S, Snapshot
from gaiacal.storage.verification import verify
from gaiacal.tables.columns import Columns
from gaiacal.tables.conversion import arrow_to_pandas
from gaiacal.tables.reader import Digitisation


@attrs.frozen(eq=False, slots=False, repr=False)
class TemplateBank:
    """One revision of a bank file. Later writes to the file do not change what it answers."""

    snapshot: Snapshot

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
        return cls(Snapshot.open(path, revision, writable, wait_s))

    def close(self) -> None:
        """Close the file. A `with` block does this."""
        self.snapshot.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<TemplateBank {self.snapshot.label!r}, revision {self.revision}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the same revision of the same file, for reading."""
        return _reopen, (self.path, self.revision)

    @property
    def path(self) -> Path:
        return self.snapshot.store.path

    @property
    def revision(self) -> int:
        return self.snapshot.revision

    @property
    def instrument(self) -> FocalPlane:
        return self.snapshot.instrument

    @property
    def settings(self) -> TemplateSettings:
        return self.snapshot.settings

    @property
    def colour_scale(self) -> ColourScale:
        return self.snapshot.colour_scale

    @cached_property
    def locator(self) -> Locator:
        """What fits batches of windows with this revision's models."""
        return Locator(self.snapshot)

    def model(
        self,
        telescope: int | None = None,
        row: int | None = None,
        strip: int | None = None,
        *,
        time: clock.TimeLike | None = None,
    ) -> UnitModel:
        """What `locate` fits in one unit.

        Args:
            telescope, row, strip: The unit, each from 1. Leave out what the instrument has only
                one of.
            time: A UTC time, which picks the validity interval. By default the newest.
        """
        return self.snapshot.model(self.snapshot.interval_at(telescope, row, strip, time))

    def template(
        self,
        telescope: int | None = None,
        row: int | None = None,
        strip: int | None = None,
        temperature: float | Source | None = None,
        *,
        magnitude: float | None = None,
        time: clock.TimeLike | None = None,
        ac_position: float | None = None,
        **columns: Any,
    ) -> Template:
        """The template at exactly this colour and place; by default the newest, mid-CCD."""
        model = self.model(telescope, row, strip, time=time)
        return model.template(
            temperature, magnitude=magnitude, time=time, ac_position=ac_position, **columns
        )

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
        located = self.locator.locate(Columns(windows), catalog, correct, digitisation)
        return located if hasattr(located, "iloc") else arrow_to_pandas(located)

    def to_frame(self, *, history: bool = False) -> "pd.DataFrame":
        """A row for each stored template; with `history`, also the superseded and withdrawn."""
        return frames.template_frame(self.snapshot, history)

    def history(self) -> "pd.DataFrame":
        """A row for each revision up to this one."""
        return frames.revision_frame(self.snapshot)

    def validation(self) -> "pd.DataFrame":
        """Residuals of held-out stars against phase, colour, magnitude and across-scan position."""
        return frames.validation_frame(self.snapshot)

    def summary(self) -> BankSummary:
        """The bank at a glance, as `gaiacal bank info` prints it."""
        return BankSummary.of(self.snapshot)

    def verify(self) -> None:
        """Check the whole file. Raises `BankError` with what is wrong."""
        verify(self.snapshot)

    def diff(self, other: "TemplateBank") -> "pd.DataFrame":
        """How far `other` would move positions from where this bank puts them, in µas."""
        return compare(self.snapshot, other.snapshot)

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
        if not reason.strip():
            raise SettingError("give a reason for the withdrawal")
        store = self.snapshot.store
        with store.transaction():
            newest = Snapshot.of(store)
            interval = newest.interval_at(telescope, row, strip, time)
            Revision(newest, "withdraw", note=reason).withdraw(interval)
            return TemplateBank(Snapshot.of(store))

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _reopen(path: Path, revision: int) -> TemplateBank:
    return TemplateBank.open(path, revision=revision)
