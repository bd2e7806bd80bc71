import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiacal import CalibrationManager, Flag, Monitor, TemplateBank, read_events
from gaiacal.arrays import rms
from gaiacal.errors import BankError, CalibrationError, ConflictError, MissingTemplateError
from gaiacal.simulation import Change
from gaiacal.storage import schema
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import founding
from gaiacal.templates.unit_model import UnitModel
from helpers import read, run
from rig import UAS, blind, error_uas, errors_uas, noise_free

RELEASED = Path(__file__).parent / "released"


def alter(path, sql):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(sql)


@settings(max_examples=10)
@given(st.floats(0.5, 2), st.floats(1e-9, 1e9), st.text(), st.integers(0, 125))
def test_a_bank_reads_back_what_was_written(bank, tmp_path_factory, scale, number, text, unit):
    interval, path = (
        attrs.evolve(bank.snapshot.intervals[0], unit=unit),
        tmp_path_factory.mktemp("law") / "b.db",
    )
    old = bank.model(1, 4, 5)
    family = attrs.evolve(
        old.signals.family, shapes=old.signals.family.shapes * scale
    ).in_single_precision()
    sample = attrs.evolve(
        old.signals.sample, information=number, rejected={text: 1}, last_time=int(number * 1e9)
    )
    instrument = attrs.evolve(bank.instrument, name=text)
    signals = attrs.evolve(old.signals, family=family, sample=sample)
    written = UnitModel(signals, old.basis, instrument, instrument.units[unit])
    with founding(path, instrument, bank.settings, bank.colour_scale) as new:
        revision = Revision(new, "calibrate", note=text)
        revision.set_intervals(
            [attrs.evolve(interval, calibration=revision.add_calibrations([written])[0])]
        )
    with TemplateBank.open(path) as reopened:
        assert reopened.snapshot.model(reopened.snapshot.intervals[0]) == written
        assert (reopened.instrument, reopened.colour_scale, reopened.history().note[0]) == (
            instrument,
            bank.colour_scale,
            text,
        )


def test_stored_templates_are_the_ones_looked_up(bank):
    frame = bank.to_frame()
    assert len(frame) == 20
    for row in frame.itertuples():
        template = bank.template(telescope=1, row=4, strip=5, temperature=row.temperature)
        stored = [row.c0, row.c1, row.c2, row.c3, row.c4, row.c5, row.bias_uas, row.uncertainty_uas]
        assert stored == pytest.approx(
            [*template.coefficients, template.bias, template.uncertainty], abs=1e-7
        )
    assert frame.stars.sum() == bank.summary().windows


def test_look_up_interpolates_and_clamps(bank):
    peaks = [float(bank.template(1, 4, 5, kelvin)(0.0)) for kelvin in np.linspace(5000, 5400, 9)]
    assert np.diff(peaks) == pytest.approx(np.diff(peaks).mean(), rel=0.1)
    assert np.diff(peaks).min() > 0
    beyond = bank.template(1, 4, 5, 1e6)
    assert beyond.flag == Flag.COLOUR_CLAMPED
    assert beyond.coefficients.tolist() == bank.template(1, 4, 5, 30_000).coefficients.tolist()


@pytest.fixture
def refocused(simulator):
    return attrs.evolve(simulator, changes=[Change("refocus", 5, "2016-01-03")])


def test_each_window_gets_the_templates_of_its_time(tmp_path, refocused):
    CalibrationManager(tmp_path / "b.db").calibrate(
        blind(refocused.windows(80_000, days=4)), new_intervals="2016-01-03"
    )
    with TemplateBank.open(tmp_path / "b.db") as bank:
        assert error_uas(bank, refocused, start="2015-12-30", days=10) < 6
        old, edge, new = (
            bank.template(1, 4, 5, 5000, time=t)
            for t in ("2016-01-02T23:59:59.999999", "2016-01-03", None)
        )
        assert old != edge == new
        untimed = bank.locate(noise_free(refocused, start="2016-02-01").drop(columns="time"))
    assert (untimed.flag == Flag.NO_TIME).all()
    assert (untimed.position - untimed.true_position).std() * UAS < 6


