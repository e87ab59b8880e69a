"""The `realistic` maps, against exact unitaries and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import sim
from sim.solvers import light
from sim.solvers.bloch import Bloch

QUIET = sim.Apparatus(heating_rate=0, linewidth_729=0)
MODE = QUIET.mode_frequency
ETA_393, ETA_854 = (QUIET.eta_729 * 729.347 / wavelength for wavelength in (393.477, 854.444))
AGAIN = 3200**2 / (3200**2 + 12200**2)


def mean(populations):
    return populations @ np.arange(len(populations))


@pytest.mark.parametrize(
    ("mode", "rabi", "order", "offset", "time", "error"),
    [
        (415e3, 50e3, -1, 0, 22.9e-6, 2e-4),
        (415e3, 50e3, -2, 1.5e3, 60e-6, 2e-4),
        (415e3, 70e3, 1, -5e3, 48e-6, 5e-4),
        (415e3, 70e3, 0, 190e3, 21e-6, 3e-4),
        (415e3, 200e3, 0, 0, 8e-6, 2e-3),
        (415e3, 50e3, 40, 0, 30e-6, 1e-6),
        (200e3, 50e3, -1, 6e3, 31e-6, 1e-3),
        (3e6, 100e3, -1, 0, 1e-6, 1e-5),
    ],
)
def test_a_pulse_is_the_whole_hamiltonian(mode, rabi, order, offset, time, error):
    apparatus, size, detuning = replace(QUIET, mode_frequency=mode), 50, order * mode + offset
    lower = np.diag(np.sqrt(np.arange(1, size)), 1)
    kick = rabi / 2 * expm(1j * apparatus.eta_729 * (lower + lower.T))
    trap = np.diag(mode * np.arange(size))
    hamiltonian = np.block([[trap, kick.conj().T], [kick, trap - detuning * np.eye(size)]])
    start = np.append(0.8 * sim.thermal(3, size), 0.2 * sim.thermal(1, size))
    expected = np.abs(expm(-2j * np.pi * hamiltonian * time)) ** 2 @ start
    after = light.pulse(apparatus, *np.split(start, 2), rabi=rabi, detuning=detuning, time=time)
    assert np.concatenate(after) == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("damping", [0, 1, 2, 2 + 1e-9, 50])
def test_bloch_solution(damping):
    # Rabi frequency 1 and damping 2 is critical; the second system is not driven at all.
    rabi, detuning = np.array([1.0, 0, 0, 3, 1e-4]), np.array([0.0, 0, 2, -2, 0])
    expected = [
        (1 - expm(1.7 * np.array([[0, -r, 0], [r, -damping, d], [0, -d, -damping]]))[0, 0]) / 2
        for r, d in zip(rabi, detuning, strict=True)
    ]
    assert Bloch(rabi, detuning, damping).transfer(1.7) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("time", [1e-5, 1e-3, 2.0])
def test_heating_keeps_a_thermal_state_thermal(time):
    apparatus = sim.Apparatus()
    after = light.heat(apparatus, sim.thermal(0.5, 700), time)
    assert after == pytest.approx(sim.thermal(0.5 + 11.4 * time, 700), abs=2e-5)
    assert mean(after) == pytest.approx(0.5 + 11.4 * time)


@pytest.mark.parametrize("n", [0, 100])
def test_a_quench_adds_the_recoil_energy(n):
    # The dipole pattern has ⟨u²⟩ = 3/10, and the 854 is absorbed 1/(1 − b) times on average.
    expected = 0.3 * ETA_393**2 + (ETA_854**2 / 2 + AGAIN * 0.3 * ETA_854**2) / (1 - AGAIN)
    assert mean(light.recoil(QUIET, np.eye(200)[n])) - n == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("angle", [45, 90, 135])
def test_cooling_limit_in_the_lamb_dicke_regime(angle):
    """The 854's push adds to the 729's amplitude for heating, or takes from it. It needs ω ≪ Γ."""
    apparatus = replace(QUIET, mode_frequency=1e6, rabi_729=20e3, angle_854=angle)
    rabi_854, pull = 1e6, ETA_854 * np.cos(np.radians(angle)) / QUIET.eta_729
    width = rabi_854**2 / sim.LINEWIDTH_854
    recoil = 0.3 * (ETA_393 / QUIET.eta_729) ** 2
    expected = (width / (2 * 1e6)) ** 2 * ((0.5 + pull) ** 2 + recoil)
    result = sim.simulate(apparatus, [sim.Continuous(1, 0.1, rabi_854)], initial=[1])
    assert result.nbar == pytest.approx(expected, rel=0.02)


def test_the_854_moves_the_cooling_resonance_by_the_light_shift():
    start, shift = sim.thermal(2, 60), sim.light_shift(6e6, 50e6)
    settings = {"rabi": 20e3, "rabi_854": 6e6, "detuning_854": 50e6, "time": 3e-4}
    offsets = np.arange(-200e3, 201e3, 10e3)
    ground = [light.drive(QUIET, start, detuning=d - MODE, **settings)[0] for d in offsets]
    assert offsets[np.argmax(ground)] == pytest.approx(shift, abs=10e3)


def test_without_the_854_a_drive_is_a_pulse_and_a_quench():
    apparatus, start = sim.Apparatus(), sim.thermal(2, 60)
    settings = {"rabi": 50e3, "detuning": -MODE, "time": 100e-6}
    ground, excited = light.pulse(apparatus, start, 0 * start, **settings)
    driven = light.drive(apparatus, start, rabi_854=0, detuning_854=0, **settings)
    assert driven == pytest.approx(ground + light.recoil(apparatus, excited), abs=2e-3)


@pytest.mark.parametrize("size", [1, 3, 40])
@pytest.mark.parametrize("order", [-300, -7, -1, 0, 0.5, 2])
def test_maps_are_linear_positive_and_conserving(size, order):
    apparatus = sim.Apparatus(heating_rate=500)
    settings = {"rabi": 90e3, "detuning": order * MODE, "time": 150e-6}
    maps = [
        lambda p: np.concatenate(light.pulse(apparatus, p / 4, 3 * p / 4, **settings)),
        lambda p: light.drive(apparatus, p, rabi_854=1e6, detuning_854=5e6, **settings),
        lambda p: light.recoil(apparatus, p),
        lambda p: light.heat(apparatus, p, 0.01),
    ]
    one, two = np.random.default_rng(size).random((2, size))
    one.flags.writeable = two.flags.writeable = False
    before = one.copy()
    for apply in maps:
        assert apply(one).min() >= 0
        assert apply(one).sum() == pytest.approx(one.sum())
        assert apply(one + 2 * two) == pytest.approx(apply(one) + 2 * apply(two), abs=1e-4)
        assert not apply(0 * one).any()
    assert (one == before).all()
