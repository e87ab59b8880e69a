"""How often each fit refuses, how far it is off, and how often its error covers the truth.

    python -m benchmarks.fits [REPEATS]

The data are seeded and come from formulas written out here. To compare with another version, run
this file with that version's checkout as PYTHONPATH: it gets the very same data.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import eval_laguerre

from sbc_lab.analysis import fits

Array = NDArray[np.float64]
Random = np.random.Generator


def sampled(rng: Random, x: Array, chance: Array, shots: int = 100) -> fits.Series:
    return fits.Series(x, rng.binomial(shots, chance) / shots, shots=shots)


def pulse_line(detuning: Array, rabi: float, area: float) -> Array:
    """Rabi's formula, for a pulse of `area` times π."""
    squared = 1 + (detuning / rabi) ** 2
    return np.sin(np.pi / 2 * area * np.sqrt(squared)) ** 2 / squared


def threshold(dark: float, bright: float, rng: Random) -> fits.Fit:
    return fits.threshold(rng.poisson([[dark], [bright]], (2, 600)))


def line(rng: Random) -> fits.Fit:
    x = np.linspace(-8e3, 8e3, 11)
    return fits.peak(sampled(rng, x, 0.01 + 0.7 * pulse_line(x - 900, 4e3, 1)))


def dip(rng: Random) -> fits.Fit:
    x = np.linspace(-100e3, 100e3, 21)
    return fits.dip(sampled(rng, x, 0.45 - 0.35 / (1 + ((x + 12e3) / 20e3) ** 2)))


def carrier(eta: float, nbar: float, periods: float, noise: float, rng: Random) -> fits.Fit:
    """A thermal flop at 50 kHz, whose Rabi frequency has a relative `noise` from shot to shot."""
    t, n = np.linspace(0, periods / 50e3, max(31, round(5.3 * periods))), np.arange(600)
    angle = 2 * np.pi * 50e3 * np.outer(t, np.exp(-(eta**2) / 2) * eval_laguerre(n, eta**2))
    swing = np.cos(angle) * np.exp(-((noise * angle) ** 2) / 2)
    chance = (1 - swing) / 2 @ ((nbar / (nbar + 1)) ** n / (nbar + 1))
    return fits.flop(sampled(rng, t, 0.005 + 0.98 * chance), eta=eta, usual_rabi=50e3)


def ratio(rng: Random) -> fits.Fit:
    x = np.ones(1)
    return fits.ratio(*(sampled(rng, x, height * x, 1000) for height in (0.9 / 34.33, 0.9)))


def spectra(rng: Random) -> fits.Fit:
    x = np.linspace(-30e3, 30e3, 21)
    shape = pulse_line(x - 500, 10e3, 1)
    return fits.sidebands(*(sampled(rng, x, 0.005 + h * shape) for h in (0.9 / 21, 0.9)))


def sparse(nbar: float, rng: Random) -> fits.Fit:
    """Ten points on lines 1.5 kHz wide and 0.8 kHz apart, of either of two shapes."""
    x, centre, coherent = np.linspace(-3e3, 3e3, 10), rng.uniform(-600, 200), rng.random() < 0.5

    def spectrum(height: float, detuning: Array) -> fits.Series:
        shape = np.sinc(detuning / 1693) ** 2 if coherent else 1 / (1 + (detuning / 750) ** 2)
        return sampled(rng, x, 0.005 + height * shape)

    red = spectrum(0.36 * nbar / (nbar + 1), x - centre - 800)
    return fits.sidebands(red, spectrum(0.36, x - centre))


CASES: dict[str, tuple[Callable[[Random], fits.Fit], dict[str, float]]] = {
    "histogram, 0.5 and 19 counts": (partial(threshold, 0.5, 19), {"bright": 19}),
    "histogram, 1.2 and 6 counts": (partial(threshold, 1.2, 6), {"bright": 6}),
    "line of a π pulse": (line, {"centre": 900}),
    "cooling dip": (dip, {"centre": -12e3}),
    "Doppler flop": (partial(carrier, 0.15, 30, 3, 0), {"rabi": 50e3, "nbar": 30}),
    "Doppler flop, 3 % Rabi noise": (
        partial(carrier, 0.065, 11, 10, 0.03),
        {"rabi": 50e3, "nbar": 11},
    ),
    "flop to its first maximum": (partial(carrier, 0.065, 0.1, 0.5, 0), {"rabi": 50e3}),
    "sideband ratio": (ratio, {"nbar": 0.03}),
    "21-point spectra": (spectra, {"nbar": 0.05}),
    "10-point spectra, n̄ = 0.25": (partial(sparse, 0.25), {"nbar": 0.25}),
    "10-point spectra, n̄ = 0.7": (partial(sparse, 0.7), {"nbar": 0.7}),
}


def main(repeats: int) -> None:
    print(f"{'data':31}{'value':8}{'refused':>8}{'rms off':>10}{'covered':>9}{'CPU':>8}")
    for title, (measure, truth) in CASES.items():
        rng, start = np.random.default_rng(0), time.process_time()
        results = [measure(rng) for _ in range(repeats)]
        each = (time.process_time() - start) / repeats
        for name, true in truth.items():
            found = np.array([fit.values[name] for fit in results if name in fit.values])
            row = f"{title:31}{name:8}{1 - len(found) / repeats:8.0%}"
            if len(found):
                off = found[:, 0] - true
                row += f"{np.sqrt(np.mean(off**2)):10.3g}{np.mean(abs(off) <= found[:, 1]):9.0%}"
            print(f"{row:66}{each * 1e3:5.0f} ms", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
