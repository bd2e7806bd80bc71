"""The survey of a run's input: which windows are new, where they belong, and a sample of them."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import attrs

from gaiacal.arrays import group_rows, grouped
from gaiacal.calibration.inputs import routing
from gaiacal.calibration.inputs.planning import Plan
from gaiacal.errors import ConflictError, SettingError, TableError
from gaiacal.instrument.clock import DAY, NO_TIME, iso
from gaiacal.storage import ingested
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.inspection import diagnose_input, input_facts
from gaiacal.tables.passes.digests import MODULUS, InputDigests
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.passes.repeats import GIVEN_BEFORE, Repeats, Stored
from gaiacal.windows.digest import ALL_TIME, UNTIMED, interval_and_slot

MAX_INTERVALS = 13_000  # units × intervals with data in one run
_REDO = "To build their intervals from these windows alone, give them with --replace"
_MANY_REPEATED = 0.01


class Intake:
    """Surveys a run's input. An interval is known by its place in the `plan`.

    With `plan.replaces`, windows that the bank was given before count as new.

    Attributes:
        router: It leaves out the windows that were given before.
        had: By source: the optional inputs that it has.
        windows, days, samples: By interval: how many windows it gets, their days, and a sample.
        sampled: See `Reservoir.shares`.
    """

    def __init__(
        self, bank: Snapshot, inputs: InputTables, plan: Plan, router: routing.Router
    ) -> None:
        self.inputs, self.plan = inputs, plan
        survey = router.survey(inputs, "Surveying")
        if not survey.given.rows:
            raise TableError(f"{inputs.label}: the table is empty; give a row for each window")
        intervals = {interval_and_slot(key)[0] for _, key in survey.given.rows}
        if len(intervals) > MAX_INTERVALS:
            raise SettingError(
                f"these windows fall in {len(intervals):,} intervals of all units; give at "
                f"most {MAX_INTERVALS:,} in one run"
            )
        plan.refuse_splits(bank, {plan.intervals[n].unit for n in intervals if n >= 0})
        heads = inputs.heads
        self.had = [set(input_facts(head, router.reader).used) for head in heads]
        series = {n: [home.series] for n, home in plan.homes.items()}
        known = ingested.known_blocks(bank.store, "calibrate", survey.given.keys, series)
        kept = [] if plan.replaces else list(bank.kept_fingerprints().values())
        first, repeats = survey.given, Repeats.of(survey.given, DAY, known, kept)
        diagnosis = diagnose_input(heads, router.reader)
        notes, warnings = list(diagnosis.notes), [*diagnosis.warnings, *repeats.warnings]
        if repeats:
            router = attrs.evolve(router, repeats=repeats)
            survey = router.survey(inputs, "Surveying what is new")
        again = {n for n, key in survey.given.rows if interval_and_slot(key)[0] == GIVEN_BEFORE}
        if again:
            _refuse_losses(first, survey.given, known, repeats)
            _refuse_gains(bank, known, repeats, set().union(*(self.had[n] for n in again)))
            redo = f" {_REDO}." if known or kept else ""
            notes.append(f"Windows that repeat, or that the bank has had, count once.{redo}")
        if (share := survey.given.repeated_share) > _MANY_REPEATED:
            raise TableError(
                f"{inputs.label}: about {share:.0%} of the windows repeat another, among too many "
                "to be told apart; drop the duplicate rows, or give fewer windows in a run"
            )
        windows, unassigned, days = Counter[int](), Counter[str](), dict[int, set[int]]()
        for (_, key), count in survey.given.counts.items():
            interval, day = interval_and_slot(key)
            if interval < 0:
                unassigned[routing.UNASSIGNED[interval]] += count
            else:
                windows[interval] += count
                days.setdefault(interval, set()).update({day} - {UNTIMED})
        warnings += _mixed_times(bank, plan, days)
        if router.reader.catalog is not None:
            matched = survey.tallies[routing.IN_CATALOG]
            total = windows.total() + unassigned.total()
            (notes if 2 * matched > total else warnings).append(_catalog_note(matched, total))
        self.diagnosis = attrs.evolve(diagnosis, notes=notes, warnings=warnings)
        self.router, self.given, self.labels = router, survey.given, survey.labels
        self.windows, self.unassigned, self.days = dict(sorted(windows.items())), unassigned, days
        sample, strata = survey.reservoir.sample()
        rows = group_rows(strata // routing.STRATA_AN_INTERVAL)
        self.samples = {interval: sample.take(rows[interval]) for interval in self.windows}
        self.sampled = survey.reservoir.shares

    def recorded(self) -> Iterator[dict[str, Any]]:
        """What a revision records of each source."""
        blocks = grouped(self.given.rows, lambda block: block[0])
        for source, name in enumerate(self.inputs.names):
            digests = [self.given[block] for block in blocks.get(source, ())]
            total = f"{sum(each.total for each in digests) % MODULUS:016x}"
            yield {"name": name, "windows": sum(each.windows for each in digests), "digest": total}


def _refuse_losses(given: InputDigests, new: InputDigests, known: Stored, repeats: Repeats) -> None:
    """Raise if a range of time that is left out holds more windows than were given before."""
    before, after = given.counts, new.counts
    for block, ranges in repeats.ranges.items():
        had = sum(old.windows for old in known.get(block[1], ()))
        if ranges != [ALL_TIME] and 0 < had < before[block] - after.get(block, 0):
            raise ConflictError(
                f"some windows of {str(iso(ranges[0][0]))[:10]} were given before, among too many "
                f"to be told from the new ones; give only the new ones. {_REDO}"
            )


def _refuse_gains(bank: Snapshot, known: Stored, repeats: Repeats, columns: set[str]) -> None:
    """Raise if windows come again with columns that they lacked, which would be of no use."""
    olds = [old.had for each in known.values() for old in each if len(old.smallest)]
    gained = columns - bank.kept_inputs().union(*olds)
    if gained and (len(repeats.known) or (olds and repeats.ranges)):
        raise ConflictError(
            f"these windows were given before without {', '.join(sorted(gained))}, and the bank "
            f"cannot take them again. {_REDO}"
        )


def _mixed_times(bank: Snapshot, plan: Plan, days: dict[int, set[int]]) -> list[str]:
    """A warning if an interval's old windows have times and its new ones do not, or the reverse."""
    had = {n: bank.model(home).signals.sample for n, home in plan.homes.items() if n in days}
    if all((sample.last_time != NO_TIME) == bool(days[n]) for n, sample in had.items()):
        return []
    return [
        "windows with a time and windows without are now in one interval, so any drift between "
        "them biases positions; give them all again, with their times, and --replace"
    ]


def _catalog_note(matched: int, total: int) -> str:
    others = "the others are not checked by its rules, and are used if they have a colour"
    share = f"{matched:,} of {total:,} windows"
    if 2 * matched <= total:
        return f"the catalog matched only {share}; {others}. Check its source_ids"
    return f"The catalog matched {share}{f'; {others}' * (matched < total)}."
