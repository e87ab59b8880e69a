"""The mode frequency."""

import math

import sim
from sbc_lab.analysis.fits import Value
from sbc_lab.calibration.spectroscopy import FINE_WIDTH, locate
from sbc_lab.calibration.step import (
    HOUR,
    Measured,
    Step,
    quality,
    thermal_coupling,
    thermal_probe,
)
from sbc_lab.scan import Scan


class ModeFrequency(Step):
    """Half the distance between the first sidebands, in which the line's own error cancels."""

    name = "mode"
    records = {"mode_frequency": 400}
    needs = ("lines",)
    max_age = HOUR / 2
    shots = 60
    thorough = 2

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab, apparatus = scan.lab, scan.lab.apparatus
        known = "mode_frequency" in lab.used
        red = locate(scan, "red", -1, known, shots).values["centre"]
        fit = locate(scan, "blue", 1, known, shots)
        blue = fit.values["centre"]
        # A probe allows for the ground state's Stark shift. A hot ion's carrier is weaker, so its
        # shift is smaller by the mean square of the carrier's coupling.
        rabi = thermal_probe(lab, 1, FINE_WIDTH, 0.0, "line_cooling").settings(apparatus)[0]
        share = (thermal_coupling(apparatus, 0) / sim.coupling(apparatus.eta_729, 0, 1)[0]) ** 2
        excess = (1 - share) * sim.stark_shift(apparatus, rabi, 1)
        frequency = apparatus.mode_frequency + (blue.value - red.value) / 2 + excess
        error = math.hypot(blue.error, red.error) / 2
        return Measured({"mode_frequency": Value(frequency, error)}, quality(fit))
