"""The 729 spectrum of the ion: every Zeeman line that the beam drives, with its sidebands."""

import math
from functools import lru_cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import sim
from sbc_lab.virtual.ion.truth import Truth
from sim.ion.atom import GAMMA_10, WAVELENGTH_393
from sim.ion.fock import sidebands

Array = NDArray[np.float64]
Integers = NDArray[np.int64]

# The levels: S1/2(−1/2) and S1/2(+1/2), then D5/2 from m = −5/2 to +5/2, and D3/2.
S_COOL, S_OTHER, D_COOL, D_PUMP = range(4)
GROUND, SHELF, D_THREE_HALVES = (S_COOL, S_OTHER), range(2, 8), 8
MAGNETIC = (-0.5, 0.5, -2.5, -1.5, -0.5, 0.5, 1.5, 2.5)
MAX_SIDEBAND = 12
_TABULATED = 1024  # Above this Fock state, a coupling is a Bessel function.
_EMISSION = 0.3  # The mean square of a photon's direction cosine on a mode.


class Line(NamedTuple):
    """A transition from S1/2 to D5/2."""

    ground: int
    excited: int
    frequency: float  # From the zero-field line.
    strength: float  # Its Rabi frequency over the cooling line's.


def zeeman_lines(truth: Truth) -> list[Line]:
    """The quadrupole lines that the beam's direction and polarisation allow, of ten."""
    angle, turn = math.radians(truth.field_angle_729), math.radians(truth.polarisation_729)
    along, across = math.cos(turn), 1j * math.sin(turn)
    geometry = (
        abs(along * math.sin(2 * angle)) * math.sqrt(1.5),
        abs(along * math.cos(2 * angle) + across * math.cos(angle)),
        abs(along * math.sin(2 * angle) / 2 + across * math.sin(angle)),
    )
    lines = []
    for ground, excited in product(GROUND, SHELF):
        m_s, m_d = MAGNETIC[ground], MAGNETIC[excited]
        if (change := round(abs(m_d - m_s))) > 2:
            continue
        clebsch_gordan = math.sqrt(0.5 + 0.4 * m_s * m_d)
        if change == 2 and abs(m_d) == 1.5:
            clebsch_gordan = truth.strength_pumping
        frequency = truth.line_cooling + sim.zeeman_shift(truth.field, m_s + 0.5, m_d + 2.5)
        if (ground, excited) == (S_OTHER, D_PUMP):
            frequency = truth.line_pumping
        if (strength := clebsch_gordan * geometry[change] / geometry[2]) > 1e-6:
            lines.append(Line(ground, excited, frequency, strength))
    return lines


def _order_vectors(modes: int) -> Integers:
    """The carrier, each mode's sidebands, and the combination lines of two modes to third order."""
    unit = np.eye(modes, dtype=np.int64)
    vectors = [0 * unit[0]]
    vectors += [m * one for one in unit for m in range(-MAX_SIDEBAND, MAX_SIDEBAND + 1) if m]
    for first, second in combinations(unit, 2):
        orders = product((-2, -1, 1, 2), repeat=2)
        vectors += [a * first + b * second for a, b in orders if abs(a) + abs(b) <= 3]
    return np.array(vectors)


@lru_cache(maxsize=12)
def _couplings(eta: float) -> Array:
    return sidebands(eta, MAX_SIDEBAND, _TABULATED)


@lru_cache(maxsize=1024)
def return_rate(rabi_854: float, detuning_854: float) -> float:
    """The rate at which D5/2 empties."""
    return float(sim.quench_rate(rabi_854, detuning_854)) if rabi_854 else GAMMA_10


class Spectrum:
    """Every transition, as arrays with one entry each: a line and a change of each mode's n."""

    def __init__(self, truth: Truth) -> None:
        self.lines = zeeman_lines(truth)
        apparatus = truth.apparatus()
        self.modes = [apparatus.alone(name) for name in truth.modes]
        self.etas = [mode.eta_729 for mode in self.modes]
        # The quanta that one quench adds to each mode.
        self.recoil = [m.eta_854**2 + _EMISSION * m.eta(WAVELENGTH_393) ** 2 for m in self.modes]
        vectors = _order_vectors(len(self.modes))
        ground, excited, frequency, strength = (
            np.repeat(column, len(vectors)) for column in zip(*self.lines, strict=True)
        )
        self.ground, self.excited, self.strength = ground, excited, strength
        self.orders = np.tile(vectors, (len(self.lines), 1))
        self.frequency = frequency + self.orders @ [mode.mode_frequency for mode in self.modes]
        self.typical = lru_cache(maxsize=64)(self._typical_strength)
        # How far each level moves when the field moves the cooling line by 1 Hz.
        cooling = sim.zeeman_shift(1, -0.5, -2.5)
        self.sensitivity = [-sim.zeeman_shift(1, MAGNETIC[level], 0) / cooling for level in GROUND]
        self.sensitivity += [sim.zeeman_shift(1, 0, MAGNETIC[level]) / cooling for level in SHELF]
        self.sensitivity.append(0.0)

    def _typical_strength(self, nbars: tuple[float, ...]) -> Array:
        """Roughly each transition's Rabi frequency over the bare carrier's, at these n̄."""
        orders = np.abs(self.orders)
        factorials = np.cumprod(np.maximum(np.arange(MAX_SIDEBAND + 1.0), 1))
        each = (np.array(self.etas) * np.sqrt(np.add(nbars, orders))) ** orders / factorials[orders]
        return np.asarray(self.strength * np.minimum(each, 1).prod(axis=1))

    def ranked(self, frequency: float, nbars: tuple[float, ...]) -> Integers:
        """The transitions, beginning with the one that a laser at `frequency` drives the most."""
        return np.argsort((np.abs(self.frequency - frequency) + 1e3) / self.typical(nbars))

    def couplings(self, mode: int, n: Integers, orders: Integers) -> Array:
        """⟨n+m| exp(iηX) |n⟩ / iᵐ of one mode, for a column of `n` and a row of orders m each."""
        eta = self.etas[mode]
        if n.max() < _TABULATED:
            return np.asarray(_couplings(eta)[n, orders + MAX_SIDEBAND])
        from scipy.special import jv

        exact = _couplings(eta)[np.minimum(n, _TABULATED - 1), orders + MAX_SIDEBAND]
        argument = 2 * eta * np.sqrt(np.maximum(n + (orders + 1) / 2, 0))
        return np.where(n < _TABULATED, exact, jv(orders, argument))


def lorentzian(rabi: Array | float, detuning: Array | float, width: float) -> Array:
    """The rate at which a weak beam excites a line of the full `width`. Arguments are in Hz."""
    return np.asarray(math.tau * rabi**2 * width / (width**2 + 4 * detuning**2 + 1e-30))


def bump_rate(truth: Truth, rabi: Array | float, detuning: Array | float, width: float) -> Array:
    """The rate at which the two servo bumps excite a line, when the laser's peak has `rabi`."""
    width += truth.bump_width + truth.linewidth_729
    above = lorentzian(rabi, detuning + truth.bump_frequency, width)
    below = lorentzian(rabi, detuning - truth.bump_frequency, width)
    return (above + below) * truth.bump_share / (1 - 2 * truth.bump_share)
