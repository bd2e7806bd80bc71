"""The report: one HTML file that needs nothing else."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from gaiacal.atomic import PathLike, atomic_file, refuse_to_overwrite, refuse_to_replace_a_bank
from gaiacal.bank.bank import BankLike, TemplateBank, bank_path, opened
from gaiacal.bank.health.alarms import Alarm, Event, stored_alarms, summarised, telescope_events
from gaiacal.bank.health.verdict import Health
from gaiacal.instrument.focal_plane import Unit
from gaiacal.monitoring.report.content import report_data
from gaiacal.storage.snapshot import Snapshot
from gaiacal.version import __version__


def write_report(bank: BankLike, path: PathLike) -> Path:
    """Write a bank's report, as one HTML file that works offline, and return where it is.

    Args:
        bank: An open bank, or its path.
        path: The file to write. It may not be a bank.
    """
    refuse_to_overwrite(path, [bank_path(bank)])
    refuse_to_replace_a_bank(path)
    assets = resources.files("gaiacal.monitoring.report") / "assets"
    sources = {each.name: each.read_text("utf-8") for each in assets.iterdir() if each.is_file()}
    environment = jinja2.Environment(
        loader=jinja2.DictLoader(sources), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    with opened(bank) as bank:
        page = environment.get_template("report.html").render(assets=sources, **_context(bank))
    with atomic_file(path) as stream:
        stream.write(page.encode(errors="backslashreplace"))
    return Path(path)


def _context(bank: TemplateBank) -> dict[str, Any]:
    snapshot = bank.snapshot
    alarms, monitored = stored_alarms(snapshot), snapshot.monitor_log.monitored_units()
    findings = {}
    for resolved in (False, True):
        listed = [alarm for alarm in alarms if alarm.resolved == resolved]
        found = summarised(listed, telescope_events(listed, monitored))
        findings[resolved] = list(map(_finding, found))
    standing = [alarm for alarm in alarms if not alarm.resolved]

    marks = [
        {"unit": _key(a.unit), "time": a.time, "kind": a.kind, "resolved": a.resolved}
        for a in alarms
    ]
    return {
        "name": bank.path.name,
        "version": __version__,
        "summary": bank.summary(),
        "standing": findings[False],
        "resolved": findings[True],
        "health": Health.of(snapshot),
        "diagnosis": snapshot.diagnosis,
        "one_detector": len(bank.instrument.units) == 1,
        "angle": lambda uas: bank.instrument.angle_text(uas / bank.instrument.uas_per_pixel),
        "commands": _commands(snapshot, standing),
        "since": _day(min((alarm.time for alarm in standing), default="")),
        "monitored_units": len(monitored),
        "monitored_span": [_day(time or "") for time in snapshot.monitor_log.monitored_range()],
        "revisions": bank.history().tail(10)[::-1].to_dict("records"),
        "data": report_data(snapshot, standing) | {"alarms": marks},
    }


def _commands(bank: Snapshot, standing: list[Alarm]) -> dict[str, str]:
    """The commands that the report offers, to paste into a shell in the bank's folder.

    They name no folder, because the page may be passed on.
    """
    name, period_s = shlex.quote(bank.store.path.name), standing[0].period_s if standing else 86_400
    monitor = f"gaiacal monitor FILES --bank {name}"
    period = "" if period_s == 86_400 else f" --period {period_s}s"
    dismiss = f"gaiacal bank dismiss {name} --time DATE --reason TEXT"
    return {
        "recalibrate": f"{monitor}{period} --recalibrate",
        "monitor": monitor,
        "dismiss": dismiss,
    }


def _finding(found: Alarm | Event) -> dict[str, str]:
    if isinstance(found, Event):
        lead = max((a for a in found.alarms if a.kind == found.kind), key=lambda a: a.sigma)
        costliest, up_to = found.costliest, "up to "
        where = f"telescope {found.telescope}: {len(found.alarms)} units together"
    else:
        lead = costliest = found
        where, up_to = str(found.unit), ""
    return {
        "where": where.capitalize(),
        "unit": _key(costliest.unit),
        "cost": f"{up_to}{costliest.cost_text}" if costliest.cost_text else "unknown",
        "kind": found.kind.replace("_", " "),
        "cause": costliest.cause,
        "dismissed": costliest.dismissed,
        "size": f"{up_to}{lead.size_text}",
        "sigma": f"{lead.sigma:.0f}σ",
        "began": _day(found.time),
        "detected": _day(lead.detected),
    }


def _key(unit: Unit) -> str:
    return "-".join(map(str, unit))


def _day(time: str) -> str:
    return time.removesuffix("T00:00:00Z").replace("T", " ").removesuffix("Z")[:16]
