"""What a resonant 729 pulse does to an ion in a mixture of Fock states, quickly enough to fit."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import sim
from sbc_lab.analysis.fits.data import Array, Value
from sbc_lab.calibration.fitting import Parameters, Unknown
from sbc_lab.lab import Lab

SATURATION_ERROR = 0.3  # Of a first guess.
# Of `pumping`, where a flop's height is used. The 729 pumps the hottest ions last, so those that it
# has missed would make the rest look colder. Cooling does not mind, since it pumps again.
THOROUGH = 3.0
_LONGEST_PUMPING = 12.0
_CLASSES = 96
_JITTER = 1.5e-3  # The variance of a Rabi frequency that changes by 4 % from shot to shot.


class Couplings(NamedTuple):
    """The Rabi frequencies of a line, as shares of the bare one, and how likely each is."""

    values: Array
    weights: Array

    @property
    def rms(self) -> float:
        return math.sqrt(self.weights @ self.values**2)


def thermal(nbar: float) -> Array:
    """The Fock populations of a thermal state, as far as they matter to a line."""
    populations = sim.thermal(nbar, sim.cutoff(nbar, 2e-4) + 3)
    return np.asarray(populations / populations.sum())


def couplings(
    apparatus: sim.Apparatus,
    order: int = 0,
    mode: str = sim.AXIAL,
    motion: Mapping[str, Array] = {},
    eta: float | None = None,
) -> Couplings:
    """Of the signed sideband `order` of `mode`. Each other mode blurs them with its carrier.

    `motion` has Fock populations by mode. A mode that it leaves out is Doppler cooled.
    """
    own = apparatus.alone(mode)
    weights = motion[mode] if mode in motion else thermal(own.initial_nbar)
    values = sim.coupling(eta or own.eta_729, order, len(weights))
    if apparatus.other_modes:
        factors, shares = sim.rabi_classes(apparatus, mode, motion, count=8)
        values, weights = np.outer(values, factors).ravel(), np.outer(weights, shares).ravel()
    if len(values) <= _CLASSES:
        return Couplings(values, weights)
    step = values.max() / (_CLASSES - 1.001)
    beyond, below = np.modf(values / step)
    index = below.astype(int)
    shared = np.zeros(_CLASSES)
    shared += np.bincount(index, weights * (1 - beyond), _CLASSES)
    shared += np.bincount(index + 1, weights * beyond, _CLASSES)
    return Couplings(step * np.arange(_CLASSES), shared)


def flop(line: Couplings, rabi: float, times: Array, p: Parameters, stray: float = 0.0) -> Array:
    """The excitation after each of `times`, with the `imperfections` in `p`.

    It is the exact solution of the Bloch equations on resonance. `stray` is what other lines
    excite meanwhile.
    """
    rates, damping = math.tau * rabi * line.values, math.pi * p["linewidth"] / 2
    angle = np.outer(times, np.sqrt(np.abs(rates**2 - damping**2))) + 1e-9
    damped = damping * times[:, None]
    inversion = np.exp(-damped) * (np.cos(angle) + damped * np.sin(angle) / angle)
    if (slow := rates < abs(damping)).any():  # These are overdamped, and do not oscillate.
        angle = angle[:, slow]
        fallen = -np.expm1(-2 * angle) / 2
        inversion[:, slow] = np.exp(angle - damped) * (1 - fallen + damped * fallen / angle)
    inversion *= np.exp(-p["jitter"] / 2 * np.outer(times**2, rates**2))
    return seen(stray + (1 - 2 * stray) * (1 - inversion @ line.weights) / 2, p)


def sideband_flop(
    line: Couplings, carrier: Couplings, frequency: float, rabi: float, times: Array, p: Parameters
) -> Array:
    """`flop` on a first sideband, which the carrier, `frequency` away, adds to."""
    mixing = min((rabi * carrier.rms / frequency) ** 2, 0.5)
    return flop(line, rabi, times, p, mixing / 2)


def seen(excitation: Array, p: Parameters) -> Array:
    """`excitation` through imperfect pumping and detection."""
    return p["floor"] + p["contrast"] * excitation


def imperfections(lab: Lab, *, afresh: bool = False) -> dict[str, Unknown]:
    """What damps a flop besides the motion, as well as the lab knows it.

    They are fitted along with what is wanted, so that none of them is taken for it. Each may go a
    little past its physical limit, since stopping it there would bias the rest. `afresh` forgets
    the contrast of the last carrier flop.
    """
    width = lab.values["linewidth_729"]
    known_to = 6e3 + width
    if record := lab.used.get("linewidth_729"):
        known_to = math.hypot(record.error, 0.15 * width, 100)
    contrast = Unknown(0.99, 0.2, 1.1, 0.06)
    if not afresh and (record := lab.used.get("peak_rabi_729")) and "contrast" in record.quality:
        error = max(record.quality["contrast_error"], 0.01)
        contrast = Unknown(min(record.quality["contrast"], 1.0), 0.2, 1.1, error)
    return {
        "linewidth": Unknown(width, -3e3, math.inf, known_to),
        "jitter": Unknown(0.0, -_JITTER, 0.1, _JITTER),
        "contrast": contrast,
        "floor": Unknown(0.002, -0.01, 0.3, 0.004),
    }


def stark_shift(apparatus: sim.Apparatus, rabi: float, order: int, mode: str) -> float:
    """How far a Doppler-cooled ion's other lines move one sideband, in Hz.

    A line at a distance Δ, of mean square Rabi frequency Ω², pulls it by Ω²/2Δ. The carrier of a
    hot ion is weak, so this is less than the ground state's shift that a `Probe` allows for.
    """
    modes = apparatus.modes
    here = order * modes[mode].frequency
    lines = [(mode, 0)] + [(name, k) for name in modes for k in (-2, -1, 1, 2)]
    shift = 0.0
    for name, k in lines:
        square, gap = (rabi * couplings(apparatus, k, name).rms) ** 2, k * modes[name].frequency
        shift += square * (gap - here) / (2 * (gap - here) ** 2 + square)
    return shift


def strongest(lab: Lab, share: float = 0.6) -> float:
    """The highest Rabi frequency that lab.toml allows, up to `share` of a saturated AOM's."""
    laser = lab.config.laser_729
    level = laser.max_amplitude * 10 ** (-(laser.attenuation + 0.5) / 20)
    field = math.sin(math.pi / 2 * min(level / lab.values["saturation_729"], 1))
    return lab.values["peak_rabi_729"] * min(0.98 * field**laser.passes, share)


