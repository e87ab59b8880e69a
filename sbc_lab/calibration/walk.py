"""From a measurement to a record, for one step and for the whole graph."""

import logging
import math
from collections.abc import Callable, Container, Iterable
from functools import partial

from sbc_lab.analysis.fits import Value
from sbc_lab.calibration import steps
from sbc_lab.calibration.step import CalibrationFailed, Measured, Step
from sbc_lab.hardware.faults import MeterError
from sbc_lab.lab import Lab, graph
from sbc_lab.lab.records import Entry
from sbc_lab.scan import Scan, mirror
from sbc_lab.units import show, show_with_error

logger = logging.getLogger(__name__)

_LARGEST_ERROR = 5  # In tolerances.


def record(
    scan: Scan, step: type[Step], measure: Callable[[], Measured], check: bool = False
) -> str:
    """Validate what `measure` finds for `step`, and record it; returns "recorded".

    As a `check`, a result that agrees with the old record only renews it, and gives "confirmed".
    """
    lab = scan.lab
    lab.reload()
    scan.results.set("step", step.name)
    try:
        measured = measure()
        _validate(lab, step, measured)
    except (CalibrationFailed, MeterError) as fault:
        message = f"{step.__name__}: {str(fault).rstrip('.')}. The old values are kept."
        raise CalibrationFailed(message) from None
    entries = [_entry(scan, step, measured, name) for name in measured.values]
    confirmed = check and all(_agrees(lab, step, *item) for item in measured.values.items())
    if confirmed:
        for new in entries:
            lab.store.confirm(new.name, new.time, new.rid, {**new.quality, "measured": new.value})
    else:
        lab.store.append(*entries, *(_entry(scan, step, measured, n) for n in measured.revised))
    lab.reload()
    mirror.publish(scan, lab)
    for entry in entries:
        scan.results.set(entry.name, entry.value)
        scan.results.set(f"{entry.name}_error", entry.error)
    if any(name.startswith("alpha_854") for name in step.records) and (note := disagreement(lab)):
        logger.warning("%s", note)
    return "confirmed" if confirmed else "recorded"


def _entry(scan: Scan, step: type[Step], measured: Measured, name: str) -> Entry:
    """A number that is only revised keeps the terms of the step that it belongs to."""
    lab, by_name = scan.lab, steps.ordered()
    owner = next(other for other in by_name.values() if name in other.quantities(lab))
    value, error = {**measured.values, **measured.revised}[name]
    quality = {**measured.quality, **lab.override(name)}
    if name in measured.revised and name in lab.records:
        quality = lab.records[name].quality | quality
    if name in measured.inherited:
        quality["own_error"], error = error, math.hypot(error, measured.inherited[name])

    def names(of: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for other in of for name in by_name[other].quantities(lab))

    basis = {n: lab.records[n].origin for n in names(steps.inputs(owner.name)) if n in lab.records}
    unit, rid = owner.quantities(lab)[name].unit, scan.scheduler.rid
    terms = owner.name, owner.max_age, names(owner.follows)
    return Entry(name, value, error, unit, lab.now(), rid, step.__name__, quality, basis, *terms)


def _agrees(lab: Lab, step: type[Step], name: str, found: Value) -> bool:
    """Within the tolerance, or within two errors where noise keeps those larger."""
    if not (old := lab.records.get(name)) or name not in lab.used:
        return False
    noise = 2 * math.hypot(found.error, old.own_error)
    distance = step.quantities(lab)[name].distance(found.value, old.value)
    return distance <= step.tolerance(name) or abs(found.value - old.value) <= noise


def _validate(lab: Lab, step: type[Step], measured: Measured) -> None:
    for name, (value, error) in measured.values.items():
        quantity, guess = step.quantities(lab)[name], lab.guesses.get(name, value)
        found = f"{name} = {show_with_error(value, error, quantity.unit)}"
        if not quantity.distance(value, guess) <= quantity.plausible:
            raise CalibrationFailed(
                f"{found} is implausibly far from the first guess, {show(guess, quantity.unit)}. "
                f"If it is right, correct {quantity.key} in lab.toml"
            )
        if not quantity.distance(value + error, value) <= _LARGEST_ERROR * step.tolerance(name):
            raise CalibrationFailed(f"{found} is too uncertain to use. Take more shots")


def disagreement(lab: Lab) -> str:
    """Where the routes to α differ by more than three sigma and 2 %: each, and the one in use."""
    names = ("alpha_854", "alpha_854_light_shift", "alpha_854_cooling")
    records = [lab.records[name] for name in names if name in lab.records]
    if not any(
        abs(a.value - b.value) > max(3 * math.hypot(a.own_error, b.own_error), 0.02 * a.value)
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


def walk(scan: Scan, force: bool, only: Container[str] | None = None) -> dict[str, str]:
    """Skip what is fresh, check what is old, measure what is stale or was never measured.

    Returns what happened to each step, or `only` to some. A failure stops only the steps that rest
    on it.
    """
    done: dict[str, str] = {}
    for name, step in steps.ordered().items():
        if only is not None and name not in only:
            continue
        lab = scan.lab
        lab.reload()
        states = {row.state for row in graph.states(lab) if row.name in step.quantities(lab)}
        if lacks := step.lacks(lab):
            done[name] = f"skipped: {lacks}"
        elif states == {"fresh"} and not force:
            done[name] = "fresh"
        elif any(done.get(before, "").startswith("failed") for before in steps.inputs(name)):
            done[name] = "skipped"
        else:
            check = not force and "old" in states and states <= {"old", "fresh"}
            try:
                done[name] = record(scan, step, partial(step().measure, scan, step.shots), check)
            except CalibrationFailed as error:
                done[name] = f"failed: {error}"
    return done
