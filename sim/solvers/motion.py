"""What moves the ion besides the 729: photon recoil and electric-field noise."""

import math
from functools import lru_cache

import numpy as np

from sim._types import Floats
from sim.ion.apparatus import Apparatus
from sim.ion.atom import GAMMA, GAMMA_21, WAVELENGTH_393, WAVELENGTH_854
from sim.ion.fock import reach, sidebands
from sim.solvers import band

_DIRECTIONS = 8  # quadrature nodes over the emission pattern: 15 exact moments
_MEAN_SQUARE = 0.3  # of the direction u, over that pattern
_NEGLIGIBLE = 1e-6  # a kick less likely than this, from any state, is left out
_HEAT_STEP = 2e-3  # quanta per implicit step
_HEAT_STEPS = 10  # beyond this many, the contour integral is cheaper as well as exact
_CONTOUR_POINTS = 24

_gauss = lru_cache(maxsize=8)(np.polynomial.legendre.leggauss)


def emission_pattern(nodes: int) -> tuple[Floats, Floats]:
    """Nodes u and weights that average over the dipole pattern 3(3 − u²)/16 on [−1, 1]."""
    u, weights = _gauss(nodes)
    return u, weights * 3 * (3 - u**2) / 16


def kick_amplitudes(apparatus: Apparatus, wavelength: float, size: int, nodes: int) -> Floats:
    """√w(u)·⟨n+d| exp(i(η854 + ηu)X) |n⟩ as a band, indexed last by the direction u.

    P3/2 lives for a small part of a trap period, so absorbing at 854 nm and emitting at
    `wavelength` make one kick.
    """
    return _amplitudes(apparatus.eta_854, apparatus.eta(wavelength), size, nodes)


def _amplitudes(absorbed: float, emitted: float, size: int, nodes: int) -> Floats:
    u, weights = emission_pattern(nodes)
    eta = absorbed + u * emitted
    table = sidebands(eta, reach(np.abs(eta).max(), size), size) * np.sqrt(weights)
    middle = band.half_width(table)
    likely = np.einsum("ndu,ndu->nd", table, table).max(axis=0) > _NEGLIGIBLE
    width = int(np.abs(np.flatnonzero(likely) - middle).max())
    return np.ascontiguousarray(table[:, middle - width : middle + width + 1])


def kick(apparatus: Apparatus, wavelength: float, size: int) -> Floats:
    """The band of probabilities for one 854 photon in and one of `wavelength` out."""
    return _kick(apparatus.eta_854, apparatus.eta(wavelength), size)


@lru_cache(maxsize=64)
def _kick(absorbed: float, emitted: float, size: int) -> Floats:
    amplitudes = _amplitudes(absorbed, emitted, size, _DIRECTIONS)
    return band.conserve(np.einsum("ndu,ndu->nd", amplitudes, amplitudes), 1)


def quench(apparatus: Apparatus, size: int) -> Floats:
    """The band of a whole quench: (1 − b)·K393·(1 + b·K854 + b²·K854² + …), b = Γ21/Γ."""
    at_393, at_854 = apparatus.eta(WAVELENGTH_393), apparatus.eta(WAVELENGTH_854)
    return _quench(apparatus.eta_854, at_393, at_854, size)


@lru_cache(maxsize=32)
def _quench(absorbed: float, at_393: float, at_854: float, size: int) -> Floats:
    out, back = _kick(absorbed, at_393, size), _kick(absorbed, at_854, size)
    again, width = GAMMA_21 / GAMMA, band.half_width(out) + 2
    total = out = band.resize(out, width)
    for _ in range(4):
        total = (1 - again) * out + again * band.resize(band.product(back, total), width)
    return band.conserve(total, 1)


def recoil_quanta(apparatus: Apparatus) -> float:
    """The mean number of quanta that one quench adds."""
    repeats = GAMMA_21 / (GAMMA - GAMMA_21)
    emitted = apparatus.eta(WAVELENGTH_393) ** 2 + repeats * apparatus.eta(WAVELENGTH_854) ** 2
    return _MEAN_SQUARE * emitted + (1 + repeats) * apparatus.eta_854**2


def diffuse(populations: Floats, quanta: float) -> Floats:
    """Add `quanta` by heating: dP(n)/dq = n·P(n−1) − (2n+1)·P(n) + (n+1)·P(n+1).

    `populations` may have several columns, of either sign. A little heat is added in implicit
    steps; more, by Talbot's contour round the real spectrum (Weideman's parameters).
    """
    from scipy.linalg.lapack import dptsv, zgtsv

    size = len(populations)
    if quanta == 0 or size == 1:
        return populations.copy()
    steps = math.ceil(quanta / _HEAT_STEP)
    if steps <= _HEAT_STEPS:
        links, leaving = _heating(size, quanta / steps)
        for _ in range(steps):
            populations = dptsv(1 + leaving, -links, populations)[2]
        return populations
    links, leaving = _heating(size, quanta)
    angle = np.pi * np.arange(1, _CONTOUR_POINTS, 2) / _CONTOUR_POINTS
    cot = 1 / np.tan(0.6407 * angle)
    points = _CONTOUR_POINTS * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    slopes = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
    total = np.zeros(populations.shape)
    for z, slope in zip(points, slopes, strict=True):
        total += 2 * (np.exp(z) * slope * zgtsv(-links, z + leaving, -links, populations)[3]).imag
    return total


@lru_cache(maxsize=64)
def _heating(size: int, quanta: float) -> tuple[Floats, Floats]:
    """The weight of each link n ↔ n+1, and the sum of the links at each state."""
    links = quanta * np.arange(1.0, size)
    return links, np.append(links, 0) + np.append(0, links)
