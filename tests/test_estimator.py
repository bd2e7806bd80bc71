import attrs
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import plain_estimator
from gaiacal.arrays import rms
from gaiacal.calibration.screens.thresholds import clipping_level
from gaiacal.calibration.solving import with_best_band
from gaiacal.calibration.statistics import statistics_of
from gaiacal.inference.evidence import starting_scales
from gaiacal.inference.solver import Solution
from gaiacal.kernels.line.fit import fit as fit_windows
from gaiacal.model.flux import total_flux
from gaiacal.model.priors import Learned, Priors
from gaiacal.model.shapes import Band, Extent, prior_shapes
from gaiacal.profiles.family import SignalFamily, Support
from gaiacal.simulation import Change, Detector, Population, Wavefront
from helpers import SAMPLES, drawn, gaussians, last_fit
from rig import blind, calibrated, one_unit

PROFILE = gaussians((0.85, 0, 0.9), (0.15, 0.6, 1.6))


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    windows = drawn(PROFILE, 5.5 + rng.uniform(-0.5, 0.5, 3000), rng=rng)
    windows = windows.assign(reference_position=windows.true_position, reference_error=0.0)
    with calibrated(windows, "generic") as bank:
        yield windows, bank


def test_the_kernel_locates_as_plain_numpy_does(case):
    windows, bank = case
    signal, ours = bank.model().signal(), bank.locate(windows)
    position, flux, error = plain_estimator.locate(
        windows[SAMPLES].to_numpy(), 30, 4, CubicSpline(signal.x, signal.values), np.full(3000, 5.5)
    )
    assert np.abs(ours.position - position).max() < 0.02 * error.min()
    assert ours.flux.to_numpy() == pytest.approx(flux, rel=1e-4)
    assert ours.position_error.to_numpy() == pytest.approx(error, rel=0.01)


@pytest.fixture(scope="module", params=["exact", "noisy", "absent"])
def whole_model(request):
    """A fit with colours, places, traps, a user's variable, groups and a drift; and its windows."""
    simulator = one_unit(
        across_ccd=Wavefront.of({8: 4}),
        population=Population((13, 15.5)),
        detector=attrs.evolve(Detector.flight(), flight_lengths=False),
        changes=[Change("refocus", 0.01, "2016-01-01", ramp=True)],
        references=request.param != "absent",
    )
    windows, rng = blind(simulator.windows(3000, days=300)), np.random.default_rng(0)
    windows = windows.assign(heat=rng.uniform(0, 1, 3000), mode=rng.choice(["a", "b"], 3000))
    if request.param == "noisy":
        windows["reference_position"] += rng.normal(0, 0.003, 3000)
        windows["reference_error"] = 0.003
    fit, batch = last_fit(windows, variables="heat", split="mode")
    fit = fit.with_working(flux_cap=np.inf, reference_scatter=0.0)
    return fit, batch.take(
        np.flatnonzero(fit.working.accepts(batch, fit_windows(batch, fit.working.packed)))
    )


def test_the_sums_are_those_of_plain_numpy(whole_model):
    """To the rounding of single precision."""
    fit, batch = whole_model
    batch = batch.take(np.arange(400))
    sums = statistics_of(fit, batch, np.ones(len(batch))).sums
    stars = fit_windows(batch, fit.working.packed)
    matrix, gradient = plain_estimator.normal_equations(fit, batch, stars)
    seen = np.flatnonzero(matrix.diagonal() > 1e-9 * matrix.max())
    scale = matrix.diagonal()[seen] ** 0.5
    difference = (plain_estimator.dense(sums, False) - matrix)[np.ix_(seen, seen)] / np.outer(
        scale, scale
    )
    assert np.abs(difference).max() < 1e-5
    assert rms((sums.gradient - gradient)[seen] / scale) < 5e-4  # of its noise


