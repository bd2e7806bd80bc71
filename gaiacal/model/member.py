"""What the priors know of each unit, and how its information is spread in time."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaiacal.inference.sums import Sums
from gaiacal.instrument.focal_plane import Unit
from gaiacal.model.counts import WindowCounts
from gaiacal.model.layout import Layout
from gaiacal.model.optics import KnownOptics
from gaiacal.model.selections import Anchor, Setting, Timing
from gaiacal.model.shapes import Band
from gaiacal.model.time_modes import MIN_UNITS
from gaiacal.profiles.regressors import MAX_KNOTS, Jump, hats_at


class Member(NamedTuple):
    """One unit in one interval, with all that the priors need to know of it."""

    unit: Unit
    start: int  # of the interval
    layout: Layout
    sums: Sums
    band: Band
    counts: WindowCounts
    chi2: float  # the reduced chi-square of a typical star
    optics: KnownOptics | None = None
    anchor: Anchor | None = None  # the anchor of the bank's sums, if it has any


def setting_of(member: Member, timing: Timing | None, common: Timing | None) -> Setting:
    """A member's `Setting`, given its own timing and its telescope's `common` one.

    A unit with the same knots and jumps as its telescope takes the common timing, so that such
    units can share their prior bases.
    """
    if timing and common and np.array_equal(timing.knots, common.knots):
        timing = common if {*timing.jumps} == {*common.jumps} else timing
    return Setting(member.layout.regressors, timing, timing and common)


def timing_of(member: Member) -> Timing | None:
    """A member's knots and their weights, or None unless it has windows with a time."""
    layout, width = member.layout.regressors, member.sums.unknowns.link_size
    if not layout.knots:
        return None
    # The matrix entries of each knot's first unknown: with itself, and with the previous knot's.
    diagonal, before = member.sums.band[::width, width], member.sums.band[::width, 0]
    weights = np.maximum(diagonal + before + np.append(before[1:], 0), 0)
    anchor = member.anchor.at(layout.knots) if member.anchor else weights
    return Timing(np.array(layout.knots), weights, layout.jumps, anchor) if weights.any() else None


def common_timing(
    members: Sequence[Member], timings: Sequence[Timing | None], telescope: int
) -> Timing | None:
    """A telescope's timing, with the knots and the jumps that over a third of its units have.

    It is None if too few of the units have windows with a time.
    """
    pairs = [(member, timing) for member, timing in zip(members, timings, strict=True) if timing]
    pairs = [pair for pair in pairs if pair[0].unit.telescope == telescope]
    if (units := len({member.unit for member, _ in pairs})) < MIN_UNITS:
        return None
    counts = Counter(knot for _, timing in pairs for knot in timing.knots.tolist())
    usual = [knot for knot, count in counts.most_common(MAX_KNOTS) if 3 * count > units]
    knots = np.unique([*usual, min(counts), max(counts)])
    jumps = Counter(jump for _, timing in pairs for jump in timing.jumps)
    jumps.update(Jump(m.start, m.start) for m, _ in pairs if m.start > knots[0])
    weights = np.sum([timing.weights @ hats_at(knots, timing.knots) for _, timing in pairs], axis=0)
    anchors = [member.anchor.at(knots) for member, _ in pairs if member.anchor]
    usual_jumps = tuple(jump for jump, count in jumps.items() if 3 * count > units)
    return Timing(knots, weights, usual_jumps, np.average(anchors, axis=0) if anchors else weights)
