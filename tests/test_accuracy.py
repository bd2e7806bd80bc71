"""Systematic errors, measured on noise-free windows."""

import warnings

import attrs
import numpy as np
import pytest

from accuracy import over_optics
from gaiacal import FitSettings, Signal, Source
from gaiacal.arrays import rms
from gaiacal.profiles.sampling import grid
from gaiacal.simulation import Dirt, Optics, Population, Wavefront
from helpers import drawn, gaussians
from rig import GAIA, UAS, calibrated, error_uas, errors_uas, noise_free, one_unit

ONE_COLOUR = Population(temperatures=(5800, 5800))


def true_signal(simulator, kelvin, across=0.0):
    optics = Optics(GAIA.telescopes[0], GAIA.ccds[0], grid(-6.5, 6.5))
    return optics.signal(simulator.field.at(GAIA.index(1, 4, 5), across), Source.blackbody(kelvin))


def test_a_hundred_thousand_windows(bank, simulator):
    assert error_uas(bank, simulator) < 5


def test_a_million_windows_and_their_stated_uncertainty():
    found = over_optics(10**6)
    assert found["error"] <= 1.0
    assert 1 / 1.5 < found["stated"] / found["error"] < 1.5


def test_another_telescope_and_detector():
    telescope = attrs.evolve(GAIA.telescopes[0], aperture_along_m=1.0, aperture_across_m=0.8)
    ccds = [attrs.evolve(ccd, diffusion_um=1.0, tdi_phases=0) for ccd in GAIA.ccds]
    simulator = one_unit(7, instrument=attrs.evolve(GAIA, telescopes=[telescope], ccds=ccds))
    with calibrated(simulator.windows(100_000)) as bank:  # which is told that it is Gaia
        assert error_uas(bank, simulator) < 5


@pytest.mark.parametrize(("count", "limit"), [(100, 30), (1000, 10), (100_000, 1.5)])
def test_self_calibration_has_no_pixel_phase_bias(count, limit):
    simulator = one_unit(2, references=False, population=ONE_COLOUR)
    with calibrated(simulator.windows(count)) as bank:
        assert np.std(errors_uas(bank, noise_free(simulator))) < limit


def test_with_no_references_the_origin_is_the_biweight_centre():
    with calibrated(one_unit(references=False).windows(20_000)) as bank:
        x = grid(-2.5, 2.5)
        for kelvin in (2500, 5800, 20_000):
            tapered = bank.template(1, 4, 5, kelvin).signal(x) * (1 - (x / 2.5) ** 2) ** 2
            assert tapered @ x / tapered.sum() == pytest.approx(0, abs=1e-6)


def test_neither_error_nor_origin_wanders_with_iterations():
    skewed, rng = gaussians((0.75, -0.2, 0.8), (0.25, 1.2, 1.3)), np.random.default_rng(3)
    windows, exact = (
        drawn(skewed, rng.uniform(5, 6, 200), rng=rng),
        drawn(skewed, np.linspace(5, 6, 50)),
    )
    errors = []
    for iterations in (1, 5, 50):
        with calibrated(windows, "generic", fit=FitSettings(iterations=iterations)) as bank:
            errors.append(errors_uas(bank, exact))
    assert np.std(errors, axis=1).max() < 30
    assert np.ptp(errors, axis=0).max() < 5


@pytest.mark.parametrize(("sigma", "length"), [(0.55, 8), (0.9, 5), (2.0, 20), (3.5, 32)])
def test_generic_learns_any_width(sigma, length):
    profile, rng = (
        gaussians((0.9, 0, sigma), (0.1, 0.4 * sigma, 1.3 * sigma)),
        np.random.default_rng(4),
    )
    places = (length - 1) / 2 + rng.uniform(-0.5, 0.5, 5000)
    with calibrated(drawn(profile, places, length=length, rng=rng), "generic") as bank:
        assert np.std(errors_uas(bank, drawn(profile, places, length=length))) < 5e-4 * UAS
        assert bank.template().signal.fwhm == pytest.approx(
            Signal(grid(-9, 9), profile(grid(-9, 9))).fwhm, rel=0.01
        )


def test_stars_that_differ_in_width_put_no_ripples_in_the_profile():
    """Ripples of one cycle a pixel would let each star's position make up for its width."""
    rng = np.random.default_rng(8)
    places, widths = rng.uniform(5, 6, 8000), rng.lognormal(np.log(0.7), 0.18, (8000, 1))
    windows = drawn(gaussians((0.8, 0, widths), (0.2, 0, 2.2 * widths)), places, rng=rng)
    with calibrated(windows, "generic") as bank, warnings.catch_warnings(action="ignore"):
        errors = bank.locate(windows).position - places
        assert bank.model().signals.sample.band_limit < 1
    assert np.std(errors) < 0.012


def test_cosmic_rays_and_companions_on_one_side():
    simulator = one_unit(2, dirt=Dirt(0.03, 0.03, one_sided=True))
    with calibrated(simulator.windows(400_000)) as bank:
        assert error_uas(bank, simulator) <= 3
        rejected = bank.summary().rejected
    assert rejected["cosmic ray"] == pytest.approx(12_000, rel=0.25)
    assert rejected["companion"] == pytest.approx(12_000, rel=0.25)


