"""The keys of lab.toml, with their limits. The defaults are the published apparatus."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, StrictBool, field_validator, model_validator

import sim
from sbc_lab.errors import InputError
from sbc_lab.schedules import mode_name
from sbc_lab.validation import Table, quantity, read_versioned, validate, whole
from sim.schedule import MAX_ORDER
from sim.search.optimize import MAX_STAGES

STRETCH = "stretch"  # the upper axial mode of a pair
MAX_NBAR = 500

# A key of [modes.axial] → the other key of lab.toml that says the same.
AXIAL_KEYS = {key: f"mode.{key}" for key in ("frequency", "initial_nbar", "heating_rate")}
AXIAL_KEYS |= {f"angle_{beam}": f"laser_{beam}.angle" for beam in ("729", "854")}

ModeFrequency = Annotated[float, quantity("Hz", 50e3, 20e6)]
Nbar = Annotated[float, quantity("", 0, MAX_NBAR)]
HeatingRate = Annotated[float, quantity("1/s", 0, 1e5)]
Field = Annotated[float, quantity("G", 0.1, 100)]
Rabi729 = Annotated[float, quantity("Hz", 1e3, 5e6)]
Linewidth = Annotated[float, quantity("Hz", 0, 1e6)]
Angle = Annotated[float, quantity("deg", 0, 89.9)]
Radio = Annotated[float, quantity("Hz", 1e6, 400e6)]
Passes = Annotated[Literal[1, 2], whole(1, 2)]
Sign = Annotated[Literal[-1, 1], whole(-1, 1)]
Saturation = Annotated[float, quantity("", 0.01, 10)]
Amplitude = Annotated[float, quantity("", 0.001, 1)]
Attenuation = Annotated[float, quantity("dB", 0, 31.5)]
Alpha = Annotated[float, quantity("Hz/√W", 1e6, 1e11)]
Power = Annotated[float, quantity("W", 1e-9, 0.1)]
Delay = Annotated[float, quantity("s", 0, 0.1)]
Duration = Annotated[float, quantity("s", 1e-7, 0.1)]
Fraction = Annotated[float, quantity("", 0, 1)]
Age = Annotated[float, quantity("s", 1, 1e8)]

BEAMS = ("729", "854", "397", "866", "sigma")
# A key of [wiring] → the table that has that part's limits.
LIMITED_PARTS = {f"dds_{beam}": f"laser_{beam}" for beam in BEAMS}
LIMITED_PARTS |= {"dds_eom": "pdh", "amplifier_gate": "amplifier"}


def parse_orders(value: object) -> tuple[int, ...]:
    """Sideband orders in the sequence in which they are played, from ``"2,1"`` or a list."""
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    words = re.split(r"[\s,;]+", text.strip(" []()"))
    if len(words) > MAX_STAGES or not all(re.fullmatch(f"[1-{MAX_ORDER}]", w) for w in words):
        raise InputError(
            f"{value!r} must be up to {MAX_STAGES} orders from 1 to {MAX_ORDER}, as in 2,1"
        )
    return tuple(map(int, words))


class Mode(Table):
    frequency: ModeFrequency = 415e3
    initial_nbar: Nbar = 30.5
    heating_rate: HeatingRate = 11.4


class NamedMode(Table):
    """A [modes.NAME] table. `Config.trap_modes` fills in what it leaves out."""

    frequency: ModeFrequency | None = None
    initial_nbar: Nbar | None = None
    heating_rate: HeatingRate | None = None
    angle_729: Annotated[float, quantity("deg", 0, 180)] | None = None
    angle_854: Annotated[float, quantity("deg", 0, 180)] | None = None
    participation: Annotated[float, quantity("", 0.001, 1)] | None = None


class Partner(Table):
    """A second, dark ion beside the Ca+ ion. Its `mass` is in u."""

    mass: Annotated[float, quantity("u", 1, 2000)] | None = None


class Channel(Table):
    """What a DDS channel may put out."""

    attenuation: Attenuation = 6.0
    min_attenuation: Attenuation = 6.0
    max_amplitude: Amplitude = 0.85
    min_frequency: Radio
    max_frequency: Radio

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.attenuation < self.min_attenuation:
            raise InputError("attenuation is below min_attenuation. Raise it, or lower the limit")
        if self.min_frequency > self.max_frequency:
            raise InputError("min_frequency is above max_frequency. Swap them")
        return self


class Beam(Channel):
    """A beam that an AOM switches. `delay` is from an RF edge to the light's."""

    delay: Annotated[float, quantity("s", 0, 1e-3)] = 0.0


