"""Which calibrations are fresh, old or stale.

A record says for how long it holds and which other values it follows, so this needs no knowledge
of the steps that measure.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from sbc_lab.lab.lab import Lab

logger = logging.getLogger(__name__)

State = Literal["fresh", "old", "stale", "guess"]

# A record of format 1 does not name its step or what it follows; its experiment implied both.
_CURVE = ("peak_power_854", "saturation_854")
_ION = ("line_cooling", "line_pumping", "mode_frequency", "peak_rabi_729", "doppler_nbar")
_FORMAT_1: dict[str, tuple[str, tuple[str, ...]]] = {
    "DetectionThreshold": ("detection", ()),
    "LineFrequencies": ("lines", ()),
    "ModeFrequency": ("mode", ()),
    "CarrierFlop": ("carrier", ("mode_frequency",)),
    "PowerCurve": ("curve_854", ()),
    "QuenchRate": ("quench", _CURVE),
    "LightShift": ("light_shift", _CURVE),
    "CoolingScan": ("cooling_scan", _CURVE),
    "Verification": ("verification", (*_ION, "resonance_854", "alpha_854")),
}


@dataclass(frozen=True)
class Status:
    """Where one calibrated number stands. With no record, `value` is lab.toml's first guess."""

    name: str
    value: float
    error: float | None
    unit: str
    age: float | None
    max_age: float | None
    state: State
    experiment: str


def states(lab: Lab) -> list[Status]:
    """The status of every number that the lab runs on, and of any other that a step recorded."""
    others = [name for name, r in lab.records.items() if r.step and name not in lab.quantities]
    ours = [name for name, quantity in lab.quantities.items() if not quantity.lacks(lab.config)]
    now = lab.now()
    return [_status(lab, name, now) for name in (*ours, *others)]


def _status(lab: Lab, name: str, now: float) -> Status:
    record, ages = lab.records.get(name), lab.config.calibration.max_age
    experiment = (
        lab.quantities[name].experiment if name in lab.quantities else lab.records[name].method
    )
    step, follows = _FORMAT_1.get(experiment, ("", ()))
    max_age = getattr(ages, step, None)
    if record is None:
        unit = lab.quantities[name].unit
        return Status(name, lab.guesses[name], None, unit, None, max_age, "guess", experiment)
    if record.step:
        step, follows = record.step, record.follows
        max_age = getattr(ages, step) if step in ages.model_fields_set else record.max_age
    age = max(now - lab.store.last_seen(record), 0.0)
    state: State = "old" if max_age is not None and age > max_age else "fresh"
    if any(record.depends.get(n) != lab.records[n].origin for n in follows if n in lab.records):
        state = "stale"
    rests_on = lab.quantities[name].rests_on if name in lab.quantities else ""
    if (
        rests_on in record.quality
        and abs(record.quality[rests_on] / lab.values[rests_on] - 1) > 0.01
    ):
        state = "stale"  # As after a rollback of the one without the other.
    return Status(name, record.value, record.error, record.unit, age, max_age, state, experiment)


def warn_if_uncalibrated(lab: Lab) -> None:
    """Log what an experiment is about to rely on that is not fresh, and what to run."""
    relied_on = {name for name, quantity in lab.quantities.items() if not quantity.crosscheck}
    relied_on |= {f"{n}_854_{lab.config.calibration.source_854}" for n in ("resonance", "alpha")}
    rows = [row for row in states(lab) if row.name in relied_on]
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


@contextmanager
def unwarned() -> Iterator[None]:
    """Hold those warnings back while experiments are only being tried out."""
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
