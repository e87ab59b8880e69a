"""Sidebands and heating rates from sparse spectra, as labs take them."""

import importlib

import numpy as np
import pytest

from sbc_lab.analysis import fits
from sbc_lab.analysis.fits import Series
from sbc_lab.errors import InputError

X = np.linspace(-3e3, 3e3, 10)
WAITS = np.array([20, 36, 52, 68, 84, 100]) * 1e-3
SHAPES = {
    "lorentzian": lambda d: 1 / (1 + (d / 750) ** 2),
    "pulse": lambda d: np.sinc(d / 1693) ** 2,
    "gaussian": lambda d: 0.5 ** ((d / 750) ** 2),
}


def sampled(rng, x, chance, shots=100):
    return Series(x, rng.binomial(shots, chance) / shots, shots=shots)


def spectra(rng, nbar, shape="pulse", shots=100, blue=0.36, apart=800):
    """Lines 1.5 kHz wide, anywhere between the points."""
    centre = rng.uniform(-600, 200)
    lines = [(blue * nbar / (nbar + 1), centre + apart), (blue, centre)]
    return [sampled(rng, X, 0.005 + h * SHAPES[shape](X - c), shots) for h, c in lines]


def on_resonance(rng, nbar, rate, waits=WAITS, floor=0.0):
    n = nbar + rate * waits
    blue = 0.5 + 0.4 / (1 + n)
    return [sampled(rng, waits, floor + p, 400) for p in (blue * n / (n + 1), blue)]


def pulls(results, name, truth):
    values, errors = np.array([fit.values[name] for fit in results if fit.determined]).T
    return np.abs(values - truth) / errors


@pytest.mark.parametrize("shape", SHAPES)
def test_ten_points_on_each_line_give_nbar(shape):
    rng = np.random.default_rng(0)
    for nbar in (0.25, 0.7) * 3:
        value, error = fits.sidebands(*spectra(rng, nbar, shape)).values["nbar"]
        assert abs(value - nbar) < 3 * error


@pytest.mark.slow
def test_sparse_spectra_are_seldom_refused_and_their_errors_cover():
    rng, nbar = np.random.default_rng(0), 0.7
    results = [fits.sidebands(*spectra(rng, nbar, shape)) for shape in [*SHAPES] * 50]
    found = pulls(results, "nbar", nbar)
    assert len(found) > 0.97 * len(results)
    assert 0.57 < np.mean(found < 1) < 0.8  # 68 ± 3.8 %


def test_a_red_line_far_from_the_blue_one_is_found():
    fit = fits.sidebands(*spectra(np.random.default_rng(0), 0.7, shots=1000, apart=2200))
    assert fit.values["nbar"].value == pytest.approx(0.7, abs=0.2)
    assert fit.values["red_centre"].value - fit.values["centre"].value == pytest.approx(
        2200, abs=99
    )


def test_a_background_that_differs_is_not_taken_for_a_red_line():
    line = SHAPES["lorentzian"](X)
    fit = fits.sidebands(*(Series(X, y, shots=1000) for y in (0.1 + 0.1 * line, 0.01 + 0.6 * line)))
    assert fit.values["nbar"].value == pytest.approx(0.2, abs=0.01)
    assert "different backgrounds" in fit.notes[-1]


@pytest.mark.parametrize("fit", [fits.sidebands, fits.ratio])
def test_a_refusal_names_what_the_data_show(fit):
    def pair(red, blue, shots):
        x = X if fit is fits.sidebands else [0.0]
        return [
            Series(x, 0.005 + h * SHAPES["pulse"](np.array(x)), shots=shots) for h in (red, blue)
        ]

    hot = fit(*pair(0.48, 0.5, 300))
    assert "too hot" in hot.reason and 2 < hot.bounds["nbar"].low < 24
    assert "swapped" in fit(*pair(0.8, 0.2, 300)).reason
    weak = fit(*pair(0.12, 0.2, 40))
    assert "too weak" in weak.reason and "too hot" not in weak.reason


def test_spectra_too_hot_for_an_nbar_each_still_give_the_heating_rate():
    rng = np.random.default_rng(0)
    pairs = [spectra(rng, 0.3 + 40 * wait) for wait in WAITS]
    assert not fits.sidebands(*pairs[-1]).determined
    fit = fits.heating(*(one for pair in pairs for one in pair), waits=WAITS)
    rate, error = fit.values["heating_rate"]
    assert abs(rate - 40) < 2 * error and error < 0.75 * 40
    assert fit.curve(X, 10) == pytest.approx(pairs[-1][0].y, abs=0.12)


@pytest.mark.parametrize(("nbar", "rate"), [(0.05, 11.0), (0.1, 0.0)])
def test_the_heating_rate_on_resonance_has_errors_that_cover(nbar, rate):
    rng = np.random.default_rng(0)
    waits = np.linspace(0, 0.08, 5)
    results = [
        fits.heating(*on_resonance(rng, nbar, rate, waits, 0.02), floor=0.02) for _ in range(80)
    ]
    found = pulls(results, "heating_rate", rate)
    assert len(found) == 80 and 0.53 < np.mean(found < 1) < 0.84  # 68 ± 5.2 %


def test_heating_that_the_waits_cannot_follow_gives_a_bound():
    rng, waits = np.random.default_rng(0), np.linspace(0, 0.1, 4)
    fast = fits.heating(*on_resonance(rng, 0.05, 5000, waits))
    assert "wait less" in fast.reason and 50 < fast.bounds["heating_rate"].low < 5000
    hot = fits.heating(*on_resonance(rng, 60, 0, waits))
    assert "starts too hot" in hot.reason and 1 < hot.bounds["nbar"].low < 60
    dark = [sampled(rng, waits, np.full(4, 0.02)) for _ in "rb"]
    assert "not excited" in fits.heating(*dark, floor=0.02).reason


def test_heating_needs_a_pair_for_each_of_two_waits():
    pair = spectra(np.random.default_rng(0), 0.3)
    with pytest.raises(InputError, match="2 series for 2 waits"):
        fits.heating(*pair, waits=[0, 1])
    assert "different waits" in fits.heating(*pair, *pair, waits=[1, 1]).reason


def test_importing_a_released_module_leaves_the_function_of_its_name():
    for name in ("ratio", "tail", "line", "exponential", "power", "light_shift"):
        module = importlib.import_module(f"sbc_lab.analysis.fits.{name}")
        assert getattr(fits, name) is getattr(module, name)