class Laser729(Beam):
    rabi: Rabi729 = 50e3
    probe_rabi: Rabi729 = 70e3
    linewidth: Linewidth = 1e3
    angle: Angle = 0.0
    field: Field = 6.2
    centre: Radio = 220e6
    passes: Passes = 2
    sign: Sign = 1
    peak_rabi: Rabi729 = 350e3
    saturation: Saturation = 0.45
    min_frequency: Radio = 190e6
    max_frequency: Radio = 250e6


class Laser854(Beam):
    angle: Annotated[float, quantity("deg", 0, 90)] = 45.0
    alpha: Alpha = 6.6e8
    resonance: Radio = 200e6
    frequency: Radio = 80e6
    peak_power: Power = 400e-6
    saturation: Saturation = 0.45
    min_power: Power = 0.1e-6
    max_power: Power = 300e-6
    quench_power: Power = 50e-6
    quench_time: Annotated[float, quantity("s", 1e-7, 1e-3)] = 2e-6
    switch: Literal["rf", "shutter"] = "rf"
    pickoff: Annotated[float, quantity("", 1e-6, 1e6)] = 0.1
    min_frequency: Radio = 70e6
    max_frequency: Radio = 90e6

    @model_validator(mode="after")
    def _quench_in_range(self) -> Self:
        if not self.min_power <= self.quench_power <= self.max_power:
            raise InputError("quench_power must lie between min_power and max_power")
        return self


class Laser397(Beam):
    """On a plain TTL only `delay` counts. The same holds for a `Lamp`."""

    doppler_frequency: Radio = 205e6
    doppler_amplitude: Amplitude = 0.4
    detection_frequency: Radio = 210e6
    detection_amplitude: Amplitude = 0.5
    rescue_frequency: Radio = 180e6
    rescue_amplitude: Amplitude = 0.8
    min_frequency: Radio = 170e6
    max_frequency: Radio = 230e6


class Lamp(Beam):
    """A beam with one setting: the 866, or the σ-polarised 397."""

    frequency: Radio = 80e6
    amplitude: Amplitude = 0.5
    min_frequency: Radio = 70e6
    max_frequency: Radio = 90e6


class Pdh(Channel):
    amplitude: Amplitude = 0.5
    max_step: Annotated[float, quantity("Hz", 1e3, 400e6)] = 250e3
    max_slew: Annotated[float, quantity("Hz/s", 1e6, 1e12)] = 5e9
    settle_time: Annotated[float, quantity("s", 0, 1)] = 500e-6
    min_frequency: Radio = 100e6
    max_frequency: Radio = 300e6


class Shutter(Table):
    open_delay: Delay = 500e-6
    close_delay: Delay = 250e-6


class Amplifier(Table):
    lead_time: Delay = 50e-6
    max_on_time: Annotated[float, quantity("s", 1e-4, 1)] = 50e-3
    max_duty: Annotated[float, quantity("", 0.01, 1)] = 0.8


class Doppler(Table):
    time: Annotated[float, quantity("s", 1e-5, 0.1)] = 1e-3
    recovery_time: Annotated[float, quantity("s", 1e-3, 10)] = 1.0
    recovery_attempts: Annotated[int, whole(0, 100)] = 3


class Pumping(Table):
    method: Literal["729", "sigma"] = "729"
    rabi: Rabi729 = 150e3
    time: Duration = 100e-6
    repump_time: Duration = 30e-6
    interval: Annotated[float, quantity("s", 20e-6, 1)] = 500e-6


