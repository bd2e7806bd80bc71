"""The difference between two banks, as a user would feel it."""

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, rms
from gaiacal.bank.frames import with_times
from gaiacal.errors import ConflictError
from gaiacal.instrument.clock import iso
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.instrument.timeline import Interval
from gaiacal.kernels.fit import fit
from gaiacal.kernels.packing import PackedProfiles
from gaiacal.profiles.sampling import resample
from gaiacal.storage.snapshot import Snapshot
from gaiacal.windows.batch import MAX_SAMPLES, WindowBatch

_PHASES = np.arange(-0.45, 0.5, 0.1)
_FLUX, _BACKGROUND = 1e5, 50.0


def compare(first: Snapshot, second: Snapshot) -> pd.DataFrame:
    """A row for each unit and each span in which both banks have templates for it."""
    if first.instrument.shape != second.instrument.shape:
        raise ConflictError(
            f"{first.store.label} is for {first.instrument.name} and "
            f"{second.store.label} for {second.instrument.name}; compare banks "
            "with the same telescopes and CCDs"
        )
    by_unit: dict[int, tuple[list[Interval], list[Interval]]] = {}
    for side, bank in enumerate((first, second)):
        for interval in bank.intervals:
            by_unit.setdefault(interval.unit, ([], []))[side].append(interval)
    records = []
    for unit, (ours, theirs) in sorted(by_unit.items()):
        pairs = [(a, b) for a in ours for b in theirs if a.start < b.end and b.start < a.end]
        cells = first.instrument.units[unit].cells
        for a, b in pairs:
            span = {"valid_from": iso(max(a.start, b.start)), "valid_to": iso(min(a.end, b.end))}
            shifts = _shifts(first, a, second, b) * first.instrument.uas_per_pixel
            figures: dict[str, object] = {"status": "no colour in common"}
            if len(shifts):
                figures = {
                    "status": "in both",
                    "mean_uas": shifts.mean(),
                    "rms_uas": rms(shifts),
                    "max_uas": np.abs(shifts).max(),
                }
            records.append(cells | span | figures)
        for side, (status, own) in enumerate((("only in first", ours), ("only in second", theirs))):
            for interval in set(own) - {pair[side] for pair in pairs}:
                span = {"valid_from": iso(interval.start), "valid_to": iso(interval.end)}
                records.append(cells | span | {"status": status})
    columns = [
        *UNIT_KEYS,
        "valid_from",
        "valid_to",
        "status",
        "mean_uas",
        "rms_uas",
        "max_uas",
    ]
    return with_times(pd.DataFrame(records, columns=columns), "valid_from", "valid_to")


def _shifts(first: Snapshot, a: Interval, second: Snapshot, b: Interval) -> Array:
    """In pixels, for noise-free windows of all phases, colours and across-scan positions."""
    signals = first.model(a).signals
    family = signals.family
    stored = list(signals.bin_temperatures(first.instrument.bins).values())
    kelvin, across = (grid.ravel() for grid in np.meshgrid(stored, [-0.7, 0, 0.7]))
    length = min(round(family.x[-1] - family.x[0] - 0.8), MAX_SAMPLES)
    x = family.x.mean() + np.arange(length)[:, None] - (length - 1) / 2 + _PHASES
    profiles = resample(
        family.x, family.values(first.instrument.bins.coordinate(kelvin), across), x
    )
    samples = _BACKGROUND + _FLUX * profiles.transpose(1, 0, 2).reshape(length, -1)
    ac_position = np.interp(across, (-1, 1), family.ac_range).repeat(len(_PHASES))
    fits = []
    for bank, interval in ((first, a), (second, b)):
        colour = bank.instrument.bins.coordinate(kelvin).repeat(len(_PHASES))
        batch = WindowBatch.of(
            samples, colour=colour, ac_position=ac_position, background=_BACKGROUND
        )
        own = bank.model(interval).signals
        fits.append(
            np.where(
                own.supports(colour), fit(batch, PackedProfiles.of_signals(own)).position, np.nan
            )
        )
    shifts = fits[1] - fits[0]
    return shifts[np.isfinite(shifts)]
