import json
import re
import subprocess
import sys
from functools import partial
from itertools import product
from types import SimpleNamespace

import pandas as pd
import pytest

from gaiacal import TemplateBank, calibration_budget, write_table
from gaiacal.arrays import rms
from gaiacal.cli import terminal
from gaiacal.errors import SettingError
from gaiacal.simulation import Simulator
from gaiacal.study import demo
from helpers import read, run


def test_the_demo(tmp_path, monkeypatch):
    """On two rows of CCDs, since all seven take minutes."""
    units = list(product((1, 2), (3, 4), range(1, 10)))
    smaller = partial(Simulator, units=units)
    smaller.in_flight = Simulator  # nine units, and not the mission's 124
    monkeypatch.setattr(demo, "Simulator", smaller)
    monkeypatch.setattr(demo, "_SOURCES", 10)
    status, out, _ = run("demo", "--out", tmp_path)
    assert status == 0 and "single stars are off by" in out
    with TemplateBank.open(tmp_path / "bank.db") as bank:
        assert 0.99 * 20 * len(units) <= len(bank.to_frame()) <= 20 * len(units)
    rows = re.findall(r"^  \d\d–\d\d +([\d.]+) +([\d.]+)", out, re.MULTILINE)
    assert [float(error) / float(limit) for error, limit in rows] == pytest.approx(
        [1] * 4, abs=0.03
    )
    assert re.findall(r"ALARM  (telescope \d, \w+ \w+).* from (\S{10})", out) == [
        ("telescope 2, 18 units", "2016-01-10"),
        ("telescope 1, row 3", "2016-01-07"),
    ]
    assert out.rstrip().endswith(str(tmp_path / "report.html"))


def test_the_demo_spares_a_users_bank(own_bank):
    before = own_bank.read_bytes()
    assert run("demo", "--out", own_bank.parent).status == 1
    assert own_bank.read_bytes() == before


def test_the_study(tmp_path):
    assert run("study", "--instances", 60, "--out", tmp_path).status == 0
    fits, learned = (
        pd.read_csv(tmp_path / "fits.csv"),
        pd.read_csv(tmp_path / "learned.csv", index_col="terms"),
    )
    assert len(fits) == 3 * 2 * 5 * 12
    assert (
        learned.loc[6, ["eq5_rms_uas", "located_rms_uas"]].max()
        < 0.1
        < learned.loc[2, "eq5_rms_uas"]
    )
    small = fits.query("set == 'SAS' and terms == 6 and pedestal == 0.5")
    assert small.eq5_rms_uas.between(500, 1700).all()  # the range of an independent simulation
    assert (
        pd.read_csv(tmp_path / "choices.csv")
        .query("choice.str.contains('even')")
        .photon_rms_uas.max()
        < 0.01
    )
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_papers_budget():
    assert calibration_budget(1.0) == (90_000, pytest.approx(18))
    with pytest.raises(SettingError, match="precision_uas"):
        calibration_budget(0)


def test_from_simulate_to_withdraw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in (
        "simulate -o a.parquet --windows 5000 --unit 2,3,4 --seed 1",
        "simulate -o b.csv --windows 5000 --unit 2,3,4 --seed 2 --start 2016-01-02 "
        "--change shift,5/d,2016-01-02,2",
        "calibrate a.parquet --bank bank.db --basis tuned --terms 7 --pedestal 0.1",
        "calibrate b.csv --bank bank.db --note second",
        "locate b.csv --bank bank.db -o out.csv --threads 1",
        "locate b.csv --bank bank.db -o plain.csv --no-correction --revision 1",
        "bank diff bank.db -o diff.csv",
        "bank withdraw bank.db --telescope 2 --row 3 --strip 4 --reason mistaken",
        "bank verify bank.db",
        "report --bank bank.db -o report.html",
    ):
        assert run(*line.split()).status == 0, line
    corrected, plain = (
        rms((t.position - t.true_position) / t.position_error)
        for t in map(read, ("out.csv", "plain.csv"))
    )
    assert corrected == pytest.approx(1, abs=0.05)
    assert plain > 1.5
    assert "mistaken" in run("bank", "history", "bank.db").out
    info = json.loads(run("bank", "info", "bank.db", "--revision", 2, "--json").out)
    assert (info["basis"], info["terms"], info["templates"]) == ("tuned", 7, 20)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("calibrate none.csv --bank new.db", 1, "none.csv does not exist"),
        (
            "calibrate w.csv --bank new.db --instrument hubble",
            1,
            "give gaia, generic or a TOML file",
        ),
        ("calibrate w.csv --bank new.db --instrument generic --basis ideal", 1, "aperture"),
        ("calibrate w.csv --bank new.db --basis best", 2, "learned, tuned, ideal"),
        ("calibrate w.csv --bank new.db --terms 0", 2, "terms must be"),
        ("calibrate w.csv --bank new.db --new-interval 1/2/2016", 2, "cannot read the time"),
        ("calibrate w.csv --bank w.csv/new.db", 1, "cannot write"),
        ("locate w.csv --bank w.csv -o out.csv", 1, "w.csv is not a gaiacal bank"),
        ("locate w.csv --bank bank.db -o out.xlsx", 1, "names no table format"),
        ("locate w.csv --bank bank.db -o out.csv --revision 9", 1, "no revision 9"),
        ("locate w.csv --bank bank.db", 2, "--output"),
        ("monitor w.csv --bank bank.db --period soon", 2, "such as 1d"),
        ("monitor w.csv --bank bank.db --min-size height=3", 2, "width"),
        ("simulate -o out.csv --unit 3,1,1", 2, "no telescope 3"),
        ("simulate -o out.csv --instrument generic", 1, "aperture"),
        ("simulate -o out.vot --windows 99000000", 1, "limited to"),
        ("bank info new.db", 1, "no bank at"),
    ],
)
def test_a_failure_names_its_cause_and_writes_nothing(
    own_bank, windows, monkeypatch, line, status, cause
):
    monkeypatch.chdir(own_bank.parent)
    write_table(windows, "w.csv")
    outcome = run(*line.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert cause in outcome.err
    assert sorted(path.name for path in own_bank.parent.iterdir()) == ["bank.db", "w.csv"]


def test_an_empty_table_is_said_to_be_empty(bank, windows, tmp_path):
    write_table(windows[:0], tmp_path / "w.csv")
    assert (
        "empty"
        in run("locate", tmp_path / "w.csv", "--bank", bank.path, "-o", tmp_path / "out.csv").out
    )
    assert (tmp_path / "out.csv").read_text().endswith("chi2,flag\n")


def test_help_loads_nothing_heavy():
    code = "import sys, gaiacal.cli.main; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_time_left_is_reckoned_from_the_start_of_this_piece_of_work(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 0, 1, 500, 520]).__next__)
    monkeypatch.setattr(terminal, "time", clock)
    with terminal.progress_bars() as show:
        for stage, done in [("Fitting", 0), ("Reading", 0), ("Fitting", 0), ("Fitting", 50)]:
            show(stage, done, 100)
    assert capsys.readouterr().err.endswith("Fitting: 50%, about 20 s left\n")