def test_a_hit_that_the_fit_of_its_window_did_not_see_is_not_in_the_sums(case):
    """The first sample lies at the end of the profile, where rounding decides if it counts."""
    fit, batch = last_fit(blind(case[0]), "generic")
    fit = fit.with_working(uncertainty=0.02)
    batch = attrs.evolve(
        batch, samples=np.roll(batch.samples, 1, axis=0), window_start=batch.window_start - 1
    )
    hit = attrs.evolve(batch, samples=batch.samples + 2e4 * np.eye(12, 1, dtype=np.float32))
    unseen = np.flatnonzero(fit.working.accepts(hit) & fit.working.accepts(batch))
    clean, spoilt = (
        statistics_of(fit, b.take(unseen), np.ones(len(unseen))).sums for b in (batch, hit)
    )
    assert len(unseen) > 500
    assert np.abs(spoilt.gradient - clean.gradient).max() < 0.1 * np.abs(clean.gradient).max()


def test_the_profile_is_that_of_an_independent_fit(case):
    windows, bank = case
    samples, signal = windows[SAMPLES].to_numpy(), bank.model().signal()
    spline = plain_estimator.fitted_profile(samples, 30, 4, windows.true_position.to_numpy())
    x = np.linspace(-5, 5, 101)
    assert signal(x) / signal(x).sum() == pytest.approx(spline(x) / spline(x).sum(), abs=2e-5)
    exact = drawn(PROFILE, np.linspace(5, 6, 50))
    theirs = plain_estimator.locate(exact[SAMPLES].to_numpy(), 30, 4, spline, np.full(50, 5.5))
    assert rms((bank.locate(exact).position - theirs[0]) / theirs[2]) < 0.05


def test_the_solution_is_that_of_plain_numpy(whole_model):
    fit, batch = whole_model
    total = statistics_of(fit, batch, np.ones(len(batch)))
    data = Priors([fit.member(total)], (7, 9)).data_sets([Learned(fit.coefficients)])
    scales = starting_scales(data, {f.key: fit.scales.get(f.prior.name) for f in data[0].factors})
    (ours,) = Solution(data, scales).each(lambda _, posterior: posterior.coefficients)
    ((theirs, covariance),), _ = plain_estimator.posterior(data, scales)
    noise = np.sum(plain_estimator.dense(total.sums) * covariance)
    assert total.sums.chi2_of(ours - theirs) < 0.02 * noise  # loadings that are hardly seen


def test_the_evidence_refuses_a_band_limit_that_is_too_low(case):
    fit, batch = last_fit(blind(case[0]), "generic")
    total, narrow = statistics_of(fit, batch, np.ones(len(batch))), Band.expected(6.0)
    assert with_best_band(attrs.evolve(fit, band=narrow), total, 3).band.limit > narrow.limit + 8


def test_the_priors_shapes_keep_to_its_band():
    shapes = prior_shapes(Support(-30, 30), Extent(0.0, 2.0, True), Band.expected(2.5))[1:].T
    tapered = shapes * np.hanning(len(shapes))[:, None]
    power = (np.abs(np.fft.rfft(tapered, axis=0)) ** 2).sum(axis=1)
    assert power[np.fft.rfftfreq(len(shapes), 0.1) > 1.2].sum() < 1e-5 * power.sum()


def test_a_clipping_level_is_found_only_where_samples_clip():
    rng = np.random.default_rng(1)
    flux = rng.uniform(5e4, 2e5, 2000)
    samples = drawn(PROFILE, rng.uniform(5, 6, 2000), flux, rng=rng)[SAMPLES].to_numpy().T
    assert clipping_level(samples) is None
    assert clipping_level(np.minimum(samples, 60_000)) == pytest.approx(60_000, rel=0.03)


@pytest.mark.parametrize("known_optics", [True, False])
def test_the_flux_beyond_the_windows_is_found(known_optics):
    x = np.arange(-80, 81) / 10
    family = SignalFamily(-80, [0.6 / np.pi / (0.36 + x**2)], [0])  # 5% lies beyond
    height = (lambda colour: np.full_like(colour, 0.6 / np.pi)) if known_optics else None
    assert total_flux(family, np.zeros(1), height) == pytest.approx(1, abs=0.003)
