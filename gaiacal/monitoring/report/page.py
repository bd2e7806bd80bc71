"""The report: one HTML file that needs nothing else."""

import shlex
from pathlib import Path
from typing import Any

import jinja2

from gaiacal.atomic import PathLike, atomic_file, refuse_to_overwrite, refuse_to_replace_a_bank
from gaiacal.bank.bank import BankLike, TemplateBank, bank_path, opened
from gaiacal.bank.health.alarms import Alarm, findings, stored_alarms
from gaiacal.bank.health.verdict import Health
from gaiacal.monitoring.report.content import report_data
from gaiacal.version import __version__


def write_report(bank: BankLike, path: PathLike) -> Path:
    """Write a bank's report, as one HTML file that works offline, and return where it is.

    Args:
        bank: An open bank, or its path.
        path: The file to write. It may not be a bank.
    """
    refuse_to_overwrite(path, [bank_path(bank)])
    refuse_to_replace_a_bank(path)
    assets = jinja2.PackageLoader("gaiacal.monitoring.report", "assets")
    environment = jinja2.Environment(
        loader=assets, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["day"] = _day
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    with opened(bank) as bank:
        page = environment.get_template("report.html").render(_context(bank))
    with atomic_file(path) as stream:
        stream.write(page.encode(errors="backslashreplace"))
    return Path(path)


def _context(bank: TemplateBank) -> dict[str, Any]:
    snapshot = bank.snapshot
    alarms = stored_alarms(snapshot)
    standing = [alarm for alarm in alarms if not alarm.resolved]
    return {
        "name": bank.path.name,
        "version": __version__,
        "summary": bank.summary(),
        "standing": findings(snapshot),
        "resolved": findings(snapshot, resolved=True),
        "health": Health.of(snapshot),
        "diagnosis": snapshot.diagnosis,
        "angle": lambda uas: bank.instrument.angle_text(uas / bank.instrument.uas_per_pixel),
        "commands": _commands(bank.path, standing),
        "since": min((alarm.time for alarm in standing), default=None),
        "monitored_units": len(snapshot.monitor_log.monitored_units()),
        "monitored_span": snapshot.monitor_log.monitored_range(),
        "revisions": bank.history().tail(10)[::-1].to_dict("records"),
        "data": report_data(snapshot, alarms),
    }


def _commands(bank: Path, standing: list[Alarm]) -> dict[str, str]:
    """The commands that the report offers, to paste into a shell in the bank's folder.

    They name no folder, because the page may be passed on.
    """
    name, period_s = shlex.quote(bank.name), standing[0].period_s if standing else 86_400
    period = "" if period_s == 86_400 else f" --period {period_s}s"
    options = f"{period} --recalibrate" if standing else ""
    return {
        "monitor": f"gaiacal monitor FILES --bank {name}{options}",
        "dismiss": f"gaiacal bank dismiss {name} --time DATE --reason TEXT",
    }


def _day(time: str) -> str:
    return time.removesuffix("T00:00:00Z").replace("T", " ").removesuffix("Z")[:16]
