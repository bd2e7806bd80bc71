"""The calibration manager."""

import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import attrs
from threadpoolctl import threadpool_limits

from gaiacal.arrays import column_names, one_or_several, requires
from gaiacal.atomic import PathLike
from gaiacal.bank.bank import TemplateBank, bank_path
from gaiacal.bank.quality import Quality
from gaiacal.calibration.inputs.modelled import Modelled
from gaiacal.calibration.inputs.planning import Cuts, after_changes
from gaiacal.calibration.results.expansion import write_models
from gaiacal.calibration.results.record import CalibrationRecord
from gaiacal.calibration.run import Request, Run
from gaiacal.calibration.unit_fit import FitSettings
from gaiacal.errors import CalibrationError, ConflictError, GaiacalWarning, SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.profiles.variables import Component
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import TEMPLATES, WAIT_S, Snapshot, changing, founding
from gaiacal.tables.catalogs import CatalogLike
from gaiacal.tables.columns.names import UNIT_COLUMNS
from gaiacal.tables.passes.inputs import InputTables, Progress, WindowsLike
from gaiacal.tables.reader import Digitisation
from gaiacal.templates.basis import Basis
from gaiacal.templates.settings import TemplateSettings
from gaiacal.templates.unit_model import UnitModel

_OTHER_BASIS = "leave the setting out, or change it with gaiacal bank templates (fit_templates)"


def _instrument(source: PathLike | FocalPlane | None) -> FocalPlane | None:
    return None if source is None else FocalPlane.load(source)


def _components(given: Component | Iterable[Component]) -> tuple[Component, ...]:
    return tuple(one_or_several(given))