class Detection(Table):
    time: Annotated[float, quantity("s", 1e-5, 0.1)] = 300e-6
    threshold: Annotated[float, quantity("", 0.5, 1e6)] = 6.0
    floor: Annotated[float, quantity("", 0, 0.5)] = 0.03
    contrast: Annotated[float, quantity("", 0.1, 1)] = 0.93


class Cooling(Table):
    """The lab's standard cooling."""

    method: Literal["pulsed", "continuous"] = "continuous"
    orders: Annotated[tuple[int, ...], BeforeValidator(parse_orders)] = (2, 1)
    time: Annotated[float, quantity("s", 1e-5, 0.1)] = 3e-3


class Wiring(Table):
    """Names in the device database. An empty name is an optional part that is not there."""

    dds_729: str = "dds_729"
    dds_854: str = "dds_854"
    dds_397: str = ""
    dds_866: str = ""
    dds_sigma: str = ""
    dds_eom: str = "dds_eom"
    ttl_729: str = ""
    ttl_854: str = ""
    ttl_397: str = "ttl_397"
    ttl_866: str = "ttl_866"
    ttl_sigma: str = ""
    shutter_854: str = "shutter_854"
    amplifier_gate: str = "amplifier_gate"
    pmt: str = "pmt"
    lock_status: str = ""
    seed_present: str = ""
    line_trigger: str = ""
    power_meter: str = ""
    active_low: tuple[str, ...] = ()
    shared_cards: tuple[str, ...] = ()
    profile: Annotated[int, whole(0, 7)] = 7

    @model_validator(mode="before")
    @classmethod
    def _no_ttl_unasked(cls, given: Any) -> Any:
        """A beam on a DDS has a TTL of its own only if lab.toml names one."""
        if not isinstance(given, dict):
            return given
        return {f"ttl_{beam}": "" for beam in ("397", "866") if given.get(f"dds_{beam}")} | given


class Limits(Table):
    """A lab.toml from before `checked` existed leaves it out."""

    checked: StrictBool | None = None


class MaxAge(Table):
    """How long each calibration stays fresh."""

    detection: Age = 4 * 3600.0
    lines: Age = 900.0
    mode: Age = 1800.0
    curve_729: Age = 7 * 86400.0
    carrier: Age = 4 * 3600.0
    linewidth: Age = 86400.0
    curve_854: Age = 7 * 86400.0
    quench: Age = 3600.0
    eta: Age = 7 * 86400.0
    heating: Age = 86400.0
    light_shift: Age = 7 * 86400.0
    cooling_scan: Age = 7 * 86400.0
    verification: Age = 3600.0


class Calibration(Table):
    source_854: Literal["quench", "light_shift", "cooling"] = "quench"
    max_age: MaxAge = MaxAge.model_construct()


class Drift(Table):
    """The drift to expect between two calibrations, one sigma."""

    rabi_729: Fraction = 0.02
    detuning_729: Annotated[float, quantity("Hz", 0, 1e6)] = 500.0
    initial_nbar: Fraction = 0.07
    power_854: Fraction = 0.1
    detuning_854: Annotated[float, quantity("Hz", 0, 100e6, 1e3)] = 1e6


