"""Two-dimensional profiles and their windows, as the kernels take them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.kernels.simd import LANES
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.stamp import StampProfile
from gaiacal.windows.stamps import MAX_BINNING, Stamps

TAPS = 4  # control points of a cubic B-spline


class Splines(NamedTuple):
    """Control points in the order of their phase, so that one vector holds 16 samples."""

    points: Array  # [phase, shape, sample]
    middle: float  # the star's place among the points, in their own order

    @classmethod
    def of(cls, table: Array, binning: int = 1) -> Self:
        """Make splines from a `table` [point, shape], whose end values go on for ever."""
        steps = STEPS_PER_PIXEL * binning
        margin = (LANES + 2) * steps
        count, reach = (len(table) + 2 * margin) // steps, steps // 2 - STEPS_PER_PIXEL // 2
        places = np.arange(steps + TAPS - 1)[:, None] + steps * np.arange(count) - margin
        points = sum(
            table.take(places + pixel, axis=0, mode="clip")
            for pixel in range(-reach, reach + 1, STEPS_PER_PIXEL)
        )
        ordered = np.ascontiguousarray(np.transpose(points, (0, 2, 1)), np.float32)
        return cls(ordered, (len(table) - 1) / 2 + margin)


class Tables(NamedTuple):
    along: Splines
    running: Splines  # sums of the shapes across, up to half a step beyond each point
    coefficients: Array  # [regressor, along, across], in whole vectors across
    widths: Array  # for each shape along: how many coefficients across are in use


@attrs.frozen(eq=False)
class PackedStamp:
    """A profile, and its tables for each binning that has been asked for."""

    profile: StampProfile
    _tables: dict[int, Tables] = attrs.field(factory=dict, init=False)

    def tables(self, binning: int) -> Tables:
        if binning not in self._tables:
            profile, ends = self.profile, ((1, 1), (0, 0))
            values = profile.coefficients / profile.flux_factor
            running = np.pad(profile.across, ends).cumsum(axis=0) / STEPS_PER_PIXEL
            self._tables[binning] = Tables(
                Splines.of(np.pad(profile.along, ends)),
                Splines.of(running, binning),
                np.pad(values, ((0, 0), (0, 0), (0, -values.shape[2] % LANES))).astype(np.float32),
                ((values != 0) * np.arange(1, values.shape[2] + 1)).max(axis=(0, 2)),
            )
        return self._tables[binning]


class Line(NamedTuple):
    """Each window's own first shape along scan, for unit flux."""

    samples: Array  # [window, value or its derivative by position, sample]; or with no samples
    anchor: Array  # the position at which the shape was evaluated


class Part(NamedTuple):
    """The windows that have one profile and one binning."""

    tables: Tables
    rows: Array
    regressors: Array  # for those rows
    smear: Array  # for all windows, like the fields below
    shift: Array  # see `StampProfile`
    line: Line


@attrs.frozen(eq=False)
class Shapes:
    """What the images of some windows depend on.

    Args:
        profiles: The profiles that the windows have.
        owner: Each window's place among the `profiles`.
        values: [window, coordinate] for the regressors.
        stamps: The windows, for their gate, smear and binning.
        line: Each window's own first shape along scan. By default the profile's is used.
    """

    profiles: Sequence[PackedStamp]
    owner: Array
    values: Array
    stamps: Stamps
    line: Line | None = None

    @classmethod
    def of(
        cls, profile: StampProfile, values: Array, stamps: Stamps, line: Line | None = None
    ) -> Self:
        """The shapes of windows that all have the same `profile`."""
        return cls([PackedStamp(profile)], np.zeros(len(stamps), int), values, stamps, line)

    def parts(self) -> Iterator[Part]:
        stamps, count = self.stamps, len(self.owner)
        samples, anchor = self.line or (np.zeros((count, 2, 0)), np.zeros(count))
        line = Line(np.ascontiguousarray(samples, np.float32), np.array(anchor, float))
        shift = np.zeros(count)
        kinds = self.owner * MAX_BINNING + stamps.binning.astype(int) - 1
        for kind, rows in group_rows(kinds).items():
            packed = self.profiles[kind // MAX_BINNING]
            regressors = packed.profile.regressors(self.values[rows], stamps.gate[rows])
            shift[rows] = regressors[:, : len(packed.profile.shifts)] @ packed.profile.shifts
            tables = packed.tables(kind % MAX_BINNING + 1)
            regressors = np.ascontiguousarray(regressors, np.float32)
            yield Part(tables, rows, regressors, stamps.smear, shift, line)
