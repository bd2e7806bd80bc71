"""A bank at a glance."""

import html
import json
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import rms
from gaiacal.bank import schema
from gaiacal.bank.bank import TemplateBank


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
    def of(cls, bank: TemplateBank) -> Self:
        store = bank._store
        newest = json.dumps(list({i.unit: i.calibration for i in bank._intervals}.values()))
        among = "in (select value from json_each(?))"
        calibrations = store.select("calibrations", f"id {among}", newest)
        templates = store.select("templates", f"calibration {among}", newest)
        every = json.dumps([interval.calibration for interval in bank._intervals])
        count = store.query(f"select count(*) as n from templates where calibration {among}", every)
        rejected: dict[str, int] = {}
        for row in calibrations:
            for reason, number in json.loads(row["rejected"]).items():
                rejected[reason] = rejected.get(reason, 0) + number
        uncertainties = [row["uncertainty_uas"] for row in templates]
        return cls(
            store.label,
            schema.FORMAT_VERSION,
            bank.revision,
            bank.instrument.name,
            bank.settings.basis,
            bank.settings.terms,
            len(bank.instrument.units),
            len(calibrations),
            len(bank._intervals),
            count[0]["n"],
            sum(row["windows"] for row in calibrations),
            rejected,
            float(np.median(uncertainties)) if templates else None,
            rms([row["bias_uas"] for row in templates]) if templates else None,
            bank.path.stat().st_size,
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
        cells = (f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in self.lines().items())
        return f"<table>{''.join(cells)}</table>"
