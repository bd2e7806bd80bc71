"""Fitting a batch of windows."""

from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, read_only
from gaiacal.errors import SettingError
from gaiacal.kernels.line import lanes
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.pages import fit_windows
from gaiacal.windows.batch import MAX_SAMPLES, WindowBatch
from gaiacal.windows.flags import FAILED

RESULT_COLUMNS = ("position", "position_error", "flux", "flux_error", "chi2", "flag")


def chi2_quantile(sigmas: Array | float, dof: Array) -> Array:
    """The reduced chi-square that lies `sigmas` up a normal tail (Wilson and Hilferty)."""
    spread = (2 / 9) / np.maximum(dof, 1)
    root = 1 - spread + sigmas * np.sqrt(spread)
    return root * root * root


def chi2_quantiles(sigmas: float) -> Array:
    """`chi2_quantile` for every number of degrees of freedom that a window can have."""
    return chi2_quantile(sigmas, np.arange(MAX_SAMPLES + 1))


POOR_FIT_LIMITS = chi2_quantiles(5.0)


@attrs.frozen(eq=False)
class Fit:
    """A result for each window; NaN where `flag` has one of the `FAILED` bits."""

    position: Array
    position_error: Array
    flux: Array
    flux_error: Array
    chi2: Array  # reduced
    flag: Array
    background: Array  # empty unless `detailed`, like the fields below
    dof: Array
    conditions: Array  # [window, column]: see `lanes.CONDITIONS`. Zero without effects
    node: Array  # the profile's node at the first sample; it decided which samples were in reach

    @classmethod
    def empty(cls, count: int, detailed: bool = False) -> Self:
        details = count if detailed else 0
        flag, dof = np.empty(count, np.int32), np.empty(details, np.int8)
        conditions = np.zeros((details, lanes.CONDITION_ROWS), np.float32)
        level, node = np.empty(details), np.zeros(details, np.int16)
        position, error, flux, flux_error, chi2 = np.empty((5, count))
        return cls(position, error, flux, flux_error, chi2, flag, level, dof, conditions, node)

    def __getitem__(self, rows: slice | Array) -> Self:
        return type(self)(*(column[rows] if len(column) else column for column in self.columns()))

    def put(self, rows: Array, other: "Fit") -> None:
        """Replace the results at these rows, as far as both fits have their details."""
        for ours, theirs in zip(self.columns(), other.columns(), strict=True):
            if len(ours) and len(theirs):
                ours[rows] = theirs

    @property
    def located(self) -> Array:
        return self.flag & FAILED == 0

    @property
    def group(self) -> Array:
        """Each window's place among its unit's groups."""
        return self.conditions[:, lanes.GROUP].astype(int)

    @property
    def amounts(self) -> Array:
        """The amounts [window, amount] of each window's effects: see `Effects`."""
        return self.conditions[:, lanes.AMOUNTS :]

    @property
    def model_variance(self) -> Array:
        """The part of position_error² that comes from the window's group and time."""
        return self.conditions[:, lanes.MODEL_VARIANCE]

    def columns(self) -> tuple[Array, ...]:
        return attrs.astuple(self, recurse=False)


class ShapeResiduals(NamedTuple):
    """How each window's shape differs from its profile's."""

    amounts: Array  # [3, window] of a stretch, of the third derivative and of the fourth
    weights: Array  # the amounts' inverse variances
    spike: Array  # the chi-square that the worst sample adds, with the sign of its residual


class _KernelBatch(NamedTuple):
    """A batch, as the kernel takes it."""

    samples: Array
    profile: Array
    flag: Array
    colour: Array
    window_start: Array
    background: Array
    read_noise: Array
    ac_position: Array
    time: Array
    variables: Array
    keys: Array


def fit(
    batch: WindowBatch, packed: PackedProfiles, profile: Array | int = 0, out: Fit | None = None
) -> Fit:
    """Fit each window with the profile at index `profile` in `packed`; if that is −1, flag it."""
    out = out or Fit.empty(len(batch), detailed=True)
    _run(batch, packed, profile, out, np.empty((0, 0), np.float32))
    return out


def fit_with_shapes(
    batch: WindowBatch, packed: PackedProfiles, profile: Array | int = 0
) -> tuple[Fit, ShapeResiduals]:
    out = Fit.empty(len(batch), detailed=True)
    rows = np.zeros((lanes.SHAPE_ROWS, len(batch)), np.float32)
    _run(batch, packed, profile, out, rows)
    return out, ShapeResiduals(rows[:3], rows[3:6], rows[6])


def _run(
    batch: WindowBatch, packed: PackedProfiles, profile: Array | int, out: Fit, shapes: Array
) -> None:
    profiles = np.broadcast_to(np.asarray(profile, np.int32), len(batch))
    if profiles.max(initial=-1) >= len(packed.headers) or len(out.flag) != len(batch):
        raise SettingError("the profiles or the results do not match the batch")
    windows = kernel_windows(batch, profiles, packed)
    fit_windows(windows, packed, POOR_FIT_LIMITS, out.columns(), shapes)


def kernel_windows(batch: WindowBatch, profile: Array, packed: PackedProfiles) -> _KernelBatch:
    columns = attrs.asdict(batch, recurse=False) | {"profile": profile}
    if not packed.effects["knots"].any():
        columns["time"] = batch.time[:0]  # it may be one value, which would have to be repeated
    return _KernelBatch(*(read_only(columns[name]) for name in _KernelBatch._fields))