@attrs.frozen
class CalibrationManager:
    """Builds a bank from windows, or adds to it.

    An instrument or template setting that is left as None is taken from the bank; a new bank gets
    Gaia and the defaults. A value that differs from the bank's is refused. To change a bank's
    template settings, call `fit_templates`.

    Args:
        bank: The bank's path, or an open bank. The file is created if it does not exist.
        instrument: "gaia", "generic", a TOML file or a `FocalPlane`.
        basis, terms, pedestal, weight_reading, reference_function, basis_scope: As in
            `TemplateSettings`. One that is left out is the bank's own. `basis` may also be any
            `Basis`, which then serves all units as it is.
        variables: Numeric columns on which the profile may depend, beside the built-in ones.
        split: Columns of labels, such as `gate`. Each combination of labels gets its own profile.
        components: `Component`s, for columns whose effect you describe yourself.
        fit: The `FitSettings`: thresholds and limits, which may differ from run to run.
        wait_s: Seconds to wait for another writer.

    Examples:
        >>> record = CalibrationManager("new.db", "gaia", terms=6).calibrate("windows.parquet")
        >>> record.revision, len(record.units)
        (1, 1)
    """

    bank: Path = attrs.field(converter=bank_path)
    instrument: FocalPlane | None = attrs.field(default=None, converter=_instrument)
    basis: str | Basis | None = attrs.field(default=None, kw_only=True)
    terms: int | None = attrs.field(default=None, kw_only=True)
    pedestal: float | None = attrs.field(default=None, kw_only=True)
    weight_reading: str | None = attrs.field(default=None, kw_only=True)
    reference_function: str | None = attrs.field(default=None, kw_only=True)
    basis_scope: str | None = attrs.field(default=None, kw_only=True)
    variables: tuple[str, ...] = attrs.field(default=(), converter=column_names, kw_only=True)
    split: tuple[str, ...] = attrs.field(default=(), converter=column_names, kw_only=True)
    components: tuple[Component, ...] = attrs.field(
        default=(),
        converter=_components,
        kw_only=True,
        validator=requires(lambda given: {*map(type, given)} <= {Component}, "Components"),
    )
    fit: FitSettings = attrs.field(
        factory=FitSettings,
        kw_only=True,
        validator=requires(lambda given: isinstance(given, FitSettings), "a FitSettings"),
    )
    wait_s: float = attrs.field(default=WAIT_S, kw_only=True)  # for another writer

    def __attrs_post_init__(self) -> None:
        TemplateSettings(**self._chosen)
        _ = self._modelled

    def calibrate(
        self,
        windows: WindowsLike,
        *,
        catalog: CatalogLike | None = None,
        new_intervals: Cuts = (),
        replace: bool = False,
        digitisation: Digitisation | None = None,
        scheduler: str | None = None,
        note: str = "",
        progress: Progress | None = None,
    ) -> CalibrationRecord:
        """Add windows to the bank, as one revision: all of it is written, or none.

        Raises `CalibrationError` if there are new windows but no unit can be calibrated.

        Args:
            windows: A table or a file's path, or several of either.
            catalog: A catalog, its file or its table. It supplies missing colours, and keeps the
                sources that fail its `Selection` out of the fit.
            new_intervals: UTC times at which to start new validity intervals in all units, or a
                mapping from each `Unit` to its own times.
            replace: Whether to discard the bank's earlier data in the intervals that these windows
                fall in. By default the windows are added to those data.
            digitisation: The gain and bias level of samples in ADU. By default those of the
                bank's last calibration; a new bank takes the samples to be in electrons.
            scheduler: The address of a Dask scheduler. By default this machine's threads work.
            note: For the bank's history.
            progress: Called with a stage's name, the work done and its total, if known.
        """
        request = Request(self.fit, self._modelled, catalog, digitisation, note, new_intervals)
        request = attrs.evolve(request, replace=bool(replace))
        return self._execute(windows, request, scheduler, progress)

    def fit_templates(self) -> int:
        """Make new templates from the stored signals, with this manager's basis and its settings.

        It needs no windows, and the positions that `locate` gives stay as they are. Returns the
        number of the new revision.
        """
        with changing(self.bank, self.wait_s) as bank, threadpool_limits(1):
            kept = attrs.asdict(bank.settings)
            if self.basis is not None:  # these two go with the basis
                del kept["reference_function"]
                kept["basis_scope"] = kept["basis_scope"].replace("fixed", "interval")
            settings = _checked(TemplateSettings(**kept | self._chosen), bank.instrument)
            if isinstance(self.basis, Basis):
                bank.add_basis(self.basis)
            elif settings.basis_scope == "fixed" and settings != bank.settings:
                raise SettingError(f"{self.bank} has a basis that it was given; name another too")
            revision = Revision(bank, TEMPLATES, attrs.asdict(settings))
            signals = {each.series: bank.model(each).signals for each in bank.intervals}
            write_models(attrs.evolve(bank, settings=settings), revision, bank.intervals, signals)
        return revision.number

    def recalibrate(
        self,
        windows: WindowsLike,
        changes: Mapping[Unit, Sequence[clock.TimeLike]],
        *,
        catalog: CatalogLike | None = None,
        digitisation: Digitisation | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> CalibrationRecord:
        """Start new intervals where the instrument changed, from the windows after the change.

        Windows of other units and earlier times are left out. If the bank has already merged
        windows from after a change, the new interval starts after those.

        Args:
            windows: A table or a file's path, or several of either.
            changes: Usually `MonitorRecord.changes`. It maps each `Unit` to a flat sequence of UTC
                times, two for each change: when it began, and from when windows may be used.
            catalog, digitisation, scheduler, progress: As for `calibrate`.
        """
        if not isinstance(changes, Mapping) or any(len(times) % 2 for times in changes.values()):
            raise SettingError(f"changes must give each unit two times a change, not {changes!r}")
        with TemplateBank.open(self.bank, wait_s=self.wait_s) as opened:
            cuts, wanted, late = after_changes(opened.snapshot, changes)
        note = "after a drift alarm"
        request = Request(self.fit, self._modelled, catalog, digitisation, note, cuts, wanted)
        try:
            record = self._execute(windows, request, scheduler, progress)
        except CalibrationError as error:
            if not late or error.value is None or error.value.failed:  # type: ignore[attr-defined]
                raise
            first = min(clock.instant(times[0]) for times in changes.values())
            raise CalibrationError(
                f"{self.bank} has already merged these windows from after the change, so "
                f"calibrate all the interval's files again with --replace --new-interval "
                f"{clock.iso(first)}, or give later windows",
                error.value,
            ) from error
        note = (
            f"For {late} change(s) the old interval already held windows from after the change, "
            "so it ends after the last of those."
        )
        return attrs.evolve(record, notes=(*record.notes, note)) if late else record

    def _execute(
        self, windows: Any, request: Request, scheduler: str | None, progress: Progress | None
    ) -> CalibrationRecord:
        # The linear algebra is small, and is run on our own threads.
        with InputTables.open(windows, scheduler, progress) as inputs, threadpool_limits(1):
            try:
                return self._run(inputs, request)
            except FileExistsError:  # another writer founded the bank meanwhile: add to theirs
                return self._run(inputs, request)

    def _run(self, inputs: InputTables, request: Request) -> CalibrationRecord:
        with self._locked() as bank:
            self._refuse_conflicts(bank, inputs, may_pool=request.wanted is not None)
            if isinstance(self.basis, Basis) and not bank.revision:
                bank.add_basis(self.basis)
            record = Run(bank, inputs, request).execute()
            if record.revision is None and "given before" not in record.rejected:
                raise CalibrationError(_why_nothing(inputs, bank.instrument, record), record)
            after = Snapshot.of(bank.store)
            quality = Quality.of(after) if record.revision else None
        lines = quality.lines(after.instrument) if quality else ()
        return attrs.evolve(record, quality=tuple(lines))

    @property
    def _modelled(self) -> Modelled:
        described = self.instrument
        variables, split = (described.variables, described.split) if described else ((), ())
        variables = (*variables, *self.variables, *(each.column for each in self.components))
        return Modelled(column_names(variables), column_names(split + self.split), self.components)

    @property
    def _chosen(self) -> dict[str, Any]:
        """The `TemplateSettings` that were given."""
        chosen = {name: getattr(self, name) for name in attrs.fields_dict(TemplateSettings)}
        if isinstance(self.basis, Basis):
            if self.terms not in (None, self.basis.terms):
                raise SettingError(f"this basis has {self.basis.terms} terms; leave terms out")
            chosen |= {"basis": self.basis.kind, "terms": self.basis.terms, "basis_scope": "fixed"}
        return {name: value for name, value in chosen.items() if value is not None}

    def _locked(self) -> AbstractContextManager[Snapshot]:
        if self.bank.exists():
            return changing(self.bank, self.wait_s)
        instrument = self.instrument or FocalPlane.load()
        settings = _checked(TemplateSettings(**self._chosen), instrument)
        return founding(self.bank, instrument, settings, ColourScale.gaia_dr3())

    def _refuse_conflicts(self, bank: Snapshot, inputs: InputTables, may_pool: bool) -> None:
        built_for, remedy = bank.instrument, "leave the setting out, or use a new bank"
        if bank.is_slim:
            raise ConflictError(
                f"{self.bank} is a slim copy, which has no sums to add to; calibrate the bank that "
                "it was made from, or a new one"
            )
        if self.instrument not in (None, built_for):
            raise ConflictError(
                f"{self.bank} was built for the instrument {built_for.name}, and this "
                f"one ({self.instrument.name}) differs; {remedy}"
            )
        pooled = self.instrument is not None or may_pool
        if not pooled and len(built_for.units) == 1 and _names_units(inputs):
            raise ConflictError(
                f"{self.bank} is for the one detector of the instrument {built_for.name}, "
                "but these windows name telescopes and CCDs; use a new bank, or "
                "name that instrument to pool them"
            )
        for name, value in self._chosen.items():
            if value != (kept := getattr(bank.settings, name)):
                raise ConflictError(
                    f"{self.bank} was built with {name} {kept}, which conflicts "
                    f"with {value}; {_OTHER_BASIS}",
                    value,
                )
        given = self.basis.as_stored() if isinstance(self.basis, Basis) else None
        if given and bank.revision and given != bank.newest_basis():
            raise ConflictError(f"{self.bank} has another basis of that name; {_OTHER_BASIS}")


def fit_unit(windows: WindowsLike, instrument: PathLike | FocalPlane | None = None) -> UnitModel:
    """Calibrate one unit from its windows, and return its model. No file is left behind.

    Args:
        windows: A table or a file's path, or several of either, all of one unit.
        instrument: "gaia", which is the default, "generic", a TOML file or a `FocalPlane`.
    """
    with tempfile.TemporaryDirectory(prefix="gaiacal-") as folder:
        record = CalibrationManager(path := Path(folder) / "unit.db", instrument).calibrate(windows)
        if len(record.units) > 1:
            raise SettingError(
                f"these windows are of {len(record.units)} units; give those of one, or use a bank"
            )
        for warning in record.diagnosis.warnings:
            warnings.warn(warning, GaiacalWarning, stacklevel=2)
        with TemplateBank.open(path) as bank:
            return bank[record.units[0].unit]


def _checked(settings: TemplateSettings, instrument: FocalPlane) -> TemplateSettings:
    needs_optics = "ideal" in (settings.basis, settings.reference_function)
    has_optics = all(telescope.has_optics for telescope in instrument.telescopes)
    if needs_optics and not has_optics and settings.basis_scope != "fixed":
        raise SettingError(
            f"the ideal profile needs an aperture and a focal length, which {instrument.name} "
            "lacks; give them in a TOML file, or use the learned or tuned basis"
        )
    return settings


def _names_units(inputs: InputTables) -> bool:
    columns = inputs.heads[0]
    return all(columns.first_of(*names) for names in UNIT_COLUMNS)


def _why_nothing(inputs: InputTables, instrument: FocalPlane, record: CalibrationRecord) -> str:
    if "not after a change" in record.rejected and not record.failed:
        return f"{inputs.label}: no window is from after the change; give the files that are"
    if not record.failed:
        telescopes, rows, strips = instrument.shape
        return (
            f"{inputs.label}: every window is on an unknown CCD or telescope; {instrument.name} "
            f"has telescope 1–{telescopes}, ccd_row 1–{rows} and ccd_strip 1–{strips}"
        )
    first, others = record.failed[0], len(record.failed) - 1
    more = f" ({others} more units also failed)" if others else ""
    more += "".join(f". Also, {warning}" for warning in record.diagnosis.warnings)
    return f"{inputs.label}: no unit could be calibrated. For {first.label}, {first.problem}{more}"
