"""The true values of the virtual lab, from virtual.toml, and how they drift."""

import logging
import math
import random
from functools import cache
from operator import attrgetter
from typing import Annotated, Any

from pydantic import StrictBool

from sbc_lab.lab import Lab, config
from sbc_lab.lab.quantities import QUANTITIES
from sbc_lab.units import show
from sbc_lab.validation import Table, quantity, read_versioned, validate, whole

logger = logging.getLogger(__name__)

BEAMS = ("729", "854", "397", "866", "sigma")
MAINS_PERIOD = 20_000_000  # In nanoseconds.
DRIFT_STEP = 30.0  # Seconds for which the true values stand still, so that shots can be reused.
_DRIFT_HOURS = (7.0, 13.0, 23.0, 41.0)

Line = Annotated[float, quantity("Hz", -500e6, 500e6, 100e3)]
Rate = Annotated[float, quantity("1/s", 0, 1e8)]
Moment = Annotated[float, quantity("s", 0, 1e9)]
Spread = Annotated[float, quantity("Hz", 0, 100e6)]


class Truth(Table):
    seed: Annotated[int, whole(0, 2**32)] = 0
    mode_frequency: config.ModeFrequency
    doppler_nbar: config.Nbar
    heating_rate: config.HeatingRate
    line_cooling: Line
    line_pumping: Line
    peak_rabi_729: config.Rabi729
    saturation_729: config.Saturation
    centre_729: config.Radio
    passes_729: config.Passes
    sign_729: config.Sign
    linewidth_729: config.Linewidth
    angle_729: config.Angle
    angle_854: Annotated[float, quantity("deg", 0, 90)]
    resonance_854: config.Radio
    alpha_854: config.Alpha
    peak_power_854: config.Power
    saturation_854: config.Saturation
    frequency_854: config.Radio
    pickoff: Annotated[float, quantity("", 1e-6, 1e6)]
    eom_start: config.Radio
    shutter_open_delay: config.Delay
    shutter_close_delay: config.Delay
    amplifier_delay: config.Delay
    active_low: tuple[str, ...]
    absent: tuple[str, ...]
    delay_729: config.Delay
    delay_854: config.Delay
    delay_397: config.Delay
    delay_866: config.Delay
    delay_sigma: config.Delay
    fixed_detuning_854: Annotated[float, quantity("Hz", -500e6, 500e6, 1e3)] = 0.0
    resonance_397: config.Radio = 216e6
    sigma_time: config.Duration = 2e-6
    sigma_impurity: Annotated[float, quantity("", 0, 0.5)] = 1e-3
    rescue_time: Annotated[float, quantity("s", 1e-6, 1e9)] = 0.2
    heat_ion_at: tuple[Moment, ...] = ()
    switch_leak_854: config.Fraction = 1e-5
    leakage: config.Fraction = 0.002
    doppler_time: config.Duration = 100e-6
    bright_rate: Rate = 60e3
    dark_rate: Rate = 1.5e3
    lock_max_step: Annotated[float, quantity("Hz", 1e3, 400e6)] = 500e3
    lock_max_slew: Annotated[float, quantity("Hz/s", 1e6, 1e15)] = 10e9
    relock_time: Moment = 300.0
    reload_time: Moment = 600.0
    lose_lock_at: tuple[Moment, ...] = ()
    lose_ion_at: tuple[Moment, ...] = ()
    seeded: StrictBool = True
    initialised: StrictBool = True
    cpu_cost: Annotated[float, quantity("", 0.1, 100)] = 1.0
    drift: Annotated[float, quantity("", 0, 10)] = 0.0
    drift_line: Spread = 4e3
    drift_mode: Spread = 1.5e3
    drift_resonance_854: Spread = 5e6
    drift_power_854: config.Fraction = 0.2

    def at(self, elapsed: float) -> "Truth":
        """The values `elapsed` seconds after the virtual lab was created."""
        if not self.drift:
            return self
        hours = elapsed // DRIFT_STEP * DRIFT_STEP / 3600
        line, mode, resonance, power = (
            self.drift * _wander(f"{self.seed} {i}", hours) for i in range(4)
        )
        return self.model_copy(
            update={
                "line_cooling": self.line_cooling + line * self.drift_line,
                "line_pumping": self.line_pumping + line * self.drift_line,
                "mode_frequency": self.mode_frequency + mode * self.drift_mode,
                "resonance_854": self.resonance_854 + resonance * self.drift_resonance_854,
                "fixed_detuning_854": self.fixed_detuning_854
                - resonance * self.drift_resonance_854,
                "peak_power_854": self.peak_power_854 * math.exp(power * self.drift_power_854),
            }
        )


