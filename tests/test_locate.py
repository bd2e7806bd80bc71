import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from gaiacal import Flag, set_threads
from gaiacal.errors import TableError
from gaiacal.simulation import Population
from helpers import SAMPLES, UNIT_CELLS, drawn, gaussians
from rig import UAS, calibrated

RESULTS = ["position", "position_error", "flux", "flux_error", "chi2", "flag"]


def stars(bank, positions, **more):
    return drawn(
        bank.template(1, 4, 5, 5800).signal, positions, temperature=5800.0, **UNIT_CELLS, **more
    )


@given(st.floats(3.5, 7.5), st.floats(-1e6, 1e6), st.floats(300, 1e8))
def test_positions_follow_a_shift_and_ignore_the_flux(bank, place, start, flux):
    located = bank.locate(stars(bank, place, flux=flux, window_start=start)).iloc[0]
    assert located.position - start == pytest.approx(place, abs=0.1 / UAS)
    assert located.flux == pytest.approx(flux, rel=1e-5)
    assert located.flag == 0


def test_it_is_the_maximum_of_the_likelihood(bank):
    signal = bank.template(1, 4, 5, 5800).signal
    windows = stars(bank, np.linspace(5.1, 5.9, 6), flux=2000, rng=np.random.default_rng(0))
    for counts, found in zip(
        windows[SAMPLES].to_numpy(), bank.locate(windows).itertuples(), strict=True
    ):

        def cost(guess, counts=counts):
            expected = 2000 * guess[1] * signal(np.arange(12) - guess[0]) + 30 + 16
            return (expected - (counts + 16) * np.log(expected)).sum()

        best = minimize(
            cost, [5.5, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}
        ).x
        assert found.position == pytest.approx(best[0], abs=0.002 * found.position_error)
        assert found.flux == pytest.approx(2000 * best[1], abs=0.01 * found.flux_error)


@pytest.mark.parametrize("length", [6, 12, 18])
@pytest.mark.parametrize("magnitude", [13, 17, 20])
def test_error_bars_match_the_scatter(bank, simulator, length, magnitude):
    population = Population((magnitude, magnitude))
    located = bank.locate(
        attrs.evolve(simulator, length=length, population=population).windows(20_000, 1)
    )
    for name in ("position", "flux"):
        assert (
            (located[name] - located[f"true_{name}"]) / located[f"{name}_error"]
        ).std() == pytest.approx(1, abs=0.03)
    assert located.chi2.mean() == pytest.approx(1, abs=0.03)
    assert (located.flag != 0).mean() < 0.001


@pytest.mark.parametrize("length", [4, 5, 6, 11, 12, 17, 18, 32])
def test_stars_on_pixel_edges_and_a_flux_of_1000_in_any_window(bank, length):
    places = (length - 1) / 2 + np.array([-0.5, 0, 0.5])
    located = bank.locate(stars(bank, places, flux=1000, length=length))
    assert located.position.to_numpy() == pytest.approx(places, abs=1e-5)
    assert located.flux.to_numpy() == pytest.approx(1000, abs=0.01)
    assert not located.flag.any()


def test_the_flux_includes_the_wings(bank, simulator):
    located = bank.locate(attrs.evolve(simulator, noise=False).windows(200))
    assert (located.flux / located.true_flux).to_numpy() == pytest.approx(1, abs=0.003)


BAD = {
    "masked peak": ({"s5": np.nan}, Flag.MASKED_SAMPLES, True),
    "fully masked": (dict.fromkeys(SAMPLES, np.nan), Flag.TOO_FEW_SAMPLES, False),
    "flat": (dict.fromkeys(SAMPLES, 30.0), Flag.NO_STAR, False),
    "infinite sample": ({"s2": np.inf}, Flag.BAD_VALUE, False),
    "cosmic ray": ({"s9": 9000.0}, Flag.POOR_FIT, None),
    "zero noise": ({"read_noise": 0.0}, 0, True),
    "infinite noise": ({"read_noise": np.inf}, Flag.BAD_VALUE, False),
    "negative noise": ({"read_noise": -1.0}, Flag.BAD_VALUE, False),
    "no background": ({"background": np.nan}, 0, True),
    "no start": ({"window_start": np.nan}, Flag.BAD_VALUE, False),
    "unknown CCD": ({"ccd_row": 8}, Flag.UNKNOWN_UNIT, False),
    "uncalibrated CCD": ({"ccd_strip": 9}, Flag.NO_TEMPLATE, False),
    "no colour": ({"temperature": np.nan}, Flag.DEFAULT_COLOUR, None),
    "too hot": ({"temperature": 1e5}, Flag.COLOUR_CLAMPED | Flag.POOR_FIT, None),
}


