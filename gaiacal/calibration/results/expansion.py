"""Choosing the basis in which each unit's signals become templates."""

from collections.abc import Mapping, Sequence

import attrs

from gaiacal.arrays import grouped
from gaiacal.instrument.timeline import Interval
from gaiacal.profiles.signal import Signal
from gaiacal.profiles.signals import UnitSignals
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import Snapshot
from gaiacal.templates.basis import IDEAL_WIDENING, Basis, Weight, ideal_signal
from gaiacal.templates.locating import TrialStars
from gaiacal.templates.mixing import learned_basis
from gaiacal.templates.unit_model import UnitModel

Signals = Mapping[int, UnitSignals]  # by series


def expand(bank: Snapshot, intervals: Sequence[Interval], fresh: Signals) -> dict[int, UnitModel]:
    """The models, by series, of the `fresh` signals and of any others whose basis they change.

    Intervals that share a basis get a new one when another joins them or when all of them have
    new signals. Otherwise they keep it, so a daily run does not rewrite the past.
    """
    settings, old = bank.settings, {interval.series: interval for interval in bank.intervals}

    def shared_by(interval: Interval) -> tuple[int | None, int | None]:
        unit = interval.unit if settings.basis == "learned" else None
        return unit, interval.start if settings.basis_scope == "interval" else None

    calibrations: dict[int, UnitModel] = {}
    for members in grouped(intervals, shared_by).values():
        changed = [member for member in members if member.series in fresh]
        if not changed:
            continue
        stays = len(changed) < len(members) and all(member.series in old for member in changed)
        members = changed if stays else members
        signals = [fresh.get(member.series) or bank.model(member).signals for member in members]
        first = members[0]
        basis = bank.model(old[first.series]).basis if stays else _basis(bank, first.unit, signals)
        for member, found in zip(members, signals, strict=True):
            unit = bank.instrument.units[member.unit]
            calibrations[member.series] = UnitModel(found, basis, bank.instrument, unit)
    return calibrations


def write_models(
    bank: Snapshot, revision: Revision, intervals: Sequence[Interval], fresh: Signals
) -> None:
    """Give the revision these intervals, with templates for the `fresh` signals, by series."""
    models = expand(bank, intervals, fresh)
    ids = dict(zip(models, revision.add_calibrations(list(models.values())), strict=True))
    new = [attrs.evolve(i, calibration=ids.get(i.series, i.calibration)) for i in intervals]
    revision.set_intervals(new)


def _basis(bank: Snapshot, unit: int, members: list[UnitSignals]) -> Basis:
    settings, instrument = bank.settings, bank.instrument
    if settings.basis_scope == "fixed":
        return bank.newest_basis()
    means = []
    for member in members:
        kelvin = list(member.bin_temperatures(instrument.bins).values())
        colours = instrument.bins.coordinate(kelvin)
        means.append(Signal(member.family.x, member.values(colours, 0.0).mean(axis=0)))
    optics = instrument.telescope_of(unit), instrument.ccd_of(unit)
    reference = Signal.mean(means).symmetrised()
    if settings.reference_function == "ideal":
        reference = ideal_signal(*optics, reference.x, IDEAL_WIDENING)
    weight = Weight.around(reference, settings.pedestal, settings.weight_reading)
    if settings.basis == "ideal":
        return Basis.ideal(*optics, weight.x, settings.terms, weight).as_stored()
    if settings.basis == "tuned":
        return Basis.tuned(means, settings.terms, weight).as_stored()
    stars = [(each, TrialStars.of(each, instrument.bins).amounts(each)) for each in members]
    return learned_basis(stars, settings.terms, weight).as_stored()