def test_an_interval_cannot_start_among_merged_windows(own_bank, windows):
    with pytest.raises(ConflictError, match="overlap"):
        CalibrationManager(own_bank).calibrate(windows, new_intervals="2016-01-01T12:00")


def test_intervals_from_an_events_file(tmp_path, simulator):
    (tmp_path / "events.csv").write_text(
        "\ufeffstart,end,description\n3000,3001,Hit\n3181,3182,Refocus\n9000,9001,refocus\n"
    )
    events = read_events(tmp_path / "events.csv", ["REFOCUS"])
    assert [str(event)[:13] for event in events] == ["2016-01-02T08", "2019-12-27T02"]
    record = CalibrationManager(tmp_path / "b.db").calibrate(
        blind(simulator.windows(3000, days=3)), new_intervals=events
    )
    assert "No interval starts at 2019-12-27" in record.notes[0]
    with TemplateBank.open(tmp_path / "b.db") as bank:
        spans = bank.to_frame()[["valid_from", "valid_to"]].drop_duplicates().notna()
    assert spans.to_numpy().tolist() == [[False, True], [True, False]]


@pytest.mark.parametrize("basis", ["learned", "tuned"])
@pytest.mark.parametrize("scope", ["interval", "mission"])
def test_a_basis_for_each_interval_or_for_the_mission(tmp_path, refocused, basis, scope):
    manager = CalibrationManager(tmp_path / "b.db", basis=basis, basis_scope=scope)
    for day in (2, 3, 4):
        manager.calibrate(
            blind(refocused.windows(2000, start=f"2016-01-0{day}")), new_intervals="2016-01-03"
        )
    with TemplateBank.open(tmp_path / "b.db") as bank:
        early, late = (
            bank.template(1, 4, 5, 5000, time=time).basis for time in ("2016-01-01", "2016-01-09")
        )
        assert (early == late) == (scope == "mission")
        bank.verify()


def test_a_pinned_revision_gives_the_same_positions_for_ever(own_bank, simulator, windows):
    with TemplateBank.open(own_bank) as bank:
        expected = bank.locate(windows)
    with TemplateBank.open(own_bank) as early:
        CalibrationManager(own_bank).calibrate(
            blind(simulator.windows(5000, start="2016-01-05")), note="more"
        )
        with TemplateBank.open(own_bank, writable=True) as bank:
            assert not bank.locate(windows).equals(expected)
            withdrawn = bank.withdraw(1, 4, 5, reason="a test")
            assert (withdrawn.locate(windows).flag == Flag.NO_TEMPLATE).all()
            assert (len(withdrawn.to_frame()), len(withdrawn.to_frame(history=True))) == (0, 40)
            history = withdrawn.history()
            withdrawn.verify()
        assert early.locate(windows).equals(expected)
    with TemplateBank.open(own_bank, revision=1) as pinned:
        assert pinned.locate(windows).equals(expected)
        with pytest.raises(BankError, match="writable=True"):
            pinned.withdraw(1, 4, 5, reason="not allowed")
    assert history[["action", "note"]].to_numpy().tolist()[1:] == [
        ["calibrate", "more"],
        ["withdraw", "a test"],
    ]
    assert json.loads(history.inputs[1])[0]["windows"] == 5000
    assert json.loads(history.settings[1])["basis"] == "learned"


def test_diff_measures_a_shift(bank, simulator, tmp_path):
    windows = blind(simulator.windows(100_000))
    windows["reference_position"] += 25 / UAS
    CalibrationManager(tmp_path / "b.db").calibrate([windows, windows.assign(ccd_row=1)[:500]])
    with TemplateBank.open(tmp_path / "b.db") as other:
        table = bank.diff(other)
        exact = noise_free(simulator)
        assert (errors_uas(other, exact) - errors_uas(bank, exact)).mean() == pytest.approx(
            25, abs=0.5
        )
    assert table.status.tolist() == ["only in second", "in both"]
    assert table.mean_uas[1] == pytest.approx(25, abs=0.5)


