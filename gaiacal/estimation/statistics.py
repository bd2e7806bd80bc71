"""Mergeable statistics, and the pass over the windows that gathers them."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.estimation.counts import REASONS, Reason, WindowCounts
from gaiacal.estimation.equations import Equations, Support
from gaiacal.estimation.screening import WorkingProfiles
from gaiacal.kernels.fit import Fit
from gaiacal.kernels.packing import NODES_PER_PIXEL
from gaiacal.sources.bins import TemperatureBins
from gaiacal.windows.batch import WindowBatch


@attrs.frozen(eq=False)
class Statistics:
    """All that a unit's windows say about its signals."""

    equations: Equations
    counts: WindowCounts

    def __add__(self, other: "Statistics | None") -> "Statistics":
        if other is None:
            return self
        return Statistics(self.equations + other.equations, self.counts + other.counts)


@attrs.define
class Accumulator:
    """Statistics for each of several screens. They do not depend on order or batching."""

    bins: TemperatureBins
    statistics: dict[int, Statistics] = attrs.field(factory=dict)

    def add(
        self,
        batch: WindowBatch,
        working_profiles: WorkingProfiles,
        profile: Array,
        fitted: Fit | None = None,
        explain: bool = True,
    ) -> None:
        """Add each window to the statistics of its `profile`-th screen, unless that is −1."""
        reasons, stars = working_profiles.judge(batch, profile, fitted)
        if explain:
            working_profiles.explain(batch, profile, reasons)
        counts = np.bincount(
            (profile + 1) * REASONS + reasons, minlength=(len(working_profiles.each) + 1) * REASONS
        )
        counts = counts.reshape(-1, REASONS)[1:]
        used = np.flatnonzero((reasons == Reason.USED) & (profile >= 0))
        node = np.rint(stars["first_x"][used] * NODES_PER_PIXEL).astype(np.int16)
        used = used[np.argsort(node, kind="stable")]
        rows_of = group_rows(profile[used])
        edges = self.bins.coordinate(self.bins.edges[1:-1])
        for index in np.flatnonzero(counts.any(axis=1)).tolist():
            working = working_profiles.each[index]
            if index not in self.statistics:
                equations = Equations.empty(Support.of(working.family))
                self.statistics[index] = Statistics(equations, WindowCounts.empty(self.bins.count))
            own = self.statistics[index]
            own.counts.reasons[:] += counts[index]
            if index in rows_of:
                rows = used[rows_of[index]]
                own.equations.add(batch.samples, stars, rows, working.packed)
                own.counts.add(stars, rows, edges)

    def merge(self, other: "Accumulator") -> Self:
        for index, theirs in other.statistics.items():
            self.statistics[index] = theirs + self.statistics.get(index)
        return self
