import shutil

import attrs
import pytest
from playwright.sync_api import sync_playwright

from drift import BEGINS
from gaiacal import CalibrationManager, Monitor, TemplateBank, write_report
from gaiacal.errors import FileError
from gaiacal.simulation import Change, Simulator
from rig import GAIA, blind

HOSTILE = "</script><script>document.title='broken'</script><img src=x>"


@pytest.fixture(scope="module")
def browser():
    chromium = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )
    quiet = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a bank's report, then checks that the page raised nothing and fetched nothing."""
    page, trouble, address = browser.new_page(), [], (tmp_path / "report.html").as_uri()
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.route(
        "**",
        lambda route: (
            route.continue_()
            if route.request.url == address
            else (trouble.append(route.request.url), route.abort())
        ),
    )

    def opened(bank):
        write_report(bank, tmp_path / "report.html")
        page.goto(address)
        return page

    yield opened
    assert "NaN" not in page.inner_html("#overview") + page.inner_html("#unit")
    page.close()
    assert not trouble


def test_the_first_screen_says_where_and_since_when_and_a_click_reaches_the_unit(visit, tmp_path):
    simulator = Simulator(
        units=[(1, 4, 5), (2, 1, 2)], changes=[Change("shift", 100, BEGINS, telescope=2)]
    )
    bank, later = tmp_path / "b.db", blind(simulator.windows(40_000, start="2016-01-02", days=9))
    CalibrationManager(bank).calibrate(blind(simulator.windows(20_000)))
    changes = Monitor(bank).check(later).changes
    page = visit(bank)
    verdict = page.inner_text("#verdict")
    assert all(
        words in verdict
        for words in ("1 of 2", "since 2016-01-07", "Telescope 2, row 1, strip 2", "position step")
    )
    assert page.locator("#maps figure").first.locator(".empty").count() == 124
    page.click('[data-unit="2-1-2"]')
    assert page.inner_text("#unit h1") == "Telescope 2, row 1, strip 2"
    assert all(
        words in page.inner_text("#unit")
        for words in ("Signals and templates", "Residuals", "Coefficient c5", "temperature (K)")
    )

    CalibrationManager(bank).recalibrate(later, changes)
    assert "healthy" in visit(bank).inner_text("#verdict")


def test_a_generic_bank_that_was_never_monitored(visit, tmp_path, windows):
    CalibrationManager(tmp_path / "b.db", "generic").calibrate(
        windows.drop(columns="reference_position")
    )
    page = visit(tmp_path / "b.db")
    assert "not yet monitored" in page.inner_text("#verdict")
    page.click('[data-unit="1-1-1"]')
    assert "Origin fixed by the profile" in page.inner_text("#unit:visible")


def test_users_text_stays_text(visit, tmp_path, windows):
    telescopes = [attrs.evolve(telescope, name=HOSTILE) for telescope in GAIA.telescopes]
    bank = tmp_path / "<script>alert(1).db"
    CalibrationManager(bank, attrs.evolve(GAIA, name=HOSTILE, telescopes=telescopes)).calibrate(
        windows, note=HOSTILE
    )
    page = visit(bank)
    assert page.title() == f"gaiacal report: {bank.name}"
    assert HOSTILE in page.inner_text("header")
    assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)
    with TemplateBank.open(bank) as opened:
        assert "<script" not in opened.summary().to_html()


def test_a_bank_with_everything_withdrawn(visit, own_bank):
    with TemplateBank.open(own_bank, writable=True) as bank:
        bank.withdraw(1, 4, 5, reason="a test")
    assert "No templates" in visit(own_bank).inner_text("#verdict")


def test_the_report_never_replaces_the_bank(own_bank):
    with pytest.raises(FileError, match="never overwritten"):
        write_report(own_bank, own_bank)
