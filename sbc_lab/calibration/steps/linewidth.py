"""The 729's Lorentzian linewidth, from how fast it excites the ion beside the carrier.

A noiseless laser at a detuning δ excites Ω²/2(Ω² + δ²) on average, however long it is on. Phase
noise goes on exciting, at the rate πΔν·Ω²/(Ω² + δ²). That is the noise which spoils cooling, and
neither mains hum nor a changing Rabi frequency imitates it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sbc_lab.analysis.fits import Fit, Series, Value
from sbc_lab.analysis.fits.data import Array
from sbc_lab.calibration import flops
from sbc_lab.calibration.fitting import Parameters, Unknown, fit_all, refined
from sbc_lab.calibration.step import HOUR, Measured, Step, known, quality, required
from sbc_lab.scan import Axis, Probe, Scan, Shot
from sbc_lab.scan.sweep import Sweep

_DETUNING = 40e3
_SHORTEST, _LONGEST = 150e-6, 8e-3  # In a shorter pulse the oscillation has not died away.
_E_FOLDS = np.array([0.7, 1.1])


def excitation(
    line: flops.Couplings, rabi: float, detuning: float, p: Parameters, times: Array
) -> Array:
    """Off resonance, once the oscillation has died away."""
    square = (rabi * line.values) ** 2
    mixing = square / (square + detuning**2)
    rate = math.pi * p["linewidth"] * square / (square + detuning**2 + (p["linewidth"] / 2) ** 2)
    return flops.seen((1 - (np.exp(-np.outer(times, rate)) * (1 - mixing)) @ line.weights) / 2, p)


class Linewidth(Step):
    """Long pulses on each side of the carrier, so that the line's own error cancels."""

    name = "linewidth"
    records = {"linewidth_729": 0.3}
    needs = ("carrier",)
    max_age = 24 * HOUR
    shots = 250

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab, apparatus = scan.lab, scan.lab.apparatus
        line, detuning = flops.couplings(apparatus), min(_DETUNING, apparatus.mode_frequency / 8)
        rabi = min(0.5 * detuning / line.rms, flops.strongest(lab))
        saturation = known(lab, "saturation_729", flops.SATURATION_ERROR)
        here, usual = (flops.curve_error(lab, saturation, r) for r in (rabi, apparatus.rabi_729))
        longest = min(_LONGEST, lab.config.amplifier.max_on_time / 2)
        pump = flops.pumping(lab, thoroughness=flops.THOROUGH)

        def measure(name: str, times: Array, shots: int) -> list[Sweep]:
            def both_sides(time: float) -> dict[str, Shot]:
                sides = {"below": -detuning, "above": detuning}
                return {
                    side: Shot(probe=Probe(0, at, rabi, time), pump=pump)
                    for side, at in sides.items()
                }

            return [scan.measure(Axis("Pulse time", "s"), times, both_sides, shots, name=name)]

        def model(p: Parameters, times: Array) -> Array:
            return excitation(line, rabi * p["gain"], detuning, p, times)

        def fit(series: Sequence[Series]) -> Fit:
            unknowns = flops.imperfections(lab) | {
                "linewidth": Unknown(1e3, -100, detuning),
                "gain": Unknown(1.0, 0.5, 2, math.hypot(0.02, here - usual)),
            }
            del unknowns["jitter"]
            starts = [{"linewidth": width} for width in np.geomspace(30, detuning / 2, 8)]
            return fit_all([model, model], series, unknowns, starts)

        (pilot,) = measure("search", np.geomspace(_SHORTEST, longest / 3, 3), 60)
        rough = fit([pilot.series(label) for label in pilot.y])
        width = required(rough, "The 729's linewidth").values["linewidth"].value
        rate = math.pi * max(width, 1.0) / (1 + (detuning / (rabi * line.rms)) ** 2)
        e_fold = min(max(1 / rate, _SHORTEST / _E_FOLDS[0]), longest / _E_FOLDS[-1])
        found = refined(
            functools.partial(measure, "wings", _E_FOLDS * e_fold),
            fit,
            lambda fit: self.shortfall("linewidth_729", fit.values["linewidth"]),
            shots,
            {"linewidth": "Hz"},
            most=4,
        )
        width, error = required(found, "The 729's linewidth").values["linewidth"]
        return Measured({"linewidth_729": Value(max(width, 0.0), error)}, quality(found))
