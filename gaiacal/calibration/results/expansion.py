"""Choosing the basis in which each unit's signals become templates."""

from collections.abc import Mapping, Sequence

from gaiacal.arrays import grouped
from gaiacal.instrument.timeline import Interval
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.unit_model import UnitModel
from gaiacal.storage.snapshot import Snapshot
from gaiacal.templates.basis import IDEAL_WIDENING, Basis, Weight, ideal_signal
from gaiacal.templates.signal import Signal


def expand(
    bank: Snapshot, intervals: Sequence[Interval], fresh: Mapping[int, UnitSignals]
) -> dict[int, UnitModel]:
    """By series: calibrations for the `fresh` signals, and for others whose basis they change.

    Intervals that share a basis get a new one when another joins them or when all of them have
    new signals. Otherwise they keep it, so a daily run does not rewrite the past.
    """
    settings, old = bank.settings, {interval.series: interval for interval in bank.intervals}

    def shared_by(interval: Interval) -> tuple[int | None, int | None]:
        unit = interval.unit if settings.basis == "learned" else None
        return unit, interval.start if settings.basis_scope == "interval" else None

    calibrations: dict[int, UnitModel] = {}
    for members in grouped(intervals, shared_by).values():
        changed = [member.series for member in members if member.series in fresh]
        if not changed:
            continue
        if len(changed) < len(members) and all(series in old for series in changed):
            basis = bank.model(old[changed[0]]).basis
            signals = {series: fresh[series] for series in changed}
        else:
            signals = {m.series: fresh.get(m.series) or bank.model(m).signals for m in members}
            basis = _basis(bank, members[0].unit, list(signals.values()))
        for member in members:
            if found := signals.get(member.series):
                unit = bank.instrument.units[member.unit]
                calibrations[member.series] = UnitModel(found, basis, bank.instrument, unit)
    return calibrations


def _basis(bank: Snapshot, unit: int, members: list[UnitSignals]) -> Basis:
    settings, instrument = bank.settings, bank.instrument
    signals = []
    for member in members:
        family, kelvin = (
            member.typical_family,
            list(member.bin_temperatures(instrument.bins).values()),
        )
        values = family.values(instrument.bins.coordinate(kelvin))
        if settings.basis != "learned":  # only the mean matters
            values = values.mean(axis=0, keepdims=True)
        signals += [Signal(family.x, profile) for profile in values]
    optics = instrument.telescope_of(unit), instrument.ccd_of(unit)
    reference = Signal.mean(signals).symmetrised()
    if settings.reference_function == "ideal":
        reference = ideal_signal(*optics, reference.x, IDEAL_WIDENING)
    weight = Weight.around(reference, settings.pedestal, settings.weight_reading)
    if settings.basis == "ideal":
        return Basis.ideal(*optics, weight.x, settings.terms, weight).in_single_precision()
    build = Basis.learned if settings.basis == "learned" else Basis.tuned
    return build(signals, settings.terms, weight).in_single_precision()
