"""What is calibrated, by which step, and what depends on what."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Literal

from sbc_lab.lab.records import Record

if TYPE_CHECKING:
    from sbc_lab.lab import Lab

logger = logging.getLogger(__name__)

State = Literal["fresh", "old", "stale", "guess"]


@dataclass(frozen=True)
class Step:
    """One calibration.

    It cannot be measured before the steps that it `needs`. Its result is only valid for the values
    that the steps in `follows` had, so it goes stale when one of those changes.
    """

    experiment: str
    shots: int
    needs: tuple[str, ...] = ()
    follows: tuple[str, ...] = ()


STEPS = {
    "detection": Step("DetectionThreshold", 600),
    "lines": Step("LineFrequencies", 60, needs=("detection",)),
    "mode": Step("ModeFrequency", 60, needs=("lines",)),
    "carrier": Step("CarrierFlop", 120, needs=("lines",), follows=("mode",)),
    "curve_854": Step("PowerCurve", 300, needs=("carrier",)),
    "quench": Step("QuenchRate", 150, needs=("carrier",), follows=("curve_854",)),
    "light_shift": Step(
        "LightShift", 450, needs=("lines", "mode", "quench"), follows=("curve_854",)
    ),
    "cooling_scan": Step("CoolingScan", 500, needs=("light_shift",), follows=("curve_854",)),
    "verification": Step("Verification", 300, follows=("lines", "mode", "carrier", "quench")),
}


@dataclass(frozen=True)
class Quantity:
    """One calibrated number.

    `key` is its first guess in lab.toml. A check passes within `tolerance`, and a result further
    than `plausible` from the first guess is refused. If `relative`, these two are natural
    logarithms of a ratio, which for small values is the relative change.
    """

    step: str
    unit: str
    key: str
    tolerance: float
    plausible: float
    relative: bool = False

    def distance(self, a: float, b: float) -> float:
        """How far two values are apart, in the measure of `tolerance`."""
        if not self.relative:
            return abs(a - b)
        return abs(math.log(a / b)) if a > 0 and b > 0 else math.inf


QUANTITIES = {
    "detection_threshold": Quantity("detection", "", "detection.threshold", 0.3, 4, True),
    "line_cooling": Quantity("lines", "Hz", "laser_729.field", 500, 1e6),
    "line_pumping": Quantity("lines", "Hz", "laser_729.field", 20e3, 1e6),
    "mode_frequency": Quantity("mode", "Hz", "mode.frequency", 400, 200e3),
    "peak_rabi_729": Quantity("carrier", "Hz", "laser_729.peak_rabi", 0.05, 1.2, True),
    "doppler_nbar": Quantity("carrier", "", "mode.initial_nbar", 0.25, 2, True),
    "peak_power_854": Quantity("curve_854", "W", "laser_854.peak_power", 0.1, 2, True),
    "saturation_854": Quantity("curve_854", "", "laser_854.saturation", 0.05, 1, True),
    "resonance_854": Quantity("quench", "Hz", "laser_854.resonance", 1e6, 100e6),
    "alpha_854": Quantity("quench", "Hz/√W", "laser_854.alpha", 0.04, 2, True),
    "resonance_854_light_shift": Quantity("light_shift", "Hz", "laser_854.resonance", 1e6, 100e6),
    "alpha_854_light_shift": Quantity("light_shift", "Hz/√W", "laser_854.alpha", 0.04, 2, True),
    "resonance_854_cooling": Quantity("cooling_scan", "Hz", "laser_854.resonance", 2e6, 100e6),
    "alpha_854_cooling": Quantity("cooling_scan", "Hz/√W", "laser_854.alpha", 0.1, 2, True),
    "cooled_excitation": Quantity("verification", "", "detection.floor", 0.02, 1),
}


@dataclass(frozen=True)
class Status:
    """Where one calibrated number stands. With no record, `value` is lab.toml's first guess."""

    name: str
    value: float
    error: float | None
    unit: str
    age: float | None
    max_age: float
    state: State
    experiment: str


def order() -> list[str]:
    """The steps, each after all that it needs or follows."""
    graph = {name: step.needs + step.follows for name, step in STEPS.items()}
    return list(TopologicalSorter(graph).static_order())


def measured_by(*steps: str) -> list[str]:
    """The names of the numbers that `steps` measure."""
    return [name for name, quantity in QUANTITIES.items() if quantity.step in steps]


def inputs(step: str) -> set[str]:
    """Every step that `step` rests on, directly or not."""
    direct = STEPS[step].needs + STEPS[step].follows
    return set(direct).union(*(inputs(name) for name in direct))


def states(lab: "Lab") -> list[Status]:
    """The status of every calibrated number."""
    now = lab.now()
    rows = []
    for name, quantity in QUANTITIES.items():
        if name == "peak_power_854" and not lab.config.wiring.power_meter:
            continue  # Only a meter can tell watts.
        record = lab.records.get(name)
        max_age = getattr(lab.config.calibration.max_age, quantity.step)
        value, error, age = lab.guesses[name], None, None
        state: State = "guess"
        if record:
            value, error, age = record.value, record.error, max(now - record.time, 0.0)
            state = "old" if age > max_age else "fresh"
            if _overtaken(record, lab.records):
                state = "stale"
        experiment = STEPS[quantity.step].experiment
        rows.append(Status(name, value, error, quantity.unit, age, max_age, state, experiment))
    return rows


def step_state(lab: "Lab", step: str) -> State:
    """The worst state among the numbers that `step` measures."""
    found = {row.state for row in states(lab) if QUANTITIES[row.name].step == step}
    worst_first: tuple[State, ...] = ("guess", "stale", "old", "fresh")
    return next(state for state in worst_first if state in found)


def warn_if_uncalibrated(lab: "Lab") -> None:
    """Log what an experiment is about to rely on that is not fresh, and what to run."""
    source = {"light_shift": "light_shift", "cooling": "cooling_scan"}
    relied_on = inputs("verification") | {source.get(lab.config.calibration.source_854)}
    rows = [row for row in states(lab) if QUANTITIES[row.name].step in relied_on]
    for kinds, text in (
        (("guess",), "Not calibrated, so running on lab.toml's first guesses"),
        (("old", "stale"), "Running on stale calibrations"),
    ):
        if found := [row for row in rows if row.state in kinds]:
            logger.warning(
                "%s: %s. Submit Recalibrate (on the virtual lab, `sbc-lab calibrate`), or %s.",
                text,
                ", ".join(row.name for row in found),
                ", ".join(dict.fromkeys(row.experiment for row in found)),
            )


def _overtaken(record: Record, records: Mapping[str, Record]) -> bool:
    followed = measured_by(*STEPS[QUANTITIES[record.name].step].follows)
    return any(record.depends.get(n) != records[n].origin for n in followed if n in records)
