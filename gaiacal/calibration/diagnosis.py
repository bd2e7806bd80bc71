"""What a calibration run has to say of its result."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from gaiacal.bank.health.alarms import stored_alarms
from gaiacal.estimation.checks.validation import Trend
from gaiacal.estimation.screens.counts import named_rejections
from gaiacal.estimation.unit_fit import Outcome
from gaiacal.instrument.clock import SECOND, iso, time_of
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.profiles.variables import BUILT_IN
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.inspection import chi2_warning, is_far_from_one
from gaiacal.windows.diagnosis import Diagnosis

_MANY_REJECTED = 0.2
_LISTED = 5
_DOMINANT = 0.8  # of a star's error: an uncertainty that widens its error bar by 30%
_POOR = ("poor fit", "companion", "cosmic ray", "wrong reference")
# What would model a trend against something that the model has already.
_REMEDIES = {
    "phase": "more stars, or reference positions, would help",
    "temperature": "check the colours, or add the cause with --variable",
    "magnitude": "check the references and saturation, or add the cause with --variable",
    "ac_position": "the change across the CCD is not smooth; --split could part its regions",
}


class Fitted(NamedTuple):
    """One unit's result in one interval."""

    unit: Unit
    outcome: Outcome


def diagnose(
    of_input: Diagnosis, fits: Sequence[Fitted], bank: Snapshot, modelled: Sequence[str]
) -> Diagnosis:
    """`bank` is as it was before the run, and `modelled` are the run's variables."""
    if not fits:
        return of_input
    warnings = (
        *_noise(fits),
        *_pixel_phase(fits),
        *_rejections(fits),
        *_trends(fits, bank.instrument, modelled),
        *_steps(fits, bank),
        *_origins(fits, bank),
    )
    return attrs.evolve(
        of_input,
        notes=(*of_input.notes, *_model_notes(fits, modelled)),
        warnings=(*of_input.warnings, *warnings),
        typical_chi2=float(np.median([fit.outcome.typical_chi2 for fit in fits])),
    )


def _where(some: Sequence[Fitted], fits: Sequence[Fitted]) -> str:
    units = list(dict.fromkeys(fit.unit for fit in some))
    if len({fit.unit for fit in fits}) == 1:
        return ""
    return f" in {units[0]}" + (f" and {len(units) - 1} more unit(s)" if units[1:] else "")


def _model_notes(fits: Sequence[Fitted], modelled: Sequence[str]) -> Iterator[str]:
    signals = [fit.outcome.signals for fit in fits]
    origins = {"reference": "the reference positions", "profile": "each profile's own centre"}
    counts = Counter(origins[own.origin] for own in signals)
    yield f"Origin: {'; '.join(f'{k} ({n})' if len(counts) > 1 else k for k, n in counts.items())}."
    effects = [own.effects for own in signals if own.effects]
    causes = Counter(name for own in effects for name in (*own.variables, *["time"] * own.drifts))
    if causes:
        shares = (name + f" ({n} of {len(fits)})" * (n < len(fits)) for name, n in causes.items())
        yield f"Beside colour and place, the profile varies with: {', '.join(shares)}."
    if (groups := max((len(own.layout.groups) for own in effects), default=0)) > 1:
        yield f"A unit has up to {groups} groups with templates of their own."
    if old := len(signals) - len(effects):
        yield (
            f"{old} interval(s) began in bank format 1, and have no terms for brightness, other "
            "variables, gates or drift. To get them, start another with --new-interval."
        )
    for name in modelled:
        if any(name not in own.layout.names for own in effects):
            yield (
                f"An interval that began without {name} cannot use it; --new-interval starts "
                "one that can."
            )


def _noise(fits: Sequence[Fitted]) -> Iterator[str]:
    off = [f for f in fits if is_far_from_one(f.outcome.typical_chi2, f.outcome.counts.used)]
    if off:
        worst = max(off, key=lambda fit: abs(np.log(fit.outcome.typical_chi2 + 1e-30)))
        yield chi2_warning(worst.outcome.typical_chi2, _where([worst, *off], fits))
    if noisy := [fit for fit in fits if fit.outcome.signals.excess.variance]:
        extra = np.median([fit.outcome.signals.excess.variance for fit in noisy]) ** 0.5
        yield (
            f"samples{_where(noisy, fits)} scatter by {extra:.3g} electrons more than their level "
            "explains, which the error bars now include. If the sky was subtracted, add it back or "
            "give its noise as read_noise; else check the gain"
        )


