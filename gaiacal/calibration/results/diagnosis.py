"""The notes and warnings that a calibration run gives about its result."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from gaiacal.arrays import grouped
from gaiacal.bank.health.alarms import stored_alarms
from gaiacal.calibration.results.outcome import Outcome
from gaiacal.instrument.clock import DAY, SECOND, iso, time_of
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.profiles.regressors import Jump
from gaiacal.profiles.variables import BUILT_IN, INJECTION
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.inspection import chi2_warning, is_far_from_one
from gaiacal.windows.diagnosis import Diagnosis
from gaiacal.windows.reasons import Reason, named_rejections

_MANY_REJECTED = 0.2
_FEW = 30  # stars added to the denominator, so that a handful raise no warning
_LISTED = 5
_DOMINANT = 0.8  # an uncertainty of this share of a star's error widens its error bar by 30%
_POOR = ("poor fit", "companion", "cosmic ray", "wrong reference")
# The remedy for a trend against a column that the model has already.
_REMEDIES = {
    "phase": "more stars, or reference positions, would help",
    "temperature": "check the colours, or add the cause with --variable",
    "magnitude": "check the references and saturation, or add the cause with --variable",
    "ac_position": "if the CCD has distinct regions, label them in a column and give it to --split",
}


def diagnose(
    of_input: Diagnosis, fits: Sequence[Outcome], bank: Snapshot, modelled: Sequence[str]
) -> Diagnosis:
    """The input's diagnosis, with notes and warnings about the fits added.

    `bank` is as it was before the run, and `modelled` are the run's variables.
    """
    warnings = (
        *_noise(fits),
        *_pixel_phase(fits),
        *_rejections(fits),
        *_trends(fits, bank.instrument, modelled),
        *_steps(fits, bank),
        *_origins(fits, bank),
    )
    notes = (*of_input.notes, *_model_notes(fits, modelled), *_hidden_traps(fits, bank.instrument))
    typical_chi2 = float(np.median([each.fit.typical_chi2 for each in fits]))
    return Diagnosis(notes, (*of_input.warnings, *warnings), of_input.facts, typical_chi2)


def _where(some: Sequence[Outcome], fits: Sequence[Outcome]) -> str:
    units = list(dict.fromkeys(fit.unit for fit in some))
    if len({fit.unit for fit in fits}) == 1:
        return ""
    return f" in {units[0]}" + (f" and {len(units) - 1} more unit(s)" if units[1:] else "")


def _model_notes(fits: Sequence[Outcome], modelled: Sequence[str]) -> Iterator[str]:
    signals = [fit.signals for fit in fits]
    origins = {"reference": "the reference positions", "profile": "each profile's own centre"}
    counts = Counter(origins[each.origin] for each in signals)
    named = (f"{origin} ({n})" if len(counts) > 1 else origin for origin, n in counts.items())
    yield f"The origin, or zero point of positions, is set by {'; '.join(named)}."
    effects = [each.effects for each in signals]
    causes = Counter(name for each in effects for name in each.causes)
    if causes:
        shares = (name + f" ({n} of {len(fits)})" * (n < len(fits)) for name, n in causes.items())
        yield f"Beside colour and place, the profile varies with: {', '.join(shares)}."
    if (groups := max(len(each.layout.groups) for each in effects)) > 1:
        yield f"A unit has up to {groups} groups with templates of their own."
    if stamps := [each.stamp for each in signals if each.stamp]:
        levels = [each.saturation for each in stamps if each.saturation]
        masked = f"; pixels are masked from {np.median(levels):,.0f} electrons" if levels else ""
        yield f"{len(stamps)} unit(s) have a two-dimensional profile{masked}."
    strips = grouped((each for each in fits if each.fit.read_noise), lambda each: each.unit.strip)
    if strips:
        found = []
        for strip, alike in sorted(strips.items()):
            stated, true = np.median(np.array([each.fit.read_noise for each in alike]), axis=0)
            found.append(f"{true:.3g} electrons, not {stated:.3g}, in strip {strip}")
        yield f"The read noise is {'; '.join(found)}. Weights and error bars use that."
    for name in modelled:
        if any(name not in each.layout.names for each in effects):
            yield (
                f"An interval that began without {name} cannot use it; --new-interval starts "
                "one that can."
            )


def _hidden_traps(fits: Sequence[Outcome], instrument: FocalPlane) -> Iterator[str]:
    if size := max(fit.unseen_traps for fit in fits):
        yield (
            f"No effect of {INJECTION.name} was found. Traps that move these stars by about "
            f"{instrument.angle_text(size)} could have escaped, which the stated uncertainty "
            "includes; that column, with more windows or more units together, would show them."
        )


def _noise(fits: Sequence[Outcome]) -> Iterator[str]:
    off = [f for f in fits if is_far_from_one(f.fit.typical_chi2, f.signals.sample.windows)]
    if off:
        worst = max(off, key=lambda fit: abs(np.log(fit.fit.typical_chi2 + 1e-30)))
        yield chi2_warning(worst.fit.typical_chi2, _where([worst, *off], fits))
    if noisy := [fit for fit in fits if fit.signals.excess.variance and not fit.fit.read_noise]:
        extra = np.median([fit.signals.excess.variance for fit in noisy]) ** 0.5
        yield (
            f"samples{_where(noisy, fits)} scatter by {extra:.3g} electrons more than their level "
            "explains, which the error bars now include. If the sky was subtracted, add it back or "
            "give its noise as read_noise; else check the gain"
        )


def _pixel_phase(fits: Sequence[Outcome]) -> Iterator[str]:
    def share(fit: Outcome) -> float:
        """The template's uncertainty, over a bright star's own error."""
        signals, counts = fit.signals, fit.signals.sample
        return float(np.min(signals.uncertainty) * np.sqrt(counts.information / counts.windows))

    unsure = [f for f in fits if f.signals.origin == "profile" and share(f) > _DOMINANT]
    if unsure:
        yield (
            f"the template's own uncertainty{_where(unsure, fits)} is much of each error bar, so "
            "these are upper bounds, and the errors are shared between stars. The profile is "
            "probably undersampled; more stars, or reference positions, would help"
        )


def _rejections(fits: Sequence[Outcome]) -> Iterator[str]:
    def share(fit: Outcome) -> float:
        poor = sum(n for reason, n in named_rejections(fit.reasons).items() if reason in _POOR)
        return float(poor / (poor + fit.reasons[Reason.USED] + _FEW))

    if dirty := sorted((f for f in fits if share(f) > _MANY_REJECTED), key=share, reverse=True):
        yield (
            f"{share(dirty[0]):.0%} of the stars{_where(dirty, fits)} fit badly, so the "
            "templates may not hold for them. Perhaps the windows mix profiles (--split, "
            "--variable), saturate, or have wrong colours or references"
        )


def _trends(
    fits: Sequence[Outcome], instrument: FocalPlane, modelled: Sequence[str]
) -> Iterator[str]:
    found = [(*pair, fit) for fit in fits for pair in fit.fit.validation.clear_trends.items()]
    by_column = grouped(sorted(found, key=lambda each: -each[1].size), lambda each: each[0])
    for alike in list(by_column.values())[:_LISTED]:
        column, worst, _ = alike[0]
        option = "--split" if worst.labels else "--variable"
        remedy = f"to model it, give all the windows with --replace {option} {column}"
        if column in (*modelled, *BUILT_IN):
            remedy = "its polynomials are too smooth for that; --split on ranges of it could do"
        yield (
            f"held-out residuals{_where([fit for *_, fit in alike], fits)} depend on {column}, by "
            f"{instrument.angle_text(worst.size)} RMS, which the stated uncertainty includes; "
            f"{_REMEDIES.get(column, remedy)}"
        )


def _steps(fits: Sequence[Outcome], bank: Snapshot) -> Iterator[str]:
    remedy = (
        "the bank's sums hold windows from both sides of it; give them all again with --replace"
    )
    steps = [
        (step, Jump(step.start, step.end, True) in each.fit.layout.regressors.jumps, each)
        for each in fits
        for step in each.fit.steps
    ]
    found = grouped(sorted(steps, key=lambda each: -each[0].size), lambda s: (*s[0][:2], s[1]))
    for (start, end, fitted), alike in list(found.items())[:_LISTED]:
        step, _, first = alike[0]
        where = _where([fit for *_, fit in alike], fits)
        where = f" in telescope {first.unit.telescope}" if step.together else where
        margin = f" ± {(end - start) / 2 / DAY:.0f} days" * (end - start > 2 * DAY)
        yield (
            f"the profile{where} steps by {bank.instrument.angle_text(step.size)} at about "
            f"{iso((start + end) // 2 // SECOND * SECOND)}{margin}, which the instrument's "
            f"events do not list; {'the model follows that step' if fitted else remedy}"
        )
    if len(found) > _LISTED:
        yield f"the profiles have {len(found) - _LISTED} smaller steps too"
    intervals = {fit.unit: fit.signals.sample for fit in fits if not fit.fit.steps}
    standing = (a for a in stored_alarms(bank) if not a.resolved and a.unit in intervals)
    merged = [
        a
        for a in standing
        if intervals[a.unit].first_time < time_of(a.time) < intervals[a.unit].last_time
    ]
    if merged:
        where = _where([fit for fit in fits if fit.unit in {alarm.unit for alarm in merged}], fits)
        yield (
            f"an alarm stands{where} for a {merged[0].kind} from {merged[0].time}, and "
            "the interval holds windows from both sides of it; to part them, give them all again "
            f"with --replace --new-interval {merged[0].time}"
        )


def _origins(fits: Sequence[Outcome], bank: Snapshot) -> Iterator[str]:
    def before(unit: Unit) -> str | None:
        interval = bank.newest_intervals.get(bank.instrument.index(*unit))
        return bank.model(interval).signals.origin if interval else None

    if moved := [f for f in fits if before(f.unit) not in (None, f.signals.origin)]:
        yield (
            f"the origin{_where(moved, fits)} differs from that of the bank's other interval, so "
            "positions jump between them; give reference positions for both or for neither"
        )
