import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import plain_estimator
from gaiacal.arrays import rms
from gaiacal.estimation import prior
from gaiacal.estimation.checkpoint import FitCheckpoint
from gaiacal.estimation.screens.thresholds import clipping_level
from gaiacal.estimation.solver import Solver
from gaiacal.estimation.term_equations import TermEquations
from gaiacal.estimation.wings import total_flux
from gaiacal.jit import sources_of
from gaiacal.kernels.line import lanes, term_sums
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.terms import MAX_COORDINATES, MODES, Axis, TermLayout, variables_of
from helpers import SAMPLES, drawn, gaussians
from rig import calibrated

PROFILE = gaussians((0.85, 0, 0.9), (0.15, 0.6, 1.6))


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    windows = drawn(PROFILE, 5.5 + rng.uniform(-0.5, 0.5, 3000), rng=rng)
    windows = windows.assign(reference_position=windows.true_position, reference_error=0.0)
    with calibrated(windows, "generic") as bank:
        (interval,) = bank.snapshot.intervals
        yield windows, bank, FitCheckpoint.from_arrays(bank.snapshot.checkpoint(interval))


def test_the_kernel_locates_as_plain_numpy_does(case):
    windows, bank, _ = case
    signal, ours = bank.model().signal(), bank.locate(windows)
    position, flux, error = plain_estimator.locate(
        windows[SAMPLES].to_numpy(), 30, 4, CubicSpline(signal.x, signal.values), np.full(3000, 5.5)
    )
    assert np.abs(ours.position - position).max() < 0.02 * error.min()
    assert ours.flux.to_numpy() == pytest.approx(flux, rel=1e-4)
    assert ours.position_error.to_numpy() == pytest.approx(error, rel=0.01)


def test_the_solver_finds_the_profile_that_plain_numpy_does(case):
    windows, bank, kept = case
    support, chosen = kept.statistics.equations.support, kept.hyperparameters
    modes = prior.modes(support, kept.extent, chosen.band, chosen.floor)
    plain = plain_estimator.calibrate(
        windows[SAMPLES].to_numpy(),
        30,
        4,
        windows.true_position.to_numpy(),
        support.x,
        modes[:, 0],
        modes[:, 1:] * chosen.scales[0],
    )
    x = np.arange(-50, 51) / 10
    ours, theirs, truth = (f(x) / f(x).sum() for f in (bank.model().signal(), plain, PROFILE))
    assert rms(ours - theirs) < 0.3 * rms(theirs - truth)


def test_the_evidence_refuses_a_band_limit_that_is_too_low(case):
    *_, kept = case
    solver, chosen = Solver(kept.statistics.equations, kept.extent, [0]), kept.hyperparameters
    narrow = prior.Hyperparameters.expected(6.0)
    assert solver.solve(narrow).log_evidence < solver.solve(chosen).log_evidence - 100
    assert solver.tune(narrow, 8).hyperparameters.band > narrow.band


def test_the_priors_shapes_keep_to_its_band(case):
    *_, kept = case
    support = kept.statistics.equations.support
    modes = prior.modes(support, kept.extent, kept.hyperparameters.band, 0.0)[:, 1:]
    tapered = modes * np.hanning(len(modes))[:, None]
    power = (np.abs(np.fft.rfft(tapered, axis=0)) ** 2).sum(axis=1)
    assert power[np.fft.rfftfreq(len(modes), 0.1) > 1.2].sum() < 1e-5 * power.sum()


def test_a_clipping_level_is_found_only_where_samples_clip():
    rng = np.random.default_rng(1)
    flux = rng.uniform(5e4, 2e5, 2000)
    samples = drawn(PROFILE, rng.uniform(5, 6, 2000), flux, rng=rng)[SAMPLES].to_numpy().T
    assert clipping_level(samples) is None
    assert clipping_level(np.minimum(samples, 60_000)) == pytest.approx(60_000, rel=0.03)


@pytest.mark.parametrize("knots", [(), (0, 1000, 5000)])
def test_the_terms_sums_are_those_of_plain_numpy(knots):
    rng, count = np.random.default_rng(0), 300
    axes = [Axis(v, 1.0, 9.0, 5.0) for v in variables_of(["injection_distance", "a", "b"])]
    layout = TermLayout(axes, ["gate"], [("0",), ("4",), ("12",)], knots)
    times, groups = rng.integers(0, 5000, count), rng.integers(0, 3, count)
    conditions = np.zeros((count, lanes.AMOUNTS + MODES))
    conditions[:, :MAX_COORDINATES] = rng.uniform(-1.1, 1.1, (count, MAX_COORDINATES))
    conditions[:, lanes.GROUP], conditions[:, lanes.KNOT] = groups, times >= 1000 if knots else -1
    conditions[:, lanes.KNOT_SHARE] = np.interp(times, [0, 1000, 5000], [0, 1, 2]) % 1
    scores = rng.normal(size=(count, term_sums.SCORE_WIDTH))

    sums = TermEquations.empty(layout)
    sums.add(conditions, scores)

    each = zip(conditions[:, : len(layout.names)], groups, times, strict=True)
    terms = np.array([layout.values(*window) for window in each])
    pairs = np.einsum("wi,wj,wp->ijp", terms, terms, scores[:, term_sums.PAIRS_AT :], optimize=True)
    pairs[layout.shift_terms, :, MODES:] = pairs[:, layout.shift_terms, MODES:] = 0
    np.testing.assert_allclose(sums.by_pair(), pairs, atol=1e-10)
    np.testing.assert_allclose(sums.vectors, terms.T @ scores[:, : term_sums.PAIRS_AT], atol=1e-10)


@pytest.mark.parametrize("known_optics", [True, False])
def test_the_flux_beyond_the_windows_is_found(known_optics):
    x = np.arange(-80, 81) / 10
    family = SignalFamily(-80, [0.6 / np.pi / (0.36 + x**2)], [0])  # 5% lies beyond
    height = (lambda colour: np.full_like(colour, 0.6 / np.pi)) if known_optics else None
    assert total_flux(family, np.zeros(1), height) == pytest.approx(1, abs=0.003)


def test_a_kernels_cache_watches_the_constants_of_other_layers():
    watched = sources_of("gaiacal.kernels.line.term_sums")
    assert {
        "gaiacal.kernels.shared.simd",
        "gaiacal.profiles.variables",
        "gaiacal.windows.flags",
    } <= set(watched)
    assert "gaiacal.cli.main" not in watched
