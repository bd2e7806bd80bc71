"""Templates that locate stars, their export, and objects that compose."""

import shutil

import attrs
import numpy as np
import pandas as pd
import pytest

import templates
from gaiacal import (
    CCD,
    Basis,
    CalibrationManager,
    FocalPlane,
    Signal,
    Source,
    Telescope,
    Template,
    TemplateBank,
    Unit,
    fit_unit,
)
from gaiacal.arrays import rms
from gaiacal.bank.export import export_bank
from gaiacal.errors import ConflictError, FileError, SettingError
from gaiacal.simulation import Change, Detector, Gate, Population, Simulator
from helpers import run
from rig import UAS, blind

UNIT = Unit(1, 4, 5)
SIMULATOR = Simulator(units=[UNIT])
EXACT = attrs.evolve(SIMULATOR, noise=False).windows(500, 9)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("templates") / "bank.db"
    CalibrationManager(path).calibrate(blind(SIMULATOR.windows(20_000)))
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "bank.db")


@pytest.mark.parametrize(("flight", "limit"), [(False, 6), (True, 15)])
def test_the_recipe_agrees_with_locate_at_the_stated_cost(flight, limit):
    found = templates.cost_of(7, 65.0, flight, 40_000)
    assert found["recipe"] < limit
    assert 1 / 1.5 < found["stated"] / found["recipe"] < 1.5


def test_the_export_has_gates_and_drift(tmp_path):
    changes = [Change("shift", 20, "2016-01-01", ramp=True)]
    simulator = attrs.evolve(
        SIMULATOR, changes=changes, detector=Detector(gates=[Gate(12, 14, 1, 300)])
    )
    CalibrationManager(tmp_path / "b.db").calibrate(blind(simulator.windows(20_000, days=10)))
    windows = attrs.evolve(simulator, noise=False).windows(300, 9, days=10)
    with TemplateBank(tmp_path / "b.db") as bank:
        assert bank[UNIT].drifts
        plain = bank.locate(windows, correct=False).position
        assert rms(templates.by_the_recipe(bank, windows, tmp_path) - plain) * UAS < 0.5
        assert rms(plain - bank.locate(windows).position) * UAS < 6


def test_each_windows_numbers_are_its_templates_and_locate_it(path):
    with TemplateBank(path) as bank:
        numbers, plain = bank.coefficients(EXACT[7:10]), bank.locate(EXACT, correct=False)
        for index, window in EXACT[7:10].iterrows():
            own = bank.template(UNIT, window.temperature, ac_position=window.ac_position)
            assert own.basis == bank[UNIT].basis
            six = numbers.loc[index].filter(regex=r"^c\d").to_numpy(float)
            assert six == pytest.approx(own.coefficients, abs=1e-6)
            samples = window.filter(regex=r"^s\d").to_numpy(float)
            star = Template(own.basis, six).locate(
                samples, background=25, read_noise=window.read_noise
            )
            assert window.window_start + star.position[0] == pytest.approx(
                plain.position[index], abs=2e-6
            )


@pytest.mark.filterwarnings("ignore:the bank was built with the background")
@pytest.mark.parametrize("background", [True, False])
def test_template_bias_corrects_a_poor_basis(path, background):
    CalibrationManager(path, basis="tuned").fit_templates()
    windows = EXACT if background else EXACT.drop(columns="background")
    with TemplateBank(path) as bank:
        plain = bank.locate(windows, correct=False)
        apart = plain.position - bank.locate(windows).position
    assert rms(apart) * UAS > 100
    assert rms(apart - plain.template_bias) < 0.02 * rms(apart)


def test_a_basis_of_ones_own_serves_later_runs_and_leaves_positions_alone(path):
    with TemplateBank(path) as bank:
        before, signal = bank.locate(EXACT).position, bank[UNIT].signal(5000)
    coarse = Signal(signal.x[::2], signal.values[::2])
    mine = attrs.evolve(Basis.tuned([coarse], terms=9), kind="mine")
    assert CalibrationManager(path, basis=mine).fit_templates() == 2
    with TemplateBank(path) as bank:
        assert bank.locate(EXACT).position.equals(before)
    CalibrationManager(path, basis=mine).calibrate(blind(SIMULATOR.windows(2000, 1)))
    with pytest.raises(ConflictError, match="another basis"):
        CalibrationManager(path, basis=attrs.evolve(mine, functions=-mine.functions)).calibrate(
            EXACT
        )
    assert run("bank", "templates", path, "--basis", "learned", "--terms", 4).status == 0
    for revision, kind, terms in ((1, "learned", 6), (3, "mine", 9), (4, "learned", 4)):
        with TemplateBank.open(path, revision=revision) as bank:
            bank.verify()
            assert (bank[UNIT].basis.kind, bank.settings.basis) == (kind, kind)
            assert bank.to_frame().filter(regex=r"^c\d").dropna().shape[1] == terms


def test_an_export_replaces_only_an_earlier_export_and_is_whole(path, tmp_path, monkeypatch):
    (tmp_path / "mine_axes.csv").write_text("x,y\n1,2\n")
    with TemplateBank(path) as bank:
        with pytest.raises(FileError, match="mine_axes"):
            export_bank(bank, tmp_path / "mine.csv")
        files = export_bank(bank, tmp_path / "t.csv")
        (tmp_path / "t_stamps.csv").write_text("calibration,x,y,signal\n1,0,0,1\n")
        assert export_bank(bank, tmp_path / "t.csv") == files
        assert sorted(tmp_path.glob("t*.csv")) == sorted(files)
    before = [file.read_bytes() for file in files]
    CalibrationManager(path, terms=3).fit_templates()

    def full_disk(stream, tables, name):
        if name == files[-1]:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("gaiacal.bank.export.write_into", full_disk)
    with TemplateBank(path) as bank, pytest.raises(FileError, match="No space"):
        export_bank(bank, tmp_path / "t.csv")
    assert [file.read_bytes() for file in files] == before


def test_a_bank_maps_units_to_models(path):
    with TemplateBank(path) as bank:
        assert dict(bank) == {UNIT: bank.model(1, 4, 5)}
        assert (Unit(2, 4, 5) in bank, "1,4,5" in bank, bank.get((9, 9, 9))) == (False, False, None)
        source = Source.blackbody(4000)
        assert bank.template(UNIT, source) == bank.template(1, 4, 5, source=source)


def test_one_unit_needs_no_bank():
    assert fit_unit(blind(SIMULATOR.windows(1000))).unit == UNIT
    with pytest.raises(SettingError, match="2 units"):
        fit_unit(Simulator(units=[UNIT, (2, 4, 5)], population=Population()).windows(600))


def test_objects_keep_their_scale_and_their_uncertainty():
    plane = FocalPlane("small", [Telescope(1, "", 1.0, 0.5, 20.0)], [CCD(pixel_um=5.0)])
    assert plane.uas_per_pixel == pytest.approx(5e-6 / 20 * 206_264.806e6)
    x = np.arange(-50, 51) / 10
    signal = Signal(x, np.exp(-(x**2) / 2), np.full(101, 1e-4), plane.uas_per_pixel, 1e-3)
    mean = Signal.mean([signal, signal.shifted(0.1)])
    template = Template.fit(mean, Basis.tuned([signal]))
    assert mean.uncertainty == pytest.approx(signal.uncertainty)
    assert template.uncertainty == pytest.approx(1e-3 * plane.uas_per_pixel)
    bare = Template(template.basis, template.coefficients)
    assert pd.isna([bare.bias, bare.uncertainty, bare.rms_discrepancy, bare.chi2]).all()