@pytest.mark.parametrize("ending", ["fits", "parquet", "csv"])
def test_an_export_is_usable_without_gaiacal(bank, bank_path, tmp_path, ending):
    assert run("bank", "export", bank_path, "-o", tmp_path / f"x.{ending}").status == 0
    if ending == "fits":
        templates, bases, profiles = (
            Table.read(tmp_path / "x.fits", hdu=n).to_pandas()
            for n in ("TEMPLATES", "BASES", "PROFILES")
        )
    else:
        templates, bases, profiles = (
            getattr(pd, f"read_{ending}")(tmp_path / f"x{n}.{ending}")
            for n in ("", "_bases", "_profiles")
        )
    row = templates.iloc[7]
    rebuilt = bases.filter(like="psi").to_numpy() @ row[[f"c{n}" for n in range(6)]].to_numpy(float)
    assert rebuilt == pytest.approx(bank.template(1, 4, 5, row.temperature)(bases.x), abs=1e-9)
    assert rebuilt == pytest.approx(profiles[profiles.bin == row.bin].template.to_numpy(), abs=1e-7)


@pytest.mark.parametrize(
    "sql",
    [
        "update templates set c1 = c1 * 1.0000001 where id = 3",
        "delete from templates where id = 3",
        "update calibrations set shapes = zeroblob(length(shapes))",
        "update intervals set valid_to = '2016-01-01T00:00:00Z'",
        "delete from intervals",
        "delete from statistics",
        "update meta set value = '{}' where id = 1",
        "update revisions set note = 'x'",
        "drop table alarms",
        "update ingested set windows = 1",
    ],
)
def test_verify_finds_any_alteration(own_bank, sql):
    assert run("bank", "verify", own_bank).status == 0
    alter(own_bank, sql)
    status, _, err = run("bank", "verify", own_bank)
    assert status == 1
    assert "bank.db is damaged or has been altered" in err


def test_altered_templates_are_never_used(own_bank, windows):
    alter(own_bank, "update calibrations set first_x = first_x + 0.2")
    with TemplateBank.open(own_bank) as bank, pytest.raises(BankError, match="checksum"):
        bank.locate(windows)


