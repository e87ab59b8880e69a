"""The 40Ca+ ion: its constants, and what the 854 nm laser does to the D5/2 level.

The levels are 0 = S1/2(−1/2), 1 = D5/2(−5/2) and 2 = P3/2(−3/2).
"""

import math
from typing import TypeVar

import numpy as np

from sim._types import TWO_PI, Floats

# Decay rates in 1/s. The decay from P3/2 to D3/2 is folded into GAMMA_20.
GAMMA_10 = 1.3**2
GAMMA_21 = 3200.0**2
GAMMA_20 = 12200.0**2
GAMMA = GAMMA_20 + GAMMA_21
LINEWIDTH_854 = GAMMA / TWO_PI

WAVELENGTH_729 = 729.347e-9
WAVELENGTH_854 = 854.444e-9
WAVELENGTH_393 = 393.477e-9

MASS_NUMBER = 39.962042  # in u
MASS = MASS_NUMBER * 1.66053906660e-27
G_S = 2.00225664
G_D = 1.2003340

_HBAR = 1.054571817e-34
_BOHR_MAGNETON = 1.39962449361e6  # Hz/G

# The three terms of the Bloch equations of levels 1 and 2: two populations, and their coherence.
_DECAY = np.diag([-GAMMA_10, -GAMMA, -GAMMA / 2, -GAMMA / 2]) + np.diag([GAMMA_21, 0, 0], 1)
_BY_RABI = np.array([[0, 0, 0, -1], [0, 0, 0, 1], [0, 0, 0, 0], [0.5, -0.5, 0, 0]])
_BY_DETUNING = np.diag([0, 0, 1], 1) - np.diag([0, 0, 1], -1)

Values = TypeVar("Values", float, Floats)


def lamb_dicke(wavelength: float, mode_frequency: float, angle: float = 0.0) -> float:
    """η = (2π/λ) |cos θ| √(ħ / 2mω), for a beam at `angle` degrees to the mode."""
    extent = math.sqrt(_HBAR / (2 * MASS * TWO_PI * mode_frequency))
    return TWO_PI / wavelength * abs(math.cos(math.radians(angle))) * extent


def zeeman_shift(field_gauss: float, m_s: float, m_d: float) -> float:
    """How far S1/2(m_s) → D5/2(m_d) lies above the zero-field line: µB·B (gD·m_d − gS·m_s), Hz."""
    return _BOHR_MAGNETON * field_gauss * (G_D * m_d - G_S * m_s)


def saturation(rabi_854: Values | float, detuning_854: Values | float) -> Values:
    """s = (Ω854/2)² / ((Γ/2)² + δ854²): the P3/2 population per unit of D5/2 population."""
    return np.square(rabi_854 / 2) / ((LINEWIDTH_854 / 2) ** 2 + detuning_854**2)


def light_shift(rabi_854: Values | float, detuning_854: Values | float) -> Values:
    """δ854·s: how far the 854 moves the 729 resonance, in Hz."""
    return detuning_854 * saturation(rabi_854, detuning_854)


def effective_linewidth(rabi_854: Values | float, detuning_854: Values | float) -> Values:
    """Γ20·s / 2π: the width that a weak 854 gives to D5/2, in Hz."""
    return GAMMA_20 / TWO_PI * saturation(rabi_854, detuning_854)


def quench_rate(rabi_854: Values | float, detuning_854: Values | float) -> Values:
    """The rate at which D5/2 empties, in 1/s, at any 854 power.

    It is the slowest eigenvalue of the Bloch equations of levels 1 and 2, and tends to
    Γ10 + Γ20·s for a weak beam.
    """
    rabi, detuning = (TWO_PI * np.asarray(x)[..., None, None] for x in (rabi_854, detuning_854))
    bloch = _DECAY + rabi * _BY_RABI + detuning * _BY_DETUNING
    return -np.linalg.eigvals(bloch).real.max(axis=-1)
