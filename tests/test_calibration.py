import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiacal import CalibrationManager, FitSettings, Flag, GaiacalWarning, TemplateBank, set_threads
from gaiacal.calibration.statistics import statistics_of
from gaiacal.errors import CalibrationError, ConflictError, MissingTemplateError, TableError
from gaiacal.simulation import Dirt, Population
from gaiacal.templates.basis import ideal_signal
from helpers import SAMPLES, drawn, gaussians, last_fit
from rig import GAIA, blind, calibrated, error_uas, one_unit

STAR = gaussians((1, 0, 0.9))


@pytest.fixture(scope="module")
def dirty_fit(simulator):
    return last_fit(attrs.evolve(simulator, dirt=Dirt(0.1)).windows(500))


@given(st.permutations(range(120)), st.lists(st.integers(0, 120), max_size=4))
def test_accumulation_does_not_depend_on_order_or_batching(dirty_fit, order, cuts):
    fit, batch = dirty_fit

    def gathered(parts):
        total = fit.no_statistics()
        for rows in parts:
            total.add(statistics_of(fit, batch.take(rows), np.ones(len(rows))))
        return total

    whole, split = gathered([np.arange(120)]), gathered(np.split(np.array(order), sorted(cuts)))
    for name in ("head", "gradient"):
        expected = getattr(whole.sums, name)
        np.testing.assert_allclose(
            getattr(split.sums, name), expected, rtol=0, atol=1e-12 * np.abs(expected).max()
        )
    assert split.counts.reasons.tolist() == whole.counts.reasons.tolist()


@settings(max_examples=4)
@given(st.integers(0, 1000), st.integers(2, 7), st.integers(1, 3))
def test_the_bank_does_not_depend_on_order_batching_or_threads(
    bank, simulator, seed, parts, threads
):
    windows = blind(simulator.windows(100_000)).sample(frac=1, random_state=seed)
    set_threads(threads)
    try:
        with calibrated([windows[n::parts] for n in range(parts)]) as other:
            assert bank.diff(other).max_uas.item() < 0.02
    finally:
        set_threads(None)


def test_the_record_accounts_for_every_window(tmp_path):
    windows = blind(one_unit(dirt=Dirt(0.02)).windows(3000))
    windows.loc[0:4, "ccd_row"] = 9
    windows.loc[5:10, "ccd_row"] = 2
    windows.loc[11:12, "temperature"] = np.nan
    windows.loc[13, "temperature"] = 900
    windows.loc[14, "read_noise"] = np.inf
    windows.loc[15, SAMPLES] = np.nan
    windows.loc[16, SAMPLES] = 25.0
    record = CalibrationManager(tmp_path / "b.db").calibrate(windows)
    expected = {
        "unknown unit": 5,
        "unit not calibrated": 6,
        "no colour": 2,
        "colour out of range": 1,
        "bad value": 1,
        "too few samples": 1,
    }
    assert {reason: record.rejected[reason] for reason in expected} == expected
    assert record.used + sum(record.rejected.values()) == record.windows == 3000
    assert [(unit.unit, unit.problem[:24]) for unit in record.failed] == [
        ((1, 2, 5), "too few stars: 6 usable;")
    ]
    assert "row 2, strip 5: too few stars" in str(record)
    assert record.to_frame().templates.tolist() == [0, 20]
    with (
        TemplateBank.open(tmp_path / "b.db") as bank,
        pytest.raises(MissingTemplateError, match="row 2"),
    ):
        bank.template(1, 2, 5, 5000)


def unusable(case):
    rng = np.random.default_rng(0)
    places = rng.uniform(5, 6, 300)
    return {
        "too few stars": lambda: drawn(STAR, places[:6], rng=rng),
        "pixel phases": lambda: drawn(STAR, np.full(300, 5.3), rng=rng),
        "phases are missing": lambda: drawn(
            STAR, np.full(300, 5.3), rng=rng, reference_position=5.3
        ),
        "too faint": lambda: drawn(STAR, places, flux=0, rng=rng),
        "unusable noise": lambda: drawn(STAR, places, rng=rng, read_noise=np.inf),
        "too short": lambda: drawn(gaussians((1, 0, 9)), places, rng=rng),
        "reference_position": lambda: drawn(
            STAR, places, rng=rng, reference_position=places + 1000
        ),
        "no common profile": lambda: drawn(
            lambda x: STAR(x) * rng.lognormal(0, 0.8, x.shape), places, rng=rng
        ),
    }[case]()


