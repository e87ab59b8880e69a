"""From a measurement to a record, for one step and for the whole graph."""

import logging
import math

from sbc_lab.calibration import steps
from sbc_lab.calibration.step import CalibrationFailed, Measured, Step
from sbc_lab.hardware.faults import MeterError
from sbc_lab.lab import Lab, graph
from sbc_lab.lab.records import Entry
from sbc_lab.scan import Scan, mirror
from sbc_lab.units import show, show_with_error

logger = logging.getLogger(__name__)

_LARGEST_ERROR = 5  # In tolerances.


def calibrate(scan: Scan, step: Step, shots: int, check: bool = False) -> str:
    """Measure `step` and record it; returns "recorded".

    As a `check`, a result within tolerance only renews the old record, and gives "confirmed".
    """
    lab, method = scan.lab, type(step).__name__
    lab.reload()
    scan.results.set("step", step.name)
    rests_on = _recorded_by(*steps.inputs(step.name))
    basis = {name: lab.records[name].origin for name in rests_on if name in lab.records}
    try:
        measured = step.measure(scan, shots)
        _validate(lab, step, measured)
    except (CalibrationFailed, MeterError) as fault:
        message = f"{method}: {str(fault).rstrip('.')}. The old values are kept."
        raise CalibrationFailed(message) from None
    now, rid = lab.now(), scan.scheduler.rid
    confirmed = check and all(
        step.quantity(name).distance(found.value, lab.records[name].value) <= step.records[name]
        for name, found in measured.values.items()
    )
    terms = basis, step.name, step.max_age, _recorded_by(*step.follows)
    entries = []
    for name, (value, error) in measured.values.items():
        quality = {**measured.quality, **lab.override(name)}
        if confirmed:
            lab.store.confirm(name, now, rid, quality | {"measured": value})
        else:
            unit = step.quantity(name).unit
            entries.append(Entry(name, value, error, unit, now, rid, method, quality, *terms))
        scan.results.set(name, value)
        scan.results.set(f"{name}_error", error)
    lab.store.append(*entries)
    lab.reload()
    mirror.publish(scan, lab)
    if any(name.startswith("alpha_854") for name in step.records) and (note := disagreement(lab)):
        logger.warning("%s", note)
    return "confirmed" if confirmed else "recorded"


def _recorded_by(*names: str) -> tuple[str, ...]:
    return tuple(n for name, step in steps.ordered().items() if name in names for n in step.records)


def _validate(lab: Lab, step: Step, measured: Measured) -> None:
    for name, (value, error) in measured.values.items():
        quantity, guess = step.quantity(name), lab.guesses.get(name, value)
        found = f"{name} = {show_with_error(value, error, quantity.unit)}"
        if not quantity.distance(value, guess) <= quantity.plausible:
            raise CalibrationFailed(
                f"{found} is implausibly far from the first guess, {show(guess, quantity.unit)}. "
                f"If it is right, correct {quantity.key} in lab.toml"
            )
        if not quantity.distance(value + error, value) <= _LARGEST_ERROR * step.records[name]:
            raise CalibrationFailed(f"{found} is too uncertain to use. Take more shots")


def disagreement(lab: Lab) -> str:
    """Where the routes to α differ by more than three sigma and 2 %: each, and the one in use."""
    names = ("alpha_854", "alpha_854_light_shift", "alpha_854_cooling")
    records = [lab.records[name] for name in names if name in lab.records]
    if not any(
        abs(a.value - b.value) > max(3 * math.hypot(a.error, b.error), 0.02 * a.value)
        for a in records
        for b in records
    ):
        return ""
    values = ", ".join(f"{r.name} = {show_with_error(r.value, r.error, r.unit)}" for r in records)
    used = lab.used["alpha_854"].name if "alpha_854" in lab.used else "laser_854.alpha"
    return (
        f"The routes to α disagree: {values}. All are kept, and {used} is in use; "
        "calibration.source_854 in lab.toml chooses."
    )


def walk(scan: Scan, force: bool) -> dict[str, str]:
    """Skip what is fresh, check what is old, measure what is stale or was never measured.

    Returns what happened to each step. A failure stops only the steps that rest on it.
    """
    done: dict[str, str] = {}
    for name, step in steps.ordered().items():
        scan.lab.reload()
        states = {row.state for row in graph.states(scan.lab) if row.name in step.records}
        new = force or "guess" in states or not states
        if states == {"fresh"} and not force:
            done[name] = "fresh"
        elif any(done[before].startswith("failed") for before in steps.inputs(name)):
            done[name] = "skipped"
        else:
            shots = step.shots * (step.thorough if new else 1)
            try:
                done[name] = calibrate(scan, step(), shots, check=not (new or "stale" in states))
            except CalibrationFailed as error:
                done[name] = f"failed: {error}"
    return done