@pytest.mark.parametrize("case", BAD)
def test_one_bad_window_gets_a_flag_and_costs_only_itself(bank, case):
    cells, flag, right = BAD[case]
    clean = stars(bank, np.linspace(5.1, 5.9, 40), window_start=0.0, flux=3e4)
    spoiled = clean.copy()
    spoiled.loc[17, list(cells)] = list(cells.values())
    located = bank.locate(spoiled)
    assert located.drop(17)[RESULTS].equals(bank.locate(clean).drop(17)[RESULTS])
    assert located.flag[17] == flag
    assert np.isnan(located.position[17]) == (right is False)
    if right:
        assert located.position[17] == pytest.approx(clean.true_position[17], abs=1e-5)


@pytest.mark.filterwarnings("ignore:the bank was built with the background")  # if that is NaN
@given(st.lists(st.floats(width=32), min_size=15, max_size=15))
def test_no_numbers_give_a_clean_flag_without_a_result(bank, numbers):
    window = pd.DataFrame([numbers], columns=[*SAMPLES, "background", "read_noise", "ac_position"])
    located = bank.locate(window.assign(temperature=5000, **UNIT_CELLS)).iloc[0]
    assert np.isfinite(located[RESULTS].to_numpy(float)).all() == (
        located.flag % Flag.POOR_FIT == 0
    )


def test_twin_peaks_are_not_mistaken_for_each_other():
    twins, rng = gaussians((0.5, -1.5, 0.8), (0.5, 1.5, 0.8)), np.random.default_rng(1)
    places = rng.uniform(7, 8, 2000)
    with calibrated(
        drawn(twins, places, length=16, rng=rng, reference_position=places), "generic"
    ) as bank:
        assert bank.locate(drawn(twins, places, length=16)).position.to_numpy() == pytest.approx(
            places, abs=1e-3
        )


def test_rows_and_other_columns_pass_through(bank, windows):
    windows = windows.set_index(pd.Index(["b", "a"] * 100)).assign(flux=7, name="=x")
    before, located = windows.copy(), bank.locate(windows)
    expected = windows.drop(columns=SAMPLES).rename(columns={"flux": "input_flux"})
    pd.testing.assert_frame_equal(located.drop(columns=RESULTS), expected)
    assert list(located.columns[-6:]) == RESULTS
    assert windows.equals(before)
    assert bank.locate(windows.assign(reference_position=-3.0))[RESULTS].equals(located[RESULTS])


def test_an_empty_table_gives_an_empty_result(bank, windows):
    assert bank.locate(windows[:0]).dtypes.equals(bank.locate(windows).dtypes)


@pytest.mark.parametrize(
    ("dropped", "cause"),
    [
        ("ccd_row", "ccd_row is missing"),
        ("s3", "s3 is missing"),
        (SAMPLES, "no sample columns"),
        (SAMPLES[3:], "4 to 32"),
    ],
)
def test_a_missing_column_is_named(bank, windows, dropped, cause):
    with pytest.raises(TableError, match=cause):
        bank.locate(windows.drop(columns=dropped))


def test_results_do_not_depend_on_threads(bank, simulator):
    windows = simulator.windows(50_000)
    try:
        set_threads(1)
        alone = bank.locate(windows)
        set_threads(5)
        with ThreadPoolExecutor(4) as pool:
            assert all(result.equals(alone) for result in pool.map(bank.locate, [windows] * 4))
    finally:
        set_threads(None)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_it_works_in_other_processes(bank, windows, method):
    expected = bank.locate(windows)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(bank.locate, [windows]).get(120).equals(expected)


@pytest.mark.filterwarnings("ignore:the bank was built with the background")
@pytest.mark.parametrize("background", [30.0, np.nan])
def test_a_wide_double_is_a_poor_fit_to_one_of_its_stars(bank, background):
    star = bank.template(1, 4, 5, 5000)
    double = drawn(lambda x: star(x) + 0.9 * star(x - 7), 5.2, length=18, background=background)
    located = bank.locate(double.assign(temperature=5000, **UNIT_CELLS))
    assert located.flag.item() == Flag.POOR_FIT
    assert located.position.item() == pytest.approx(5.2, abs=0.2)
