"""Mergeable statistics, and the pass over the windows that gathers them."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.estimation.equations import Equations, Support
from gaiacal.estimation.screens.counts import PHASE_BINS, REASONS, Reason, WindowCounts
from gaiacal.estimation.screens.screening import WorkingProfile, WorkingProfiles
from gaiacal.estimation.term_equations import TermEquations
from gaiacal.kernels.line.fit import Fit, fit
from gaiacal.kernels.line.packing import NODES_PER_PIXEL
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES, MOMENTS, PRODUCTS, feature_place
from gaiacal.profiles.sampling import STEPS_PER_PIXEL, slope_operator
from gaiacal.profiles.terms import BASE_TERMS, MODES
from gaiacal.sources.bins import TemperatureBins
from gaiacal.windows.batch import WindowBatch

_CAPTURED = 0.3  # chi-square over flux, beyond which a fit is on a cosmic ray and not on its star
_BASE_FEATURES = [
    feature_place(*((0, order) if coordinate else (order, 0)))
    for coordinate, order, _, _ in BASE_TERMS
]
# [base term, feature, feature]: the product of two features, as far as it is a feature again.
_TIMES_BASE = PRODUCTS[_BASE_FEATURES][..., [MOMENTS.tolist().index(f) for f in FEATURES.tolist()]]


@attrs.frozen(eq=False)
class Statistics:
    """All that a unit's windows say about its signals.

    The family's equations and the terms' are kept apart, since their cross terms would be too
    many. They are tied through the base terms, which both have: the part of any other term that
    follows colour and place is a change of the family, and the rest is independent of it.
    """

    equations: Equations
    counts: WindowCounts
    terms: TermEquations | None = None
    phases: Array | None = None  # see `phase_sums`; only where there are no references

    @classmethod
    def empty(cls, working: WorkingProfile, bins: int) -> Self:
        terms = working.effects and TermEquations.empty(working.effects.layout)
        return cls(
            Equations.empty(Support.of(working.family)), WindowCounts.empty(bins), terms or None
        )

    def __add__(self, other: "Statistics | None") -> "Statistics":
        """Their terms must have one layout, and be relative to one family."""
        if other is None:
            return self
        terms = self.terms + other.terms if self.terms and other.terms else None
        phases = None if self.phases is None or other.phases is None else self.phases + other.phases
        return Statistics(
            self.equations + other.equations, self.counts + other.counts, terms, phases
        )

    def relative_to(self, old: SignalFamily, new: WorkingProfile) -> Self:
        """With the terms' scores measured from the `new` family instead of the `old`."""
        if self.terms is None or new.effects is None or new.family is old:
            return self
        x, at_nodes = self.equations.support.x, self.equations.support.at_nodes
        pulls = self.equations.times(new.family.on(x).all_shapes - old.on(x).all_shapes)
        gradient = np.tensordot(base_changes(new, x)[..., at_nodes], pulls.T)
        terms = self.terms.after_family_change(self.terms.base_amounts(gradient))
        return attrs.evolve(self, terms=terms)

    def family_equations(self, working: WorkingProfile, coefficients: Array) -> Equations:
        """Given the terms' coefficients."""
        if self.terms is None or not (left := self.terms.left_for_family(coefficients)).any():
            return self.equations
        changes = base_changes(working, self.equations.support.x)
        return self.equations.anchored(np.tensordot(left, changes))


def _phases(batch: WindowBatch, fitted: Fit, reasons: Array) -> Array:
    """Each star's bin of pixel phase, or one beyond them if its position means nothing."""
    captured = (reasons == Reason.COSMIC_RAY) & (fitted.chi2 * fitted.dof > _CAPTURED * fitted.flux)
    placed = (
        np.isin(reasons, (Reason.USED, Reason.POOR_FIT, Reason.COMPANION, Reason.COSMIC_RAY))
        & ~captured
    )
    placed &= fitted.located
    steps = np.rint(np.where(placed, batch.window_start - fitted.position, 0) * PHASE_BINS)
    return np.where(placed, steps.astype(int) % PHASE_BINS, PHASE_BINS)


def base_changes(working: WorkingProfile, x: Array) -> Array:
    """[base term, mode, feature, x]: a unit amount of each, as a change of the family."""
    assert working.effects is not None
    changes = np.zeros((len(BASE_TERMS), MODES, len(FEATURES), len(x)))
    slopes = working.family.on(x).all_shapes @ slope_operator(len(x)) * STEPS_PER_PIXEL
    changes[:, 0] = -_TIMES_BASE.transpose(0, 2, 1) @ slopes
    changes[range(len(BASE_TERMS)), 1:, _BASE_FEATURES] = working.on(x).shapes
    return changes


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
        fitted = fitted or fit(batch, working_profiles.packed, profile)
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
        edges, phases = self.bins.coordinate(self.bins.edges[1:-1]), None
        for index in np.flatnonzero(counts.any(axis=1)).tolist():
            working = working_profiles.each[index]
            if index not in self.statistics:
                self.statistics[index] = Statistics.empty(working, self.bins.count)
            own = self.statistics[index]
            own.counts.reasons[:] += counts[index]
            if not working.use_references:
                phases = _phases(batch, fitted, reasons) if phases is None else phases
                own.counts.all_phases[:] += np.bincount(
                    phases[profile == index], minlength=PHASE_BINS + 1
                )[:-1]
            if index in rows_of:
                rows = used[rows_of[index]]
                scores = own.equations.add(
                    batch.samples, stars, fitted.conditions, rows, working.packed, working.shapes
                )
                if own.terms:
                    own.terms.add(fitted.conditions[rows], scores)
                own.counts.add(stars, rows, edges)

    def merge(self, other: "Accumulator") -> Self:
        for index, theirs in other.statistics.items():
            self.statistics[index] = theirs + self.statistics.get(index)
        return self
