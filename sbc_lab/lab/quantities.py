"""The numbers that a lab runs on: each has a first guess in lab.toml until it is calibrated."""

import math
from dataclasses import dataclass

from sbc_lab.lab.config import Config


@dataclass(frozen=True)
class Quantity:
    """One calibrated number, and the `experiment` to run for it.

    `key` is its first guess in lab.toml, and a result further than `plausible` from that is
    refused. If `relative`, a distance is the natural logarithm of a ratio, which for small values
    is the relative change. A lab has it only if it has the `part` of [wiring]. Shots do not depend
    on a number that is only a `crosscheck`.
    """

    experiment: str
    unit: str
    key: str = ""
    plausible: float = math.inf
    relative: bool = False
    part: str = ""
    crosscheck: bool = False

    def distance(self, a: float, b: float) -> float:
        """How far two values are apart."""
        if not self.relative:
            return abs(a - b)
        return abs(math.log(a / b)) if a > 0 and b > 0 else math.inf


def _route(experiment: str, suffix: str) -> dict[str, Quantity]:
    """One of the three ways to the 854's resonance and α."""
    other = bool(suffix)
    return {
        f"resonance_854{suffix}": Quantity(
            experiment, "Hz", "laser_854.resonance", 100e6, crosscheck=other
        ),
        f"alpha_854{suffix}": Quantity(
            experiment, "Hz/√W", "laser_854.alpha", 2, True, crosscheck=other
        ),
    }


# In an order in which they can be measured.
QUANTITIES = {
    "detection_threshold": Quantity("DetectionThreshold", "", "detection.threshold", 4, True),
    "line_cooling": Quantity("LineFrequencies", "Hz", "laser_729.field", 1e6),
    "line_pumping": Quantity("LineFrequencies", "Hz", "laser_729.field", 1e6),
    "mode_frequency": Quantity("ModeFrequency", "Hz", "mode.frequency", 200e3),
    "peak_rabi_729": Quantity("CarrierFlop", "Hz", "laser_729.peak_rabi", 1.2, True),
    "doppler_nbar": Quantity("CarrierFlop", "", "mode.initial_nbar", 2, True),
    "peak_power_854": Quantity("PowerCurve", "W", "laser_854.peak_power", 2, True, "power_meter"),
    "saturation_854": Quantity("PowerCurve", "", "laser_854.saturation", 1, True),
    **_route("QuenchRate", ""),
    **_route("LightShift", "_light_shift"),
    **_route("CoolingScan", "_cooling"),
    "cooled_excitation": Quantity("Verification", "", "detection.floor", 1, crosscheck=True),
}


def measurable(config: Config) -> dict[str, Quantity]:
    """The quantities that this lab has the parts to calibrate."""
    return {n: q for n, q in QUANTITIES.items() if not q.part or getattr(config.wiring, q.part)}