def pumping(lab: Lab, gain: float = 1.0, thoroughness: float = 1.0) -> float:
    """A `Shot`'s pump, for a 729 that is `gain` times as strong as the lab believes.

    It pumps as a right one would in `thoroughness` times lab.toml's time.
    """
    config = lab.config
    if config.pumping.method != "729":
        return 1.0
    most = min(_LONGEST_PUMPING, config.amplifier.max_on_time / 4 / config.pumping.time)
    return max(min(round(thoroughness / gain**2, 1), most), 1.0)


def efficiency(lab: Lab, asked: float, saturation: float) -> float:
    """The share of the peak Rabi frequency that `asked` gives, if `saturation` is the true one."""
    passes = lab.config.laser_729.passes
    angle = math.asin(min(asked / lab.values["peak_rabi_729"], 1) ** (1 / passes))
    return float(abs(math.sin(angle * lab.values["saturation_729"] / saturation)) ** passes)


def curve_error(lab: Lab, saturation: Value, asked: float) -> float:
    """How far the saturation's error moves the ratio of `asked` to the peak, as a share of it."""
    value, error = saturation
    return abs(math.log(efficiency(lab, asked, value) / efficiency(lab, asked, value + error)))


def visible_modes(lab: Lab) -> list[str]:
    """The modes whose sidebands the 729 drives."""
    return [name for name, mode in lab.config.trap_modes.items() if mode.coolable]
