"""The carrier's Rabi frequency, and the Doppler n̄."""

import numpy as np

from sbc_lab.analysis.fits import Value
from sbc_lab.calibration.step import (
    HOUR,
    Measured,
    Step,
    quality,
    required,
)
from sbc_lab.scan import Axis, Probe, Scan, Shot

_FLOP_PERIODS = (3, 16)


class CarrierFlop(Step):
    """A carrier flop after Doppler cooling: its speed gives the Rabi frequency, its decay n̄."""

    name = "carrier"
    records = {"peak_rabi_729": 0.05, "doppler_nbar": 0.25}
    needs = ("lines",)
    follows = ("mode",)
    max_age = 4 * HOUR
    shots = 120
    thorough = 2

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab = scan.lab
        asked = lab.config.laser_729.rabi
        # The Rabi frequencies spread by η²n̄, so in a stiff trap the flop takes longer to decay.
        spread = lab.apparatus.eta_729**2 * lab.guesses["doppler_nbar"]
        periods = float(np.clip(0.5 / (spread + 1e-9), *_FLOP_PERIODS))
        sweep = scan.measure(
            Axis("Pulse time", "s"),
            np.linspace(0, periods / asked, max(31, round(5.3 * periods))),
            lambda time: {"": Shot(probe=Probe(rabi=asked, time=time))},
            shots,
            name="flop",
            fit="flop",
            options={"eta": lab.apparatus.eta_729, "usual_rabi": asked},
        )
        fit = required(sweep.fit(), "The carrier flop")
        scale, rabi = lab.values["peak_rabi_729"] / asked, fit.values["rabi"]
        values = {
            "peak_rabi_729": Value(rabi.value * scale, rabi.error * scale),
            "doppler_nbar": fit.values["nbar"],
        }
        return Measured(values, quality(fit))
