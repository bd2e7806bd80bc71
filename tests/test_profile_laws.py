"""The laws of signals, bases and templates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from gaiacal import Basis, Signal, Template, Weight
from gaiacal.profiles.sampling import grid
from gaiacal.templates.basis import KINDS, READINGS, ideal_signal, successive_derivatives
from helpers import gaussians
from rig import GAIA, UAS

X = grid(-6.5, 6.5)
OPTICS = GAIA.telescopes[0], GAIA.ccds[0]

profiles = st.builds(
    lambda share, centre, sigma: gaussians(
        (0.9 - share, 0, sigma), (share, centre, 1.2), (0.1, 0, 4)
    ),
    st.floats(0.05, 0.3),
    st.floats(-1.5, 1.5),
    st.floats(0.7, 1.1),
)
signals = profiles.map(lambda profile: Signal(X, profile(X)))


@st.composite
def bases(draw):
    kind, terms, sample = (
        draw(st.sampled_from(KINDS)),
        draw(st.integers(2, 12)),
        draw(st.lists(signals, min_size=1, max_size=8)),
    )
    weight = Weight.around(
        sample[0].symmetrised(), draw(st.floats(0.001, 1)), draw(st.sampled_from(READINGS))
    )
    return (
        Basis.ideal(*OPTICS, X, terms, weight)
        if kind == "ideal"
        else getattr(Basis, kind)(sample, terms, weight)
    )


@given(bases())
def test_a_basis_is_orthonormal_under_its_weight(basis):
    w = (basis.weight.reference + basis.weight.pedestal) / (1 + basis.weight.pedestal)
    factors = w if basis.weight.reading == "multiply" else 1 / w
    assert (basis(X) * factors) @ basis(X).T == pytest.approx(np.eye(basis.terms), abs=1e-9)


@given(bases(), signals)
def test_each_term_lowers_chi_square_by_its_coefficient_squared(basis, signal):
    fits = [Template.fit(signal, basis.truncated(terms)) for terms in range(1, basis.terms + 1)]
    assert -np.diff([fit.chi2 for fit in fits]) == pytest.approx(
        fits[-1].coefficients[1:] ** 2, abs=1e-10
    )


@given(signals, st.floats(-0.005, 0.005))
def test_a_small_shift_shows_as_that_bias(signal, shift):
    exact = Template.fit(signal, Basis.learned([signal]))
    assert exact.bias_against(signal.shifted(shift)) == pytest.approx(
        shift * UAS, rel=0.005, abs=1e-3
    )


@given(signals, signals)
def test_a_mirror_image_flips_the_bias(signal, other):
    basis = Basis.tuned([other])
    assert Template.fit(signal.mirrored(), basis).bias == pytest.approx(
        -Template.fit(signal, basis).bias, abs=0.01
    )


@given(profiles, st.floats(-6, 6))
def test_values_and_slopes_hold_between_grid_points(profile, x):
    signal = Signal(X, profile(X))
    template = Template.fit(signal, Basis.learned([signal]))
    assert template(x) == pytest.approx(profile(x), abs=2e-8)
    assert template.derivative(x) == pytest.approx(
        (profile(x + 1e-5) - profile(x - 1e-5)) / 2e-5, abs=3e-7
    )


@given(signals)
def test_the_slope_on_a_signals_own_grid_is_the_slope_anywhere(signal):
    assert signal.derivative(X)[1:] == pytest.approx(signal.derivative(X[1:]), abs=1e-9)


def test_numerical_derivatives_give_the_analytic_basis():
    analytic = Basis.ideal(*OPTICS, X)
    functions = successive_derivatives(ideal_signal(*OPTICS, grid(-9, 9)), X, 6)
    assert Basis.orthonormalised("tuned", functions, analytic.weight).functions == pytest.approx(
        analytic.functions, abs=2e-4
    )


def test_they_plot_themselves(bank):
    template = bank.template(1, 4, 5, 5800)
    for thing, curves in ((template.signal, 1), (template.basis, 6), (template, 3)):
        axes = thing.plot(Figure().subplots())
        assert len(axes.lines) == curves
        assert "pixels" in axes.get_xlabel()
