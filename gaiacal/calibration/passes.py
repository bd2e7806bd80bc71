"""The two passes over the windows. Each runs on any thread or worker, and its results merge."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.estimation.screens.screening import WorkingProfiles
from gaiacal.estimation.statistics import Accumulator
from gaiacal.instrument.clock import DAY
from gaiacal.instrument.timeline import Timeline
from gaiacal.kernels.line.fit import RESULT_COLUMNS
from gaiacal.passes.digests import Block, given_before
from gaiacal.passes.fingerprints import fingerprints
from gaiacal.passes.survey import Reservoir, Survey
from gaiacal.profiles.variables import INJECTION
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.names import TEFF, is_known
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.digest import TimeRange, block_keys
from gaiacal.windows.flags import FAILED, Flag

# The pilot's sample is drawn evenly from five ranges of colour and three of window length, and
# from one more stratum for windows that a flag may bar, so the rare kinds are in it too.
# Each group is sampled by itself too, so that none is missed.
_COLOURS, _LONGER_THAN, _DOUBTFUL_STRATUM = 5, (8, 14), 15
_STRATA, _GROUP_STRATA = 16, 65_521
STRATA_A_SPAN = _STRATA * _GROUP_STRATA
# In place of a span's index: why a window has none.
_UNKNOWN_UNIT, _NOT_ASKED_FOR, _GIVEN_BEFORE = -1, -2, -3
UNASSIGNED = {
    _UNKNOWN_UNIT: "unknown unit",
    _NOT_ASKED_FOR: "not asked for",
    _GIVEN_BEFORE: "given before",
}
IN_CATALOG = "in the catalog"
_DOUBTFUL = int(FAILED | Flag.DEFAULT_COLOUR | Flag.COLOUR_CLAMPED | Flag.SATURATED)
_MAX_OTHER_COLUMNS = 48


@attrs.frozen(eq=False)
class Router:
    """Reads windows, and finds the span of each, or one of the `UNASSIGNED`."""

    reader: WindowReader
    timeline: Timeline
    since: Array | None = None  # by unit: earlier windows are not wanted
    repeats: Mapping[Block, list[TimeRange]] = attrs.field(factory=dict)

    def route(self, source: int, columns: Columns) -> tuple[WindowBatch, Array]:
        batch = self.reader.batch(columns)
        span = self.timeline.find(batch.unit, batch.time)
        if self.since is not None:
            span[(span >= 0) & (batch.time < self.since.take(batch.unit))] = _NOT_ASKED_FOR
        if self.repeats:
            keys = block_keys(span, batch.time, DAY)
            span[(span >= 0) & given_before(self.repeats, source, keys, batch.time)] = _GIVEN_BEFORE
        return batch, span


def survey(router: Router, tables: Iterable[tuple[int, Columns]]) -> Survey:
    reader = router.reader
    result = Survey(Reservoir(200_000, least=200 if reader.keys else 300, most=4000))
    for source, columns in tables:
        for key in reader.keys:
            result.add_labels(columns, key)
        batch, span = router.route(source, columns)
        if reader.catalog is not None:
            result.tallies[IN_CATALOG] += int(
                (reader.catalog.find(columns.identifiers("source_id")) >= 0).sum()
            )
        prints = fingerprints(batch)
        result.given.add(source, block_keys(span, batch.time, DAY), prints, batch.time)
        stratum = np.minimum(((batch.colour + 1) * (_COLOURS / 2)).astype(np.int8), _COLOURS - 1)
        for longer_than in _LONGER_THAN:
            if len(batch.samples) > longer_than:
                stratum += np.isfinite(batch.samples[longer_than]) * np.int8(_COLOURS)
        stratum[(batch.flag & _DOUBTFUL > 0) | (batch.excluded > 0)] = _DOUBTFUL_STRATUM
        strata = span.astype(np.int64) * STRATA_A_SPAN + stratum
        if len(batch.keys):
            strata += batch.keys.sum(axis=0) % _GROUP_STRATA * _STRATA
        result.reservoir.add(batch, strata, prints, span >= 0)
    return result


class HeldOut(NamedTuple):
    """Windows that validate a fit before they join it."""

    batch: WindowBatch
    profile: Array
    others: dict[str, Array]  # their table's other numeric columns

    @classmethod
    def joined(cls, parts: list["HeldOut"]) -> "HeldOut":
        others = {
            name: np.concatenate([p.others.get(name, np.full(len(p.batch), np.nan)) for p in parts])
            for name in sorted({name for part in parts for name in part.others})
        }
        batches, profiles, _ = zip(*parts, strict=True)
        return cls(WindowBatch.concatenate(batches), np.concatenate(profiles), others)


@attrs.define
class Accumulated:
    """The second pass: statistics, and the windows held out of them."""

    accumulator: Accumulator
    held_out: list[HeldOut] = attrs.field(factory=list)

    def merge(self, other: "Accumulated") -> Self:
        self.accumulator.merge(other.accumulator)
        self.held_out += other.held_out
        return self


def accumulate(
    router: Router,
    working_profiles: WorkingProfiles,
    profile_of_span: Array,
    held_out_share: Array,
    tables: Iterable[tuple[int, Columns]],
) -> Accumulated:
    """Both arrays end in entries for the negative indices."""
    result = Accumulated(Accumulator(router.reader.instrument.bins))
    limits = (held_out_share * 2**32).astype(np.uint32)
    for source, columns in tables:
        batch, span = router.route(source, columns)
        profile = profile_of_span.take(span)
        # The low bits, since the pilot's sample was chosen by the high ones.
        held = np.flatnonzero(fingerprints(batch).astype(np.uint32) < limits.take(profile))
        others = _other_numbers(columns, router.reader, held)
        result.held_out.append(HeldOut(batch.take(held), profile[held], others))
        profile[held] = -1
        result.accumulator.add(batch, working_profiles, profile)
    return result


def _other_numbers(columns: Columns, reader: WindowReader, rows: Array) -> dict[str, Array]:
    """Never a simulator's truth, nor results of an earlier fit, which follow the residuals."""
    taken = {*reader.variables, *reader.keys, *INJECTION.aliases, *RESULT_COLUMNS}
    found: dict[str, Array] = {}
    for name in columns.other_names:
        unused = (
            name not in taken
            and (name in TEFF or not is_known(name))
            and not name.startswith("true_")
        )
        if unused and columns.names.count(name) == 1 and len(found) < _MAX_OTHER_COLUMNS:
            own = columns.raw(name)
            if (
                isinstance(own, np.ndarray)
                or pa.types.is_integer(own.type)
                or pa.types.is_floating(own.type)
                or pa.types.is_boolean(own.type)
            ):
                found[name] = cells.numbers(own.take(rows)).astype(float)
    return found
