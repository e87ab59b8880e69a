"""The Rabi flop of a thermal state, with exact couplings, and what may spoil it in a lab."""

import functools

import numpy as np

import sim
from sbc_lab.analysis.fits.data import Array
from sbc_lab.errors import InputError

MAX_NBAR = 600.0
_TOLERANCE = 1e-5  # The population that may lie above the highest level summed.


@functools.lru_cache(maxsize=16)
def couplings(eta: float, order: int) -> Array:
    """|Ω(n, n + order)| / Ω₀ for every level that a fit may need."""
    if not 0 < eta < 2:
        raise InputError(f"A flop needs a Lamb-Dicke parameter between 0 and 2, not {eta:g}.")
    return sim.coupling(eta, order, level_count(MAX_NBAR))


def level_count(nbar: float) -> int:
    """How many Fock states a thermal state needs."""
    # Whole blocks keep the sum's length, and so the cached cosines, fixed near the optimum.
    return 32 * (sim.cutoff(nbar, _TOLERANCE) // 32 + 1)


def cosines(t: Array, eta: float, order: int, rabi: float, levels: int) -> Array:
    """cos 2πΩₙt, indexed [t, n]. It is most of a fit's work, and one parameter alone moves it."""
    return _cached_cosines(t.tobytes(), eta, order, rabi, levels)


@functools.lru_cache(maxsize=4)
def _cached_cosines(times: bytes, eta: float, order: int, rabi: float, levels: int) -> Array:
    distinct, rows = np.unique(np.frombuffer(times), return_inverse=True)
    return np.cos(np.outer(distinct, 2 * np.pi * rabi * couplings(eta, order)[:levels]))[rows]


def thermal_levels(nbar: float, order: int, levels: int) -> Array:
    """The thermal populations of the levels that `order` couples."""
    populations = sim.thermal(nbar, levels)
    populations[: max(-order, 0)] = 0
    return populations


def typical_coupling(eta: float, order: int, nbar: float) -> float:
    """The rms of Ωₙ / Ω₀ over the levels that flop."""
    populations = thermal_levels(max(nbar, 1e-3), order, level_count(nbar))
    return float(
        np.average(couplings(eta, order)[: len(populations)] ** 2, weights=populations) ** 0.5
    )


def excitation(
    eta: float,
    order: int,
    t: Array,
    rabi: float,
    nbar: float,
    floor: float,
    decay: float,
    contrast: float = 1.0,
    detuning: float = 0.0,
    tail: float = 0.0,
    tail_nbar: float = 0.0,
) -> Array:
    """floor + (1 − floor)·contrast·Σ pₙ (1 − exp(−decay·t)·cos 2πΩₙt) / 2, on resonance.

    A share `tail` of the population is in a second, hotter thermal state.
    """
    levels = level_count(max(nbar, tail_nbar))
    weights = thermal_levels(nbar, order, levels)
    if tail:
        weights = (1 - tail) * weights + tail * thermal_levels(tail_nbar, order, levels)
    if detuning:
        squared = (rabi * couplings(eta, order)[:levels]) ** 2
        weights = weights * squared / (squared + detuning**2)
        swing = np.cos(2 * np.pi * np.outer(t, np.sqrt(squared + detuning**2))) @ weights
    else:
        swing = cosines(t, eta, order, rabi, levels) @ weights
    return floor + (1 - floor) * contrast * (weights.sum() - np.exp(-decay * t) * swing) / 2