def _pixel_phase(fits: Sequence[Fitted]) -> Iterator[str]:
    def share(fit: Fitted) -> float:
        """The template's uncertainty, over a bright star's own error."""
        signals, counts = fit.outcome.signals, fit.outcome.checkpoint.statistics.counts
        return float(np.min(signals.uncertainty) * np.sqrt(counts.information / counts.used))

    unsure = [f for f in fits if f.outcome.signals.origin == "profile" and share(f) > _DOMINANT]
    if unsure:
        yield (
            f"the template's own uncertainty{_where(unsure, fits)} is much of each error bar, so "
            "these are upper bounds, and the errors are shared between stars. The profile is "
            "probably undersampled; more stars, or reference positions, would help"
        )


def _rejections(fits: Sequence[Fitted]) -> Iterator[str]:
    def share(fit: Fitted) -> float:
        counts = fit.outcome.counts
        poor = sum(n for reason, n in named_rejections(counts.reasons).items() if reason in _POOR)
        return poor / (poor + counts.used + 30)

    if dirty := sorted((f for f in fits if share(f) > _MANY_REJECTED), key=share, reverse=True):
        yield (
            f"{share(dirty[0]):.0%} of the stars{_where(dirty, fits)} fit badly, so the "
            "templates may not hold for them. Perhaps the windows mix profiles (--split, "
            "--variable, --new-interval), saturate, or have wrong colours or references"
        )


def _trends(
    fits: Sequence[Fitted], instrument: FocalPlane, modelled: Sequence[str]
) -> Iterator[str]:
    by_column: dict[str, list[tuple[Trend, Fitted]]] = {}
    for fit in fits:
        for trend in fit.outcome.trends:
            by_column.setdefault(trend.column, []).append((trend, fit))
    ranked = (sorted(own, key=lambda pair: -pair[0].size) for own in by_column.values())
    for own in sorted(ranked, key=lambda own: -own[0][0].size)[:_LISTED]:
        column, size, labels = own[0][0]
        remedy = (
            f"{'--split' if labels else '--variable'} {column} would model it, in a new "
            "bank or interval"
        )
        if column in (*modelled, *BUILT_IN):
            remedy = "its terms are too smooth for that; --split on ranges of it could do"
        yield (
            f"held-out residuals{_where([fit for _, fit in own], fits)} depend on {column}, by "
            f"{instrument.angle_text(size)} RMS, which the stated uncertainty includes; "
            f"{_REMEDIES.get(column, remedy)}"
        )


def _steps(fits: Sequence[Fitted], bank: Snapshot) -> Iterator[str]:
    remedy = (
        "windows from before and after it are now merged. To part them, withdraw the interval "
        "(gaiacal bank withdraw), and calibrate its files again with --new-interval"
    )
    steps = [(fit.outcome.step, fit) for fit in fits if fit.outcome.step]
    if steps:
        steps.sort(key=lambda pair: -pair[0].size)
        time = iso(steps[0][0].time // SECOND * SECOND)
        yield (
            f"the profile{_where([fit for _, fit in steps], fits)} seems to step by "
            f"{bank.instrument.angle_text(steps[0][0].size)} at about {time}, and {remedy} {time}"
        )
    spans = {fit.unit: fit.outcome.signals.sample for fit in fits}
    merged = [
        alarm
        for alarm in stored_alarms(bank)
        if not alarm.resolved
        and alarm.unit in spans
        and spans[alarm.unit].first_time < time_of(alarm.time) < spans[alarm.unit].last_time
    ]
    if merged:
        where = _where([fit for fit in fits if fit.unit in {alarm.unit for alarm in merged}], fits)
        yield (
            f"an alarm stands{where} for a {merged[0].kind} from {merged[0].time}, and "
            f"{remedy} {merged[0].time}"
        )


def _origins(fits: Sequence[Fitted], bank: Snapshot) -> Iterator[str]:
    def before(unit: Unit) -> str | None:
        interval = bank.newest_intervals.get(bank.instrument.index(*unit))
        return bank.model(interval).signals.origin if interval else None

    if moved := [f for f in fits if before(f.unit) not in (None, f.outcome.signals.origin)]:
        yield (
            f"the origin{_where(moved, fits)} differs from that of the bank's other interval, so "
            "positions jump between them; give reference positions for both or for neither"
        )