class Config(Table):
    limits: Limits = Limits.model_construct()
    mode: Mode = Mode.model_construct()
    modes: dict[str, NamedMode] = {}
    partner: Partner = Partner.model_construct()
    laser_729: Laser729 = Laser729.model_construct()
    laser_854: Laser854 = Laser854.model_construct()
    laser_397: Laser397 = Laser397.model_construct()
    laser_866: Lamp = Lamp.model_construct()
    laser_sigma: Lamp = Lamp.model_construct()
    pdh: Pdh = Pdh.model_construct()
    shutter: Shutter = Shutter.model_construct()
    amplifier: Amplifier = Amplifier.model_construct()
    doppler: Doppler = Doppler.model_construct()
    pumping: Pumping = Pumping.model_construct()
    detection: Detection = Detection.model_construct()
    cooling: Cooling = Cooling.model_construct()
    wiring: Wiring = Wiring.model_construct()
    calibration: Calibration = Calibration.model_construct()
    drift: Drift = Drift.model_construct()

    @field_validator("modes", mode="before")
    @classmethod
    def _named(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        named: dict[str, Any] = {}
        for name, table in given.items():
            if not isinstance(table, dict):
                raise InputError(f"{name} must be a table, written [modes.{name}]")
            named[mode_name(name)] = named.get(mode_name(name), {}) | table
        return named

    @model_validator(mode="after")
    def _possible_modes(self) -> Self:
        axial, *others = self.trap_modes.values()
        if len(others) >= sim.MAX_MODES:
            raise InputError(f"modes: {len(others) + 1} modes are more than {sim.MAX_MODES}")
        if not axial.coolable:
            raise InputError("modes.axial.angle_729: a beam across the mode drives no sideband")
        return self

    @property
    def trap_modes(self) -> dict[str, sim.Mode]:
        """Every mode as lab.toml first guesses it, beginning with ``axial``.

        A mode takes what its table leaves out from ``axial``, and is as hot in kelvin. With a
        partner, ``axial``'s frequency in lab.toml is the lone ion's, and gives both of the pair's.
        """
        tables = {name: table.model_dump(exclude_none=True) for name, table in self.modes.items()}
        angles = {"angle_729": self.laser_729.angle, "angle_854": self.laser_854.angle}
        axial = self.mode.model_dump() | angles | tables.pop(sim.AXIAL, {})
        if self.partner.mass is not None:
            pair = sim.pair_modes(axial["frequency"], self.partner.mass)
            axial = {"participation": pair.axial_participation} | axial
            axial["frequency"] = pair.axial_frequency
            upper = {
                "frequency": pair.stretch_frequency,
                "participation": pair.stretch_participation,
            }
            tables = {STRETCH: upper | tables.pop(STRETCH, {})} | tables
        found = {sim.AXIAL: sim.Mode(sim.AXIAL, **axial)}
        for name, table in tables.items():
            if "frequency" not in table:
                raise InputError(f"modes.{name}.frequency: is missing. Add it")
            nbar = axial["initial_nbar"] * axial["frequency"] / table["frequency"]
            like_axial = axial | {"initial_nbar": min(nbar, MAX_NBAR), "participation": 1.0}
            found[name] = sim.Mode(name, **like_axial | table)
        return found

    @property
    def unstated_limits(self) -> list[str]:
        """The hardware limits that lab.toml leaves out, so that they are the example's."""
        return [
            f"{name}.{key}"
            for wire, name in LIMITED_PARTS.items()
            if getattr(self.wiring, wire)
            for key, _ in getattr(self, name)
            if key.startswith(("min_", "max_")) and key not in getattr(self, name).model_fields_set
        ]


def read_config(path: Path, overrides: Mapping[str, Any]) -> Config:
    """Read lab.toml, with the dotted `overrides` of ``--set`` laid over it.

    [modes.axial] outranks [mode] and the lasers' angles, and its values are moved there.
    """
    config = validate(Config, read_versioned(path), str(path), overrides)
    if sim.AXIAL not in config.modes:
        return config
    axial = config.modes[sim.AXIAL]
    tables: dict[str, Any] = {}
    for own, other in AXIAL_KEYS.items():
        name, key = other.split(".")
        table = tables.get(name, getattr(config, name))
        if getattr(axial, own) is not None and other not in overrides:
            tables[name] = table.model_copy(update={key: getattr(axial, own)})
    rest = NamedMode(participation=axial.participation)
    return config.model_copy(update=tables | {"modes": config.modes | {sim.AXIAL: rest}})


def of_mode(name: str, mode: str) -> str:
    """The name of a calibrated value or dataset for `mode`, such as ``mode_frequency_x``."""
    return name if mode == sim.AXIAL else f"{name}_{mode}"
