"""A pytest plug-in that marks tests as slow by their recorded durations, and records those."""

import json
import time
from pathlib import Path

import pytest

RECORD = Path(__file__).with_suffix(".json")
SLOW_S = 0.8
_fixtures, _measured = {}, {}  # seconds


def pytest_addoption(parser):
    parser.addoption("--record-durations", action="store_true", help=f"rewrite {RECORD.name}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Slow tests go first, so that no worker is left alone with one at the end."""
    recorded = json.loads(RECORD.read_text())
    for item in items:
        if item.nodeid in recorded:
            item.add_marker("slow")
    items.sort(key=lambda item: item.nodeid not in recorded)


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    began = time.perf_counter()
    try:
        return (yield)
    finally:
        if fixturedef.scope != "session":
            _fixtures[fixturedef.argname] = time.perf_counter() - began


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A module's fixture counts for each test that needs it, since any of them may come first."""
    report = yield
    report.fixtures_s = sum(_fixtures.get(name, 0) for name in getattr(item, "fixturenames", ()))
    return report


def pytest_runtest_logreport(report):
    if report.when == "call":
        _measured[report.nodeid] = report.duration + report.fixtures_s


def pytest_terminal_summary(config):
    if config.getoption("--record-durations"):
        slow = {name: round(took, 1) for name, took in sorted(_measured.items()) if took > SLOW_S}
        RECORD.write_text(json.dumps(slow, indent=0) + "\n")
