"""From a measurement to a record, for one step and for the whole graph."""

import logging
import math
from collections.abc import Callable

from sbc_lab.calibration.routines import (
    cooling,
    detection,
    light_shift,
    power_curve,
    quench,
    spectroscopy,
)
from sbc_lab.calibration.routines.common import CalibrationFailed, Measured
from sbc_lab.hardware.meter import MeterError
from sbc_lab.lab import Lab, graph
from sbc_lab.lab.graph import QUANTITIES, STEPS
from sbc_lab.lab.records import Entry
from sbc_lab.scan import Scan, mirror
from sbc_lab.units import show, show_with_error

logger = logging.getLogger(__name__)

ROUTINES: dict[str, Callable[..., Measured]] = {
    "detection": detection.threshold,
    "lines": spectroscopy.lines,
    "mode": spectroscopy.mode,
    "carrier": spectroscopy.carrier,
    "curve_854": power_curve.curve,
    "quench": quench.rate,
    "light_shift": light_shift.chain,
    "cooling_scan": cooling.fine_scans,
    "verification": cooling.verify,
}
# Later checks are held against a first value, so that one is measured with more shots.
_THOROUGH = {"lines": 2, "mode": 2, "carrier": 2, "quench": 4}
_LARGEST_ERROR = 5  # In tolerances.


def calibrate(scan: Scan, step: str, shots: int, check: bool = False) -> str:
    """Measure `step` and record it; returns "recorded".

    As a `check`, a result within tolerance only renews the old record, and gives "confirmed".
    """
    lab = scan.lab
    lab.reload()
    scan.results.set("step", step)
    basis = {
        n: lab.records[n].origin for n in graph.measured_by(*graph.inputs(step)) if n in lab.records
    }
    try:
        measured = ROUTINES[step](scan, shots)
        _validate(lab, measured)
    except (CalibrationFailed, MeterError) as error:
        message = f"{STEPS[step].experiment}: {str(error).rstrip('.')}. The old values are kept."
        raise CalibrationFailed(message) from None
    now, rid = lab.now(), scan.scheduler.rid
    confirmed = check and all(
        QUANTITIES[name].distance(found.value, lab.records[name].value)
        <= QUANTITIES[name].tolerance
        for name, found in measured.values.items()
    )
    quality = {name: {**measured.quality, **lab.override(name)} for name in measured.values}
    if confirmed:
        for name, found in measured.values.items():
            lab.store.confirm(name, now, rid, quality[name] | {"measured": found.value})
    else:
        method = STEPS[step].experiment
        lab.store.append(
            *(
                Entry(name, *found, QUANTITIES[name].unit, now, rid, method, quality[name], basis)
                for name, found in measured.values.items()
            )
        )
    lab.reload()
    mirror.publish(scan, lab)
    for name, found in measured.values.items():
        scan.results.set(name, found.value)
        scan.results.set(f"{name}_error", found.error)
    if step in ("quench", "light_shift", "cooling_scan") and (note := disagreement(lab)):
        logger.warning("%s", note)
    return "confirmed" if confirmed else "recorded"


def _validate(lab: Lab, measured: Measured) -> None:
    for name, (value, error) in measured.values.items():
        quantity, guess = QUANTITIES[name], lab.guesses[name]
        found = f"{name} = {show_with_error(value, error, quantity.unit)}"
        if not quantity.distance(value, guess) <= quantity.plausible:
            raise CalibrationFailed(
                f"{found} is implausibly far from the first guess, {show(guess, quantity.unit)}. "
                f"If it is right, correct {quantity.key} in lab.toml"
            )
        if not quantity.distance(value + error, value) <= _LARGEST_ERROR * quantity.tolerance:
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
    for step in graph.order():
        scan.lab.reload()
        state = graph.step_state(scan.lab, step)
        shots = STEPS[step].shots
        if force or state == "guess":
            shots *= _THOROUGH.get(step, 1)
        if state == "fresh" and not force:
            done[step] = "fresh"
        elif any(done[before].startswith("failed") for before in graph.inputs(step)):
            done[step] = "skipped"
        else:
            try:
                done[step] = calibrate(scan, step, shots, check=state == "old" and not force)
            except CalibrationFailed as error:
                done[step] = f"failed: {error}"
    return done
