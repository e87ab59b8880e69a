"""Ramsey fringes from a formula written out here, and from two pulses on a two-level atom."""

import numpy as np
import pytest
from scipy.linalg import expm

from sbc_lab.analysis import fits
from sbc_lab.analysis.fits import Series

WAITS = np.linspace(0, 1e-3, 21)  # The Nyquist limit is 10 kHz.


def fringes(frequency, time=np.inf, power=1, shots=100, seed=0, waits=WAITS):
    rng = np.random.default_rng(seed)
    swing = 0.45 * np.exp(-((waits / time) ** power))
    angle = 2 * np.pi * frequency * waits + 0.3
    return [
        Series(waits, rng.binomial(shots, 0.48 + swing * wave(angle)) / shots, shots=shots)
        for wave in (np.cos, np.sin)
    ]


@pytest.mark.parametrize("frequency", [-9.8e3, -1e3, 1e3, 6.3e3, 9.8e3])
def test_the_signed_frequency_is_found_up_to_the_nyquist_limit(frequency):
    found = fits.ramsey(*fringes(frequency, 0.8e-3, shots=1000)).values["frequency"]
    assert abs(found.value - frequency) < 3 * found.error < 60


@pytest.mark.parametrize(("power", "word"), [(1, "exponential"), (2, "Gaussian")])
def test_the_data_choose_the_shape_of_the_decay(power, word):
    fit = fits.ramsey(*fringes(2e3, 0.5e-3, power, shots=2000))
    assert fit.notes == (f"The decay is {word}.",)
    assert fit.values["coherence_time"].value == pytest.approx(0.5e-3, rel=0.03)
    assert fit.values["contrast"].value == pytest.approx(0.9, abs=0.02)
    assert fit.values["offset"].value == pytest.approx(0.48, abs=0.01)


def test_fringes_that_do_not_fade_bound_the_coherence_time():
    fit = fits.ramsey(*fringes(2e3))
    assert "coherence_time" not in fit.values and "frequency" in fit.values
    assert 2e-3 < fit.bounds["coherence_time"].low < 20e-3


def test_finite_pulses_leave_no_phase_once_their_length_is_given():
    rabi, detuning = 25e3, 2e3

    def evolve(drive, time):
        hamiltonian = np.array([[0, np.conj(drive) / 2], [drive / 2, detuning]])
        return expm(-2j * np.pi * time * hamiltonian)

    def excitation(wait, phase):
        first, second = (evolve(rabi * np.exp(-1j * p), 0.25 / rabi) for p in (0, phase))
        return abs((second @ evolve(0, wait) @ first)[1, 0]) ** 2

    series = [Series(WAITS, [excitation(w, p) for w in WAITS], shots=1000) for p in (0, np.pi / 2)]
    fit = fits.ramsey(*series, extra=1 / (np.pi * rabi))
    assert fit.values["frequency"].value == pytest.approx(detuning, abs=2)
    assert fit.values["phase"].value == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("time", [0.8e-3, np.inf])
@pytest.mark.parametrize("frequency", [0, 40])
def test_a_laser_on_resonance_makes_no_fringes_and_is_still_measured(frequency, time):
    for seed in range(3):
        found = fits.ramsey(*fringes(frequency, time, seed=seed)).values["frequency"]
        assert abs(found.value - frequency) < 3 * found.error < 300


def test_noise_is_not_a_fringe():
    for seed in range(10):
        assert "flat" in fits.ramsey(*fringes(0, 1e-9, seed=seed, waits=WAITS + 1e-4)).reason


def test_waits_that_cannot_tell_two_frequencies_apart_are_refused():
    waits = np.array([0, 1e-6, 1e-4, 2e-4, 3e-4, 4e-4, 5e-4])
    assert "about as well" in fits.ramsey(*fringes(2e3, waits=waits)).reason
