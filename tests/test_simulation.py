import attrs
import hcipy
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from gaiacal import Source
from gaiacal.instrument.spectrum import CHANNELS_NM
from gaiacal.profiles.sampling import grid
from gaiacal.simulation import (
    Change,
    Optics,
    Population,
    Simulator,
    Traps,
    Wavefront,
    WavefrontField,
)
from gaiacal.simulation.optics import _spectral_nodes
from helpers import SAMPLES
from rig import GAIA, UAS, one_unit

TELESCOPE, CCD = GAIA.telescopes[0], GAIA.ccds[0]
X, FINE = grid(-6, 6), np.arange(-900, 901) / 100


def detected(optical):
    """Pixel, TDI and diffusion as plain convolutions of a profile on FINE."""
    pixel = np.convolve(optical, np.r_[0.5, np.ones(99), 0.5] / 100, "same")
    return np.interp(X, FINE, gaussian_filter1d(uniform_filter1d(pixel, 25), 40))


def test_a_perfect_telescope_gives_sinc_squared():
    star = Source.blackbody(6000)
    cutoffs = (1.45 * 10e-6 / (CHANNELS_NM * 1e-9 * 35))[:, None]
    expected = detected(star.spectrum.shares @ (cutoffs * np.sinc(cutoffs * FINE) ** 2))
    assert Optics(TELESCOPE, CCD, X).signal(Wavefront.of({}), star).values == pytest.approx(
        expected, abs=1e-4 * expected.max()
    )


@pytest.mark.parametrize(
    ("terms", "kelvin"),
    [({4: 60, 8: -50, 11: 25}, 3500), ({5: 80, 6: 40, 7: 60, 10: 70, 16: 40, 21: 50}, 12_000)],
)
def test_aberrated_profiles_agree_with_hcipy(terms, kelvin):
    star, pupil = Source.blackbody(kelvin), hcipy.make_pupil_grid([290, 50], [1.45, 0.5])
    path = sum(
        nm * 1e-9 * hcipy.zernike_noll(index, np.hypot(1.45, 0.5), pupil)
        for index, nm in terms.items()
    )
    optical = np.zeros(len(FINE))
    for share, wavelength in zip(star.spectrum.shares, CHANNELS_NM * 1e-9, strict=True):
        # Across scan, one whole period of the sampled pupil's image.
        across = (np.arange(50) - 25) * wavelength * 35 / 0.5
        focal = hcipy.CartesianGrid(hcipy.SeparatedCoords((FINE * 10e-6, across)))
        light = hcipy.Wavefront(
            hcipy.Field(np.exp(2j * np.pi * path / wavelength), pupil), wavelength
        )
        image = hcipy.FraunhoferPropagator(pupil, focal, focal_length=35)(light)
        optical += share * image.power.shaped.sum(axis=0) * 100 / light.total_power
    ours = Optics(TELESCOPE, CCD, X).signal(Wavefront.of(terms), star).values
    assert np.abs(ours - detected(optical)).max() < 3e-4 * ours.max()


@pytest.mark.parametrize("rms_nm", [20, 65, 150, 400])
def test_interpolating_over_wavenumber_matches_computing_every_channel(rms_nm, monkeypatch):
    wavefront = WavefrontField.random(GAIA).at(0).scaled_to(rms_nm, TELESCOPE)
    profiles = Optics(TELESCOPE, CCD, X).monochromatic
    interpolated, every_channel = profiles(wavefront), _spectral_nodes(len(CHANNELS_NM))
    monkeypatch.setattr("gaiacal.simulation.optics._spectral_nodes", lambda _: every_channel)
    assert np.abs(interpolated - profiles(wavefront)).max() < 1e-7


def test_windows_are_the_optics_profile():
    simulator = one_unit(noise=False, across_ccd=Wavefront.of({4: 3, 8: 3}))
    for star in simulator.windows(5).itertuples():
        x = star.window_start + np.arange(12) - star.true_position
        wavefront = simulator.field.at(GAIA.index(1, 4, 5), (star.ac_position - 996.5) / 983)
        expected = (
            Optics(TELESCOPE, CCD, x).signal(wavefront, Source.blackbody(star.temperature)).values
        )
        assert (
            np.array([getattr(star, name) for name in SAMPLES]) - 25
        ) / star.true_flux == pytest.approx(expected, abs=1e-6)


def test_noise_is_poisson_plus_read_noise(simulator):
    noisy, exact = (
        attrs.evolve(simulator, noise=on).windows(20_000)[SAMPLES] for on in (True, False)
    )
    assert ((noisy - exact) / np.sqrt(exact + 4.33**2)).to_numpy().std() == pytest.approx(
        1, abs=0.005
    )


def test_seeds_lengths_and_the_mix_of_stars():
    simulator = Simulator(population=Population((12, 20)), units=[(1, 1, 1), (2, 7, 9)])
    windows = simulator.windows(20_000, seed=3)
    assert windows.equals(simulator.windows(20_000, seed=3))
    assert not windows.equals(simulator.windows(20_000, seed=4))
    lengths = windows.filter(regex=r"^s\d").notna().sum(axis=1)
    assert (
        lengths
        == np.select([windows.true_magnitude < 13, windows.true_magnitude < 16], [18, 12], 6)
    ).all()
    assert (windows.temperature < 3000).mean() == pytest.approx(1 / 7, abs=0.02)


def test_wavefronts_vary_smoothly_and_have_the_size_asked_for():
    field = WavefrontField.random(GAIA, 70)
    assert np.sqrt(
        np.mean([field.at(unit).rms_nm(TELESCOPE) ** 2 for unit in range(126)])
    ) == pytest.approx(70)
    assert field.at(0, 1).coefficients_nm == pytest.approx(field.at(9, -1).coefficients_nm)


@pytest.mark.parametrize(
    ("cause", "size"), [("shift", 500), ("trail", 0.02), ("contamination", 0.2), ("refocus", 5)]
)
def test_a_change_starts_on_time_and_does_what_it_says(cause, size):
    steady = one_unit(noise=False)
    changed = attrs.evolve(steady, changes=[Change(cause, size, "2016-01-02")])
    before, after = (each.windows(500, days=2) for each in (steady, changed))
    late = before.time >= "2016-01-02"
    assert before[~late].equals(after[~late])
    old, new = (each.loc[late, SAMPLES].to_numpy() - 25 for each in (before, after))
    moved = (new @ np.arange(12) / new.sum(axis=1) - old @ np.arange(12) / old.sum(axis=1)) * UAS
    transmitted = new.sum(axis=1) / old.sum(axis=1)
    if cause == "shift":
        assert moved.mean() == pytest.approx(500, rel=0.1)
    elif cause == "trail":
        assert np.corrcoef(moved, before.true_magnitude[late])[0, 1] > 0.9
    elif cause == "contamination":
        assert np.corrcoef(transmitted, np.log(before.temperature[late]))[0, 1] < -0.9
    else:
        assert np.abs(new.max(axis=1) / old.max(axis=1) - 1).mean() > 0.003


def test_traps_agree_with_pyxel():
    """The figures are those of `run_cdm_parallel` in pyxel-sim 3.1.1, for the same traps."""
    samples = np.array([5.0, 300, 4000, 600, 5, 5])[:, None]
    theirs = [4.724434, 284.059413, 3938.949242, 603.483783, 7.240003, 6.484379]
    assert Traps().transferred(samples)[0].ravel() == pytest.approx(theirs, abs=1e-6)