@pytest.mark.parametrize(
    ("dirt", "reason"),
    [(Dirt(wrong_references=0.1), "wrong reference"), (Dirt(saturation=100_000), "saturated")],
)
def test_other_faults_are_counted_and_leave_no_bias(dirt, reason):
    simulator = one_unit(rms_nm=50, dirt=dirt)
    with calibrated(simulator.windows(100_000)) as bank:
        assert error_uas(bank, simulator) < 4
        assert bank.summary().rejected[reason] > 5000


@pytest.mark.parametrize("stated", [False, True])
def test_references_with_a_milliarcsecond_of_noise(stated):
    simulator = one_unit(dirt=Dirt(reference_noise=1000 / UAS))
    windows = simulator.windows(100_000)
    with calibrated(windows.assign(reference_error=1000 / UAS) if stated else windows) as bank:
        assert error_uas(bank, simulator) < 2 * rms(bank.to_frame().uncertainty_uas) < 25
        assert bank.summary().windows > 99_900


def test_a_few_very_bright_stars_do_not_own_the_fit():
    profile, rng = gaussians((1, 0, 0.9)), np.random.default_rng(5)
    places = rng.uniform(5, 6, 2000)
    bright = np.arange(2000) < 4
    # Their references are wrong, but by too little for faint stars to expose at once.
    windows = drawn(
        profile,
        places,
        np.where(bright, 1e9, 1e4),
        rng=rng,
        reference_position=places + 0.003 * bright,
    )
    with calibrated(windows, "generic") as bank:
        assert abs(errors_uas(bank, drawn(profile, places)).mean()) < 0.0007 * UAS


@pytest.mark.filterwarnings("ignore:the typical chi-square")  # noise-free, but for a wrong place
def test_variation_across_the_ccd():
    simulator = one_unit(3, 80, Wavefront.of({4: 4, 8: 4}))
    windows = noise_free(simulator, 20_000)
    with calibrated(simulator.windows(10**6)) as bank:
        errors = errors_uas(bank, windows)
        assert max(rms(errors[windows.ac_position // 200 == tenth]) for tenth in range(10)) <= 3
        assert rms(errors_uas(bank, windows.drop(columns="ac_position"))) > 20
        assert rms(errors_uas(bank, windows, correct=False) - errors) < 1.5
        template = bank.template(1, 4, 5, 4000, ac_position=1979.5)
    truth = true_signal(simulator, 4000, 1.0)
    assert template(grid(-5, 5)) == pytest.approx(truth(grid(-5, 5)), abs=0.03 * truth.values.max())
    assert abs(template.bias_against(Signal(truth.x, truth.values))) < 30


def test_a_template_from_short_windows_on_long_ones():
    short = one_unit(rms_nm=50, length=6)
    with calibrated(short.windows(100_000)) as bank:
        assert error_uas(bank, attrs.evolve(short, length=18)) < 5


def test_with_no_background_column():
    simulator = one_unit(rms_nm=50)
    with calibrated(simulator.windows(100_000).drop(columns="background")) as bank:
        assert rms(errors_uas(bank, noise_free(simulator).drop(columns="background"))) < 5


def test_the_signal_and_its_uncertainty(bank, simulator):
    signal = bank.template(1, 4, 5, 5800).signal
    truth, inner = true_signal(simulator, 5800)(signal.x), np.abs(signal.x) < 5.5
    pulls = (signal.values * truth.sum() / signal.values.sum() - truth) / signal.uncertainty
    assert np.diff(signal.x).max() <= 0.1 + 1e-12
    assert 0.4 < rms(pulls[inner]) < 2


@pytest.mark.parametrize("basis", ["tuned", "ideal"])
def test_the_papers_bias_is_stated_and_corrected(basis):
    simulator = one_unit(2, 70)
    with calibrated(simulator.windows(50_000), basis=basis) as bank:
        for kelvin in (3000, 9000):
            template, truth = bank.template(1, 4, 5, kelvin), true_signal(simulator, kelvin)
            slope = truth.derivative(truth.x)
            eq5 = -np.sum((truth.values - template(truth.x)) * slope / truth.values) / np.sum(
                slope**2 / truth.values
            )
            assert template.bias == pytest.approx(eq5 * UAS, rel=0.1)
        plain, corrected = (
            errors_uas(bank, noise_free(simulator), correct=on) for on in (False, True)
        )
    assert abs(plain.mean()) > 100 * abs(corrected.mean())
    assert rms(corrected) < 6


def test_stars_of_one_colour_leave_the_other_colours_scales_alone():
    stars = Population(temperatures=(5800, 5800))
    simulator = one_unit(3, 80.0, references=False, population=stars)
    with calibrated(simulator.windows(1000, 3)) as bank:
        assert np.std(errors_uas(bank, noise_free(simulator, 1000))) < 12
