"""A bank at a glance."""

import html
from collections import Counter
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import rms
from gaiacal.storage.snapshot import Snapshot


@attrs.frozen
class BankSummary:
    """Figures are for each unit's newest interval, except the counts of intervals and templates."""

    path: str
    format_version: int
    revision: int
    instrument: str
    basis: str
    terms: int
    units: int
    calibrated_units: int
    intervals: int
    templates: int
    windows: int
    rejected: dict[str, int]
    median_uncertainty_uas: float | None
    rms_bias_uas: float | None
    size_bytes: int

    @classmethod
    def of(cls, bank: Snapshot) -> Self:
        newest = bank.newest_intervals.values()
        samples = [bank.model(interval).signals.sample for interval in newest]
        templates = [row for interval in newest for row in bank.template_rows(interval.calibration)]
        rejected = sum((Counter(sample.rejected) for sample in samples), Counter[str]())
        uncertainties = [row["uncertainty_uas"] for row in templates]
        return cls(
            bank.label,
            bank.store.version,
            bank.revision,
            bank.instrument.name,
            bank.settings.basis,
            bank.settings.terms,
            len(bank.instrument.units),
            len(samples),
            len(bank.intervals),
            bank.count_templates(bank.intervals),
            sum(sample.windows for sample in samples),
            dict(rejected),
            float(np.median(uncertainties)) if templates else None,
            rms([row["bias_uas"] for row in templates]) if templates else None,
            bank.store.path.stat().st_size,
        )

    def lines(self) -> dict[str, str]:
        lines = {
            "bank": f"{self.path} ({self.size_bytes / 1e6:.1f} MB, format {self.format_version})",
            "revision": str(self.revision),
            "instrument": self.instrument,
            "units": f"{self.calibrated_units} of {self.units} calibrated",
            "intervals": f"{self.intervals:,}",
            "templates": f"{self.templates:,}, of {self.terms} terms in the {self.basis} basis",
            "windows used": f"{self.windows:,}",
            "rejected": ", ".join(f"{n:,} {why}" for why, n in self.rejected.items()) or "none",
        }
        if self.templates:
            lines["uncertainty"] = f"{self.median_uncertainty_uas:.2f} µas (median)"
            lines["Eq. 5 bias"] = f"{self.rms_bias_uas:.2f} µas (RMS, before locate corrects it)"
        return lines

    def __str__(self) -> str:
        return "\n".join(f"{name:<14}{text}" for name, text in self.lines().items())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        cells = (f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in self.lines().items())
        return f"<table>{''.join(cells)}</table>"