@pytest.mark.parametrize(
    "cause",
    [
        "too few stars",
        "pixel phases",
        "phases are missing",
        "too faint",
        "unusable noise",
        "too short",
        "reference_position",
        "no common profile",
    ],
)
def test_unusable_data_are_named_and_make_no_bank(tmp_path, cause):
    with pytest.raises(CalibrationError, match=cause):
        CalibrationManager(tmp_path / "b.db", "generic").calibrate(unusable(cause))
    assert not list(tmp_path.iterdir())


def test_empty_tables_and_unknown_ccds(tmp_path, windows):
    with pytest.raises(TableError, match="empty"):
        CalibrationManager(tmp_path / "b.db").calibrate(windows[:0])
    with pytest.raises(CalibrationError, match=r"unknown CCD.*ccd_strip 1–9"):
        CalibrationManager(tmp_path / "b.db").calibrate(windows.assign(ccd_strip=10))


def test_a_few_bright_stars_among_many_that_are_too_faint_are_enough(tmp_path):
    faint, bright = (one_unit(population=Population(each)) for each in ((22, 22.5), (13, 14)))
    windows = [blind(faint.windows(15_000)), blind(bright.windows(40, 1))]
    settings = FitSettings(min_stars=30, min_signal_to_noise=50)
    assert CalibrationManager(tmp_path / "b.db", fit=settings).calibrate(windows).used >= 38


def test_one_colour_gives_templates_only_near_it(tmp_path):
    simulator = one_unit(population=Population(temperatures=(5800, 5800)))
    record = CalibrationManager(tmp_path / "b.db").calibrate(blind(simulator.windows(20_000)))
    assert "colours" in record.units[0].notes[0]
    with TemplateBank.open(tmp_path / "b.db") as bank:
        assert error_uas(bank, simulator) < 4
        assert bank.to_frame().temperature.between(4000, 9000).all()
        cold = bank.locate(
            attrs.evolve(simulator, population=Population(temperatures=(2500, 2500))).windows(200)
        )
        assert (cold.flag & Flag.COLOUR_UNCALIBRATED).all()
        assert ((cold.position - cold.true_position).abs() < 4 * cold.position_error).all()
        with pytest.warns(GaiacalWarning, match="too few stars near 2500 K"):
            assert bank.template(1, 4, 5, 2500).flag == Flag.COLOUR_UNCALIBRATED


def test_no_colours_at_all(simulator):
    windows = (
        attrs.evolve(simulator, population=Population(temperatures=(5000, 5000)))
        .windows(2000)
        .drop(columns="temperature")
    )
    with calibrated(windows) as bank:
        assert (bank.locate(windows).flag & ~Flag.POOR_FIT == Flag.DEFAULT_COLOUR).all()


def test_the_threshold_adapts_when_all_stars_fit_badly():
    rng = np.random.default_rng(0)
    windows = drawn(STAR, rng.uniform(5, 6, 2000), 10 ** rng.uniform(4, 6, 2000), rng=rng)
    windows[SAMPLES] *= rng.normal(1, 0.02, (2000, 12))
    windows.loc[:19, "s9"] += 50_000
    with calibrated(windows, "generic") as bank:
        located = bank.locate(windows)
        assert located.chi2.median() > 2
        assert 1850 < bank.summary().windows <= 1980
    assert located.flag[:20].all()
    assert (located.flag[20:] == 0).mean() > 0.97


def test_zero_read_noise_and_background():
    rng = np.random.default_rng(0)
    places = rng.uniform(5, 6, 2000)
    windows = (
        pd.DataFrame(rng.poisson(1e5 * STAR(np.arange(12) - places[:, None])))
        .add_prefix("s")
        .assign(background=0, read_noise=0)
    )
    with calibrated(windows, "generic") as bank:
        assert np.std(bank.locate(windows).position - places) == pytest.approx(
            0.9 / 1e5**0.5, rel=0.05
        )


