"""The numbers that a lab runs on: each has a first guess in lab.toml until it is calibrated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import sim
from sbc_lab.lab.config import Config, of_mode

# Magnetic quantum numbers of S1/2 and D5/2.
LINES = {"line_cooling": (-0.5, -2.5), "line_pumping": (0.5, -1.5)}


@dataclass(frozen=True)
class Quantity:
    """One calibrated number.

    Attributes:
        experiment: What to run for it.
        unit: Its SI unit.
        key: Where lab.toml gives its first guess.
        plausible: A result that is further than this from the first guess is refused.
        relative: Whether a distance is the natural logarithm of a ratio. For small distances
            that is the relative change.
        negligible: Added to both sides of that ratio, for a number that may well be zero.
        lacks: Says why a lab cannot measure it, if it cannot.
        crosscheck: Whether shots are played without it.
        mode: The motional mode that it describes, if each has its own.
        rests_on: A number that it was worked out with, and that its record notes.
    """

    experiment: str
    unit: str
    key: str = ""
    plausible: float = math.inf
    relative: bool = False
    negligible: float = 0.0
    lacks: Callable[[Config], str] = lambda config: ""
    crosscheck: bool = False
    mode: str = ""
    rests_on: str = ""

    def distance(self, a: float, b: float) -> float:
        """How far two values are apart."""
        if not self.relative:
            return abs(a - b)
        a, b = a + self.negligible, b + self.negligible
        return abs(math.log(a / b)) if a > 0 and b > 0 else math.inf


def _eom(config: Config) -> str:
    return "" if config.wiring.dds_eom else "there is no EOM to detune the 854"


def _meter(config: Config) -> str:
    return "" if config.wiring.power_meter else "there is no power meter"


def _meter_or_eom(config: Config) -> str:
    return _meter(config) and _eom(config) and f"{_meter(config)}, and {_eom(config)}"


def _pumping_by_729(config: Config) -> str:
    return "" if config.pumping.method == "729" else "the 729 does not pump"


_RESONANCE = Quantity("QuenchRate", "Hz", "laser_854.resonance", 100e6, lacks=_eom)
_ALPHA = Quantity("QuenchRate", "Hz/√W", "laser_854.alpha", 2, True)
_AXIAL = sim.AXIAL

# In an order in which they can be measured.
QUANTITIES = {
    "detection_threshold": Quantity("DetectionThreshold", "", "detection.threshold", 4, True),
    "detection_time": Quantity("DetectionThreshold", "s", "detection.time", relative=True),
    "line_cooling": Quantity("LineFrequencies", "Hz", "laser_729.field", 1e6),
    "line_pumping": Quantity(
        "LineFrequencies", "Hz", "laser_729.field", 1e6, lacks=_pumping_by_729
    ),
    "mode_frequency": Quantity("ModeFrequency", "Hz", "mode.frequency", 200e3, mode=_AXIAL),
    "peak_rabi_729": Quantity(
        "CarrierFlop", "Hz", "laser_729.peak_rabi", 1.2, True, rests_on="saturation_729"
    ),
    "doppler_nbar": Quantity(
        "CarrierFlop", "", "mode.initial_nbar", 2, True, mode=_AXIAL, rests_on="eta_729"
    ),
    "linewidth_729": Quantity("Linewidth", "Hz", "laser_729.linewidth", math.inf, True, 500),
    "peak_power_854": Quantity("PowerCurve", "W", "laser_854.peak_power", 2, True, lacks=_meter),
    "saturation_854": Quantity(
        "PowerCurve", "", "laser_854.saturation", 1, True, lacks=_meter_or_eom
    ),
    "resonance_854": _RESONANCE,
    "alpha_854": _ALPHA,
    "saturation_729": Quantity("AomCurve", "", "laser_729.saturation", 1, True),
    "eta_729": Quantity("LambDicke", "", "laser_729.angle", 1, True, mode=_AXIAL),
    "heating_rate": Quantity(
        "HeatingRate", "1/s", "mode.heating_rate", math.inf, True, 10, mode=_AXIAL
    ),
    **{
        f"{name}_854_{route}": replace(like, experiment=experiment, lacks=_eom, crosscheck=True)
        for route, experiment in (("light_shift", "LightShift"), ("cooling", "CoolingScan"))
        for name, like in (("resonance", _RESONANCE), ("alpha", _ALPHA))
    },
    "cooled_excitation": Quantity(
        "Verification", "", "detection.floor", 1, crosscheck=True, mode=_AXIAL
    ),
}
# A key of lab.toml for the mode axial → that of [modes.NAME].
_MODE_KEYS = {
    "mode.frequency": "frequency",
    "mode.initial_nbar": "initial_nbar",
    "mode.heating_rate": "heating_rate",
    "laser_729.angle": "angle_729",
}


def quantities(config: Config) -> dict[str, Quantity]:
    """`QUANTITIES` for one lab: with those of every mode that the 729 can see."""
    found = {}
    others = [name for name, mode in config.trap_modes.items() if mode.coolable][1:]
    for name, quantity in QUANTITIES.items():
        found[name] = quantity
        if name in LINES:  # A tenth is half-way to the next Zeeman line.
            tenth = abs(sim.zeeman_shift(config.laser_729.field, *LINES[name])) / 10
            found[name] = replace(quantity, plausible=max(quantity.plausible, tenth))
        for mode in others if quantity.mode else ():
            key = f"modes.{mode}.{_MODE_KEYS[quantity.key]}" if quantity.key in _MODE_KEYS else ""
            rests_on = quantity.rests_on and of_mode(quantity.rests_on, mode)
            found[of_mode(name, mode)] = replace(quantity, key=key, mode=mode, rests_on=rests_on)
    return found
