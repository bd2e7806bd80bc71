"""A bank at a glance."""

import html
from collections import Counter
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import rms
from gaiacal.bank.health.alarms import findings
from gaiacal.bank.health.verdict import Health
from gaiacal.bank.quality import Quality
from gaiacal.storage.snapshot import Snapshot
from gaiacal.windows.reasons import in_words


@attrs.frozen
class BankSummary:
    """A bank's contents, quality and health, as `gaiacal bank info` prints them.

    The figures are for each unit's newest validity interval, except `intervals` and `templates`.

    Args:
        path, format_version, revision, size_bytes: The file's path, format, revision and size.
        instrument, basis, terms: The instrument's name, the kind of basis and its number of terms.
        units, calibrated_units: How many units the instrument has, and how many have templates.
        intervals, templates: How many validity intervals this revision has, and how many templates.
        windows, rejected: How many windows were used, and how many were not, by reason.
        median_uncertainty_uas, rms_bias_uas: The templates' median position uncertainty, and the
            RMS of their `Template.bias`, in µas.
        uncertainty_uas: The headline figure: the RMS error, in µas, that the bank adds to the
            position of a window like those of its calibration.
        template_cost_uas: How far positions move if templates are fitted in place of the full
            profiles: the RMS over all units, in µas.
        variables: For each variable, and for time: how many units' profiles vary with it.
        groups: For each group, such as "gate 12": its number of windows.
        health: The number of units in each state; see `Health`.
        concerns: Why units are unchecked or without a template.
        alarms: The unresolved alarms, the costliest first.
        diagnosis: The diagnosis of the newest `calibrate`.
        quality: In words: how good the bank is, and what would improve it.
    """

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
    variables: dict[str, int] = attrs.field(factory=dict)
    groups: dict[str, int] = attrs.field(factory=dict)
    health: dict[str, int] = attrs.field(factory=dict)
    concerns: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()
    diagnosis: tuple[str, ...] = ()
    quality: tuple[str, ...] = ()
    template_cost_uas: float | None = None
    uncertainty_uas: float | None = None

    @classmethod
    def of(cls, bank: Snapshot) -> Self:
        """Summarise the snapshot of a `bank`. Users call `TemplateBank.summary` instead."""
        newest = bank.newest_intervals.values()
        samples = [bank.model(interval).signals.sample for interval in newest]
        templates = [row for interval in newest for row in bank.template_rows(interval.calibration)]
        rejected = sum((Counter(sample.rejected) for sample in samples), Counter[str]())
        effects = [bank.model(interval).signals.effects for interval in newest]
        groups = Counter[str]()
        for found in (each for each in effects if each.layout.keys):
            groups.update({found.layout.group_name(n): s for n, s in enumerate(found.group_stars)})
        health = Health.of(bank)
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
            bank.count_templates(),
            sum(sample.windows for sample in samples),
            dict(rejected),
            float(np.median(uncertainties)) if templates else None,
            rms([row["bias_uas"] for row in templates]) if templates else None,
            bank.store.path.stat().st_size,
            dict(Counter(name for found in effects for name in found.causes)),
            dict(groups),
            health.counts,
            tuple(health.lines),
            tuple(map(str, findings(bank))),
            tuple(bank.diagnosis.lines),
            tuple(quality.lines(bank.instrument) if (quality := Quality.of(bank)) else ()),
            rms([bank.model(each).template_cost for each in newest]) if newest else None,
            quality and quality.overall * bank.instrument.uas_per_pixel,
        )

    def lines(self) -> dict[str, str]:
        """What `gaiacal bank info` prints, by heading."""
        rejected = (f"{count:,} {in_words(why)}" for why, count in self.rejected.items())
        lines = {
            "bank": f"{self.path} ({self.size_bytes / 1e6:.1f} MB, format {self.format_version})",
            "uncertainty": "\n".join(self.quality) or "unknown",
            "revision": str(self.revision),
            "instrument": self.instrument,
            "units": f"{self.calibrated_units} of {self.units} calibrated",
            "intervals": f"{self.intervals:,}",
            "templates": f"{self.templates:,}, of {self.terms} terms in the basis '{self.basis}'",
            "windows used": f"{self.windows:,}, in each unit's newest interval",
            "rejected": "\n".join(rejected) or "none",
        }
        if self.templates:
            lines["templates"] += (
                f"\nin place of profiles they move a star by {self.template_cost_uas:.1f} µas RMS"
                f"\nthe paper's formula for that bias gives {self.rms_bias_uas:.1f} µas"
            )
        states = ", ".join(f"{n} {state}" for state, n in self.health.items() if n)
        more = {
            "varies with": [
                ", ".join(f"{name} ({n} unit(s))" for name, n in self.variables.items())
            ],
            "groups": ["; ".join(f"{name}: {n:,} windows" for name, n in self.groups.items())],
            "health": [states, *self.concerns],
            "alarms": self.alarms,
            "last run": self.diagnosis,
        }
        return lines | {name: "\n".join(texts) for name, texts in more.items() if any(texts)}

    def __str__(self) -> str:
        rows = (f"{name:<14}{text}" for name, text in self.lines().items())
        return "\n".join(row.replace("\n", "\n" + " " * 14) for row in rows)

    def to_html(self) -> str:
        """The summary's `lines` as an HTML table."""
        cells = (
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>".replace("\n", "<br>")
            for name, text in self.lines().items()
        )
        return f"<table>{''.join(cells)}</table>"

    _repr_html_ = to_html
