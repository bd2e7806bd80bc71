"""The two passes over the windows. Each runs on any thread or worker, and its results merge."""

from collections.abc import Iterable
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.screening import WorkingProfiles
from gaiacal.estimation.statistics import Accumulator
from gaiacal.flags import FAILED, Flag
from gaiacal.instrument.clock import DAY
from gaiacal.instrument.timeline import Timeline
from gaiacal.passes.survey import Block, Reservoir, Survey, fingerprints, in_blocks
from gaiacal.storage.ingested import block_keys
from gaiacal.tables.columns import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch

# The pilot's sample is drawn evenly from five ranges of colour and three of window length, and
# from one more stratum for windows that a flag may bar, so the rare kinds are in it too.
# Each group is sampled by itself too, so that none is missed.
STRATA, _GROUP_STRATA = 16, 65_521
STRATA_A_SPAN = STRATA * _GROUP_STRATA
SKIPPED = -2
_DOUBTFUL = int(FAILED | Flag.DEFAULT_COLOUR | Flag.COLOUR_CLAMPED | Flag.SATURATED)


@attrs.frozen(eq=False)
class Router:
    """Reads windows, and finds the span of each: `SKIPPED`, or −1 for an unknown unit."""

    reader: WindowReader
    timeline: Timeline
    since: Array | None = None  # by unit: earlier windows are not wanted
    repeated: set[Block] = attrs.field(factory=set)

    def route(self, source: int, columns: Columns) -> tuple[WindowBatch, Array]:
        batch = self.reader.batch(columns)
        span = self.timeline.find(batch.unit, batch.time)
        if self.since is not None:
            span[(span >= 0) & (batch.time < self.since.take(batch.unit))] = SKIPPED
        if self.repeated:
            span[in_blocks(self.repeated, source, block_keys(span, batch.time, DAY))] = SKIPPED
        return batch, span


def survey(router: Router, tables: Iterable[tuple[int, Columns]]) -> Survey:
    result = Survey(Reservoir(200_000, least=200 if router.reader.keys else 300, most=4000))
    for source, columns in tables:
        for key in router.reader.keys:
            result.add_labels(columns, key)
        batch, span = router.route(source, columns)
        prints = fingerprints(batch)
        result.given.add(source, block_keys(span, batch.time, DAY), prints)
        stratum = np.minimum((batch.colour * 2.5 + 2.5).astype(np.int8), 4)
        for longer_than in (8, 14):
            if len(batch.samples) > longer_than:
                stratum += np.isfinite(batch.samples[longer_than]) * np.int8(5)
        stratum[(batch.flag & _DOUBTFUL > 0) | (batch.excluded > 0)] = STRATA - 1
        strata = span.astype(np.int64) * STRATA_A_SPAN + stratum
        if len(batch.keys):
            strata += batch.keys.sum(axis=0) % _GROUP_STRATA * STRATA
        result.reservoir.add(batch, strata, prints, span >= 0)
    return result


@attrs.define
class Accumulated:
    """The second pass: statistics, and the windows held out of them with their screens."""

    accumulator: Accumulator
    held_out: list[tuple[WindowBatch, Array]] = attrs.field(factory=list)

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
        result.held_out.append((batch.take(held), profile[held]))
        profile[held] = -1
        result.accumulator.add(batch, working_profiles, profile)
    return result