def _wander(seed: str, hours: float) -> float:
    """Four sine waves of random phase with an rms of one about their mean, starting from zero."""
    generator = random.Random(seed)
    total = 0.0
    for period in _DRIFT_HOURS:
        phase = generator.uniform(0, math.tau)
        total += math.sin(math.tau * hours / period + phase) - math.sin(phase)
    return total * math.sqrt(2 / len(_DRIFT_HOURS))


_AS_IN_LAB_TOML = {
    "heating_rate": "mode.heating_rate",
    "saturation_729": "laser_729.saturation",
    "centre_729": "laser_729.centre",
    "passes_729": "laser_729.passes",
    "sign_729": "laser_729.sign",
    "linewidth_729": "laser_729.linewidth",
    "angle_729": "laser_729.angle",
    "angle_854": "laser_854.angle",
    "frequency_854": "laser_854.frequency",
    "pickoff": "laser_854.pickoff",
    "eom_start": "laser_854.resonance",
    "shutter_open_delay": "shutter.open_delay",
    "shutter_close_delay": "shutter.close_delay",
    "amplifier_delay": "amplifier.lead_time",
    "active_low": "wiring.active_low",
} | {f"delay_{beam}": f"laser_{beam}.delay" for beam in BEAMS}


@cache  # Once for each lab is enough.
def _warn(folder: object, name: str, true: str, guess: str) -> None:
    logger.warning(
        "The virtual ion's %s is %s, too far from the first guess of %s to be calibrated. "
        "Change it in virtual.toml, or with --set virtual.%s.",
        *(name, true, guess, name),
    )


def warn_if_another_apparatus(truth: Truth, lab: Lab) -> None:
    """Someone who describes their own trap in lab.toml may not know that the ion has its own."""
    for name in QUANTITIES.keys() & Truth.model_fields.keys():
        known, true, guess = QUANTITIES[name], getattr(truth, name), lab.guesses[name]
        if true != guess and known.distance(true, guess) > known.plausible:
            _warn(lab.folder, name, show(true, known.unit), show(guess, known.unit))
    cooling = lab.config.laser_397.doppler_frequency
    if "dds_397" not in truth.absent and not 0 < truth.resonance_397 - cooling < 50e6:
        _warn(
            lab.folder, "resonance_397", show(truth.resonance_397, "Hz"), show(cooling + 11e6, "Hz")
        )


def read_truth(lab: Lab) -> Truth:
    """Read virtual.toml. What it leaves out is as lab.toml says; records play no part."""
    path = lab.folder / "virtual.toml"
    data: dict[str, Any] = {k: v for k, v in lab.guesses.items() if k in Truth.model_fields}
    data |= {name: attrgetter(key)(lab.config) for name, key in _AS_IN_LAB_TOML.items()}
    data["absent"] = tuple(key for key, name in lab.config.wiring if name == "")
    if path.exists():
        data |= read_versioned(path)
    prefix = "virtual."
    overrides = {
        k.removeprefix(prefix): v for k, v in lab.overrides.items() if k.startswith(prefix)
    }
    if lab.seed is not None:
        overrides["seed"] = lab.seed
    return validate(Truth, data, str(path), overrides, prefix)