def test_held_out_stars_are_stored_and_show_a_fault(bank):
    sound = bank.validation()
    assert set(sound.axis) == {"phase", "temperature", "magnitude", "ac_position"}
    assert sound.groupby("axis").stars.sum().to_numpy() == pytest.approx(20_000, rel=0.03)
    assert (sound.residual_uas / sound.error_uas).abs().max() < 4
    windows = one_unit().windows(30_000)
    windows["heater"] = np.random.default_rng(0).uniform(-1, 1, len(windows))
    windows["reference_position"] -= windows.heater * 80 / GAIA.uas_per_pixel
    with calibrated(windows) as faulty:
        assert "--variable heater" in str(faulty.summary())
        assert faulty.template(1, 4, 5, 5000).uncertainty == pytest.approx(80 / 3**0.5, abs=8)
        CalibrationManager(faulty.path, variables="heater").calibrate(blind(windows), replace=True)
        with TemplateBank.open(faulty.path) as advised:
            assert advised.template(1, 4, 5, 5000, heater=0.5).uncertainty < 8
            assert "heater, by" not in str(advised.summary())


def test_ten_daily_runs_are_as_good_as_one(tmp_path, simulator):
    days = [blind(simulator.windows(10_000, start=f"2016-01-{day:02}")) for day in range(1, 11)]
    for day in days:
        CalibrationManager(tmp_path / "b.db").calibrate(day)
    with calibrated(days) as together, TemplateBank.open(tmp_path / "b.db") as daily:
        assert daily.diff(together).rms_uas.item() < 0.5 * error_uas(together, simulator)
        assert daily.summary().windows == pytest.approx(100_000, abs=50)


def test_later_runs_add_colours_and_longer_windows(tmp_path, simulator):
    manager = CalibrationManager(tmp_path / "b.db")
    manager.calibrate(
        blind(
            attrs.evolve(
                simulator, length=6, population=Population(temperatures=(5800, 5800))
            ).windows(300)
        )
    )
    manager.calibrate(blind(attrs.evolve(simulator, length=18).windows(100_000)))
    with TemplateBank.open(tmp_path / "b.db") as bank:
        assert error_uas(bank, simulator) < 4
        assert bank.template(1, 4, 5, 3000).signal.x[-1] > 9
        assert bank.summary().windows > 100_200


def test_data_given_twice_count_once(tmp_path, simulator):
    first, second = (
        blind(simulator.windows(2000, start=day)) for day in ("2016-01-01", "2016-01-02")
    )
    first.to_csv(tmp_path / "a.csv", index=False)
    first.sample(frac=1).to_parquet(tmp_path / "b.parquet")
    manager = CalibrationManager(tmp_path / "b.db")
    assert (
        manager.calibrate([tmp_path / "a.csv", tmp_path / "b.parquet"]).rejected["given before"]
        == 2000
    )
    before = (tmp_path / "b.db").read_bytes()
    for again in (first, [first[:700], first[700:]]):
        record = manager.calibrate(again)
        assert (record.revision, record.rejected) == (None, {"given before": 2000})
    assert (tmp_path / "b.db").read_bytes() == before
    assert manager.calibrate(pd.concat([first, second])).used == pytest.approx(2000, abs=3)
    with TemplateBank.open(tmp_path / "b.db") as bank:
        assert bank.summary().windows == pytest.approx(4000, abs=5)


@pytest.mark.parametrize(
    "conflict",
    [
        {"instrument": "generic"},
        {"basis": "tuned"},
        {"terms": 5},
        {"pedestal": 0.1},
        {"basis_scope": "mission"},
    ],
)
def test_conflicting_settings_are_refused(own_bank, windows, conflict):
    before = own_bank.read_bytes()
    with pytest.raises(ConflictError, match=next(iter(conflict))):
        CalibrationManager(own_bank, **conflict).calibrate(windows)
    assert own_bank.read_bytes() == before


def test_two_origins_are_not_mixed(tmp_path, simulator, windows):
    CalibrationManager(tmp_path / "b.db").calibrate(
        blind(attrs.evolve(simulator, references=False).windows(500))
    )
    with pytest.raises(ConflictError, match="without reference positions"):
        CalibrationManager(tmp_path / "b.db").calibrate(windows)
    assert (
        CalibrationManager(tmp_path / "b.db", fit=FitSettings(use_references=False))
        .calibrate(windows)
        .used
        > 195
    )


def test_gaia_windows_are_not_pooled_into_a_generic_bank_by_accident(tmp_path, windows):
    CalibrationManager(tmp_path / "b.db", "generic").calibrate(windows[:100])
    with pytest.raises(ConflictError, match="one detector"):
        CalibrationManager(tmp_path / "b.db").calibrate(windows[100:])