@pytest.mark.parametrize("damage", ["half", "last bytes", "empty", "text", "other database"])
def test_truncated_and_foreign_files(own_bank, windows, damage):
    whole = own_bank.read_bytes()
    own_bank.write_bytes(
        {"half": whole[: len(whole) // 2], "last bytes": whole[:-10], "text": b"s0,s1\n" * 200}.get(
            damage, b""
        )
    )
    if damage == "other database":
        alter(own_bank, "create table templates (x)")
    before, cause = (
        own_bank.read_bytes(),
        "damaged" if damage in ("half", "last bytes") else "not a gaiacal bank",
    )
    for use in (
        lambda: TemplateBank.open(own_bank),
        lambda: CalibrationManager(own_bank).calibrate(windows),
    ):
        with pytest.raises(BankError, match=f"bank.db is {cause}"):
            use()
    assert own_bank.read_bytes() == before


def test_opening_a_missing_bank_creates_nothing(tmp_path):
    with pytest.raises(BankError, match="no bank at"):
        TemplateBank.open(tmp_path / "none.db")
    assert not list(tmp_path.iterdir())


def test_a_newer_format_is_refused(own_bank):
    alter(own_bank, f"pragma user_version = {schema.FORMAT_VERSION + 1}")
    with pytest.raises(BankError, match=r"newer.*upgrade gaiacal"):
        TemplateBank.open(own_bank)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_format_is_migrated_only_by_a_run_that_succeeds(tmp_path, version):
    path = Path(shutil.copy(RELEASED / f"format-{version}.db", tmp_path))
    before, windows = path.read_bytes(), read(RELEASED / f"format-{version}.csv")
    windows = windows.query("revision == 1 and time > '2016-01-04'")
    with TemplateBank.open(path, writable=True) as bank:
        bank.verify()
    with pytest.raises(CalibrationError):
        CalibrationManager(path).calibrate(windows.assign(ccd_row=1)[:3])
    assert path.read_bytes() == before
    CalibrationManager(path).calibrate(windows)
    with TemplateBank.open(path) as bank, TemplateBank.open(path, revision=3) as old:
        bank.verify()
        assert bank.summary().format_version == schema.FORMAT_VERSION
        # A few more windows change neither the positions nor how well they are known.
        now, then = (each.template(1, 4, 5, 5000).uncertainty for each in (bank, old))
        assert now == pytest.approx(then, rel=0.3)
        assert bank.diff(old).rms_uas.item() < 1.5 * then


@pytest.mark.parametrize(
    "released", sorted(RELEASED.glob("format-*.db")), ids=lambda path: path.name
)
def test_a_released_bank_opens_whole_and_gives_its_positions(released, tmp_path):
    path, expected = shutil.copy(released, tmp_path), read(released.with_suffix(".csv"))
    for revision, rows in expected.groupby("revision"):
        with TemplateBank.open(path, revision=revision) as bank:
            bank.verify()
            located = bank.locate(rows)
        for name, tolerance in (("position", 0.05 / UAS), ("flux", 0.5)):
            assert located[name].to_numpy() == pytest.approx(
                rows[f"expected_{name}"].to_numpy(), abs=tolerance, nan_ok=True
            )
        # Error bars and flags now heed the alarm in these banks, which began on 4 January.
        gained = (located.position_error - rows.expected_position_error).fillna(0)
        assert gained.min() > -1e-7 and gained[rows.time < "2016-01-02"].max() < 1e-7
        assert (located.flag | Flag.UNSEEN).tolist() == (rows.expected_flag | Flag.UNSEEN).tolist()
    assert [alarm.kind for alarm in Monitor(path).alarms()] == ["position step"]
    assert len(Monitor(path).series()) == 4
    record = CalibrationManager(path).calibrate(
        expected.query("revision == 1 and time > '2016-01-04'")
    )
    assert record.used > 10  # its statistics still take new windows


@pytest.mark.parametrize(
    "released", sorted(RELEASED.glob("pixels-*.db")), ids=lambda path: path.name
)
def test_a_released_two_dimensional_profile_gives_its_positions(released, tmp_path):
    expected = pd.read_parquet(released.with_suffix(".parquet"))
    with TemplateBank.open(path := shutil.copy(released, tmp_path)) as bank:
        located = bank.locate(expected)
    # Single precision, in a window's 18 pixels, is good to 0.1 µas.
    assert np.abs(located.position - expected.expected_position).max() < 0.1 / UAS
    assert np.allclose(located.ac_offset, expected.expected_ac_offset, rtol=0, atol=2e-5)
    assert np.allclose(located.flux, expected.expected_flux, rtol=1e-5)
    more = expected.assign(
        time=expected.time + pd.Timedelta("1h"), background=expected.background + 1
    )
    assert CalibrationManager(path).calibrate(more).used > 0.8 * len(more)
    with TemplateBank.open(path) as bank:
        moved = bank.locate(expected).position - expected.expected_position
    assert rms(moved / located.position_error) < 0.3


def test_there_is_a_released_bank_for_every_format():
    assert [path.name for path in sorted(RELEASED.glob("format-*.db"))] == [
        f"format-{n}.db" for n in range(1, schema.FORMAT_VERSION + 1)
    ]


def test_no_template_is_a_lookup_error_and_a_notebook_gets_a_summary(bank):
    with pytest.raises(MissingTemplateError, match="telescope 2, row 4, strip 9"):
        bank.template(2, 4, 9, 5000)
    assert "<td>1 of 126 calibrated</td>" in bank._repr_html_()
