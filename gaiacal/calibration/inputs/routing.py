"""The first pass over the windows: where each belongs, what they are, and a sample of them."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.instrument.timeline import Timeline
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.passes.digests import fingerprints
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.passes.repeats import LEFT_OUT, Repeats
from gaiacal.tables.passes.survey import Reservoir, Survey
from gaiacal.tables.reader import WindowReader
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.digest import block_keys
from gaiacal.windows.flags import FAILED, Flag

# The sample is drawn evenly from five ranges of colour and three of window length, and
# from one more stratum for windows that a flag may bar, so the rare kinds are in it too.
# Each group is sampled by itself too, so that none is missed.
_COLOURS, _LONGER_THAN, _DOUBTFUL_STRATUM = 5, (8, 14), 15
_STRATA, _GROUP_STRATA = 16, 65_521
STRATA_AN_INTERVAL = _STRATA * _GROUP_STRATA
# In place of an interval's index: why a window has none.
_UNKNOWN_UNIT, _NOT_ASKED_FOR = -1, -2
UNASSIGNED = {_UNKNOWN_UNIT: "unknown unit", _NOT_ASKED_FOR: "not after a change"} | LEFT_OUT
IN_CATALOG = "in the catalog"
_DOUBTFUL = int(FAILED | Flag.DEFAULT_COLOUR | Flag.COLOUR_CLAMPED | Flag.SATURATED)


@attrs.frozen(eq=False)
class Router:
    """Reads windows, and finds the interval of each, or one of the `UNASSIGNED`."""

    reader: WindowReader
    timeline: Timeline
    wanted: Timeline | None = None  # in a recalibration: the times whose windows are to be used
    repeats: Repeats = attrs.Factory(Repeats)

    def route(
        self, source: int, columns: Columns, batch: WindowBatch | None = None
    ) -> tuple[WindowBatch, Array, Array]:
        """The windows, their intervals and their fingerprints. Pass `batch` if already read."""
        batch = self.reader.batch(columns) if batch is None else batch
        interval, prints = self.timeline.find(batch.unit, batch.time), fingerprints(batch)
        if self.wanted:
            unwanted = (self.wanted.find(batch.unit, batch.time) < 0) | (batch.time == NO_TIME)
            interval[(interval >= 0) & unwanted] = _NOT_ASKED_FOR
        self.repeats.mark(interval, batch, (source, columns.first_row), DAY)
        return batch, interval, prints

    def survey(self, inputs: InputTables, stage: str) -> Survey:
        """Pass over the windows for their digests, their labels and a sample of each interval."""
        least = 200 if self.reader.keys else 300
        return inputs.fold(stage, lambda: Survey(Reservoir(200_000, least, most=4000)), self._add)

    def _add(self, survey: Survey, source: int, columns: Columns) -> None:
        for key in self.reader.keys:
            survey.add_labels(columns, key)
        batch, interval, prints = self.route(source, columns)
        if (catalog := self.reader.catalog) is not None:
            listed = catalog.find(columns.identifiers("source_id")) >= 0
            survey.tallies[IN_CATALOG] += int(listed.sum())
        keys = block_keys(interval, batch.time, DAY)
        survey.given.add(source, columns.first_row, keys, prints, batch)
        survey.reservoir.add(batch, strata_of(batch, interval), prints, interval >= 0)


def strata_of(batch: WindowBatch, interval: Array | int) -> Array:
    stratum = np.minimum(((batch.colour + 1) * (_COLOURS / 2)).astype(np.int8), _COLOURS - 1)
    for longer_than in _LONGER_THAN:
        if len(batch.samples) > longer_than:
            stratum += np.isfinite(batch.samples[longer_than]) * np.int8(_COLOURS)
    stratum[(batch.flag & _DOUBTFUL > 0) | (batch.excluded > 0)] = _DOUBTFUL_STRATUM
    strata = np.asarray(interval, np.int64) * STRATA_AN_INTERVAL + stratum
    return strata + batch.keys.sum(axis=0) % _GROUP_STRATA * _STRATA if len(batch.keys) else strata