@pytest.mark.parametrize("basis", ["learned", "tuned", "ideal"])
def test_the_settings_shape_the_basis(windows, basis):
    chosen = {
        "terms": 9,
        "pedestal": 0.02,
        "weight_reading": "variance",
        "reference_function": "ideal",
    }
    with calibrated(windows, basis=basis, **chosen) as bank:
        template = bank.template(1, 4, 5, 5000)
    weight = template.basis.weight
    assert (template.basis.kind, len(template.coefficients), weight.pedestal, weight.reading) == (
        basis,
        9,
        0.02,
        "variance",
    )
    ideal = ideal_signal(GAIA.telescopes[0], GAIA.ccds[0], weight.x, widening=1.06).values
    assert weight.reference == pytest.approx(ideal / ideal.max(), abs=1e-6)
    mean = template.signal.symmetrised().values
    assert np.abs(weight.reference - mean / mean.max()).max() > 0.01


@pytest.mark.parametrize(
    ("no", "yes"), [(False, True), (0, 1), ("false", "TRUE"), ("no", "Yes"), ("F", "t"), ("", "x")]
)
def test_a_veto_of_false_bars_nothing(tmp_path, windows, no, yes):
    windows["veto"] = [yes] * 20 + [no] * 180
    assert 175 < CalibrationManager(tmp_path / "b.db").calibrate(windows).used <= 180


def test_a_small_run_does_not_erase_a_known_error(tmp_path, simulator):
    stated = []
    for count, day in ((30_000, "2016-01-01"), (60, "2016-01-02")):
        windows = blind(simulator.windows(count, start=day))
        windows["heat"] = np.random.default_rng(count).uniform(-1, 1, count)
        windows["reference_position"] += windows.heat * 300 / GAIA.uas_per_pixel
        CalibrationManager(tmp_path / "b.db").calibrate(windows)
        with TemplateBank.open(tmp_path / "b.db") as bank:
            stated.append(bank.template(1, 4, 5, 5000).uncertainty)
    assert stated == pytest.approx([300 / 3**0.5] * 2, rel=0.15)


@pytest.mark.parametrize("column", ["ac_position", "heat"])
def test_a_later_run_may_widen_a_range(tmp_path, column):
    def part(low, high, count=10_000):
        rng = np.random.default_rng(high)
        values, places = rng.uniform(low, high, count), rng.uniform(5, 6, count)
        windows = drawn(STAR, places + values * 1e-5, 2e5, rng=rng, reference_position=places)
        return blind(windows).assign(**{column: values})

    manager = CalibrationManager(
        tmp_path / "b.db", "generic", variables=["heat"] * (column == "heat")
    )
    manager.calibrate(part(0, 400))
    manager.calibrate(part(400, 2000))
    with TemplateBank.open(tmp_path / "b.db") as bank:
        stars = bank.locate(part(1800, 1990))
    assert not stars.flag.median()
    assert abs((stars.position - stars.reference_position).mean()) * GAIA.uas_per_pixel < 10


def test_a_withdrawn_unit_does_not_stop_the_recalibration_of_others(tmp_path, simulator):
    two, path = attrs.evolve(simulator, units=[(1, 4, 5), (1, 4, 6)]), tmp_path / "b.db"
    CalibrationManager(path).calibrate(blind(two.windows(1000)))
    with TemplateBank.open(path, writable=True) as bank:
        bank.withdraw(1, 4, 6, reason="bad attitude")
    later, changes = two.windows(1000, 1, "2016-01-03"), ("2016-01-03", "2016-01-03")
    record = CalibrationManager(path).recalibrate(blind(later), dict.fromkeys(two.units, changes))
    assert len(record.calibrated) == 2


@pytest.mark.parametrize("count", [1000, 20_000])
def test_windows_with_corrected_references_replace_the_old(tmp_path, simulator, count):
    windows, manager = blind(simulator.windows(count)), CalibrationManager(tmp_path / "b.db")
    manager.calibrate(windows.assign(reference_position=windows.reference_position + 0.01))
    assert "--replace" in str(manager.calibrate(windows))
    assert manager.calibrate(windows, replace=True).revision == 2
    with TemplateBank.open(tmp_path / "b.db") as bank, calibrated(windows) as fresh:
        bank.verify()
        assert bank.summary().windows <= count
        assert bank.diff(fresh).max_uas.item() < 0.02
