"""The main job on the virtual lab: calibrate, optimise five ways, play each, and measure."""

import shutil
from collections.abc import Callable
from typing import Any

import numpy as np

import sim
from sbc_lab.calibration import steps
from sbc_lab.hardware.timing import elapsed_time, overheads
from sbc_lab.lab import Lab
from sbc_lab.reports.demo_report import Demo, Method, Points
from sbc_lab.scan import Probe, Recipe, prediction
from sbc_lab.schedules import write_schedule
from sbc_lab.virtual.crate.timeline import Trace
from sbc_lab.virtual.crate.waveforms import Signals, signals
from sbc_lab.virtual.session import Session

PUBLISHED = {
    "Pulsed, first order": Recipe("pulsed", (1,)),
    "Continuous, first order": Recipe("continuous", (1,)),
    "Pulsed, orders 2 and 1": Recipe("pulsed", (2, 1)),
    "Continuous, orders 2 and 1": Recipe("continuous", (2, 1)),
}
BEST = "Best found"
_BEST_EFFORT = 0.4
_DRAWN = "Pulsed, orders 2 and 1"


def run_demo(session: Session, say: Callable[[str], None]) -> Demo:
    """Everything that the report shows. `session` must be on a scratch calibrations/ folder."""
    for name in ("lab.toml", "virtual.toml"):
        if (source := session.root / "calibrations" / name).exists():
            shutil.copyfile(source, session.calibrations / name)
    for name, step in steps.ordered().items():
        if name in steps.inputs("verification"):
            say(f"Calibrating {name}")
            outcome = session.run(step.__name__)
    lab: Lab = outcome.experiment.lab
    truth = outcome.crate.bench.truth
    calibrations = [
        (name, lab.guesses[name], record.value, record.error, getattr(truth, name), record.unit)
        for name in lab.guesses
        if (record := lab.records.get(name)) and hasattr(truth, name)
    ]

    methods, shot = [], {}
    for index, title in enumerate([*PUBLISHED, BEST]):
        say(f"{title}: optimising")
        if title == BEST:
            time = Recipe().time
            schedule = sim.optimize_best(
                lab.apparatus, time=time, hardware=overheads(lab), effort=_BEST_EFFORT
            ).stages
        else:
            schedule = PUBLISHED[title].schedule(lab)
        file = session.calibrations / "schedules" / f"{index}.toml"
        write_schedule(file, schedule)
        arguments = {"method": "file", "schedule": str(file)}
        say(f"{title}: playing and measuring")
        methods.append(_measure(session, lab, title, schedule, arguments))
        if title == _DRAWN:
            shot = _one_shot(session, arguments)
    return Demo(lab.apparatus, calibrations, methods, _DRAWN, shot)


def _measure(
    session: Session, lab: Lab, title: str, schedule: sim.Schedule, arguments: dict[str, Any]
) -> Method:
    def run(experiment: str, name: str, **more: Any) -> dict[str, Any]:
        datasets = session.run(experiment, arguments | more).datasets
        return {key.removeprefix(f"sbc.{name}."): value for key, value in datasets.items()}

    def predict(stages: sim.Schedule) -> float:
        motion = prediction.motion_at_probe(lab, stages)
        red, blue = (prediction.excitation(lab, motion, Probe(order)) for order in (-1, 1))
        return red / (blue - red) if blue > red else np.nan

    cooling = run("Cooling", "cooling", shots=1000)
    assert session.last
    true_populations = session.last.crate.bench.probed
    tail = run("HotTail", "hot_tail", highest_order=1, points=12, shots=250)
    spectra = run("SidebandThermometry", "sideband_thermometry", points=17, shots=60)
    curve = run("CoolingCurve", "cooling_curve", points=6, shots=150)
    motion = prediction.motion_at_probe(lab, schedule)
    detunings = np.linspace(spectra["x"].min(), spectra["x"].max(), 61)
    times = np.linspace(0, sim.cooling_time(schedule), 19)[1:]
    result = sim.simulate(lab.apparatus, schedule, times=times)
    return Method(
        title=title,
        schedule=tuple(schedule),
        elapsed_time=elapsed_time(lab, schedule),
        result=result,
        populations=motion,
        true_populations=true_populations,
        ground=(tail["ground"], tail["ground_error"]),
        predicted_ratio=predict(schedule),
        ratio=(cooling["nbar"], cooling["nbar_error"]),
        spectra={
            colour: Points(
                spectra["x"],
                spectra[f"excitation_{colour}"],
                spectra[f"error_{colour}"],
                detunings,
                [prediction.excitation(lab, motion, Probe(order, d)) for d in detunings],
            )
            for colour, order in (("red", -1), ("blue", 1))
        },
        curve=Points(
            curve["curve.x"],
            curve["curve.y"],
            curve["curve.error"],
            times,
            [predict(sim.truncate(schedule, time)) for time in times],
        ),
    )


def _one_shot(session: Session, arguments: dict[str, Any]) -> Signals:
    """The signals of the first shot, under their keys in [wiring], from when its shutter opens."""
    scope: list[tuple[int, Trace]] = []
    crate = session.run("Cooling", arguments | {"shots": 1}, scope).crate
    found, cables, names = signals(scope), crate.bench.cables, crate.electronics.names
    low = crate.bench.truth.active_low
    shown: Signals = {}
    for key in ("ttl_397", "ttl_866", "shutter_854", "amplifier_gate"):
        shown[key] = [(time, level != (key in low)) for time, level in found[names[cables[key]]]]
    for key in ("dds_854", "dds_729"):
        for part in ("sw", "level", "frequency"):
            shown[f"{key}.{part}"] = found.get(f"{cables[key].name}.{part}", [(0, True)])
    shown["pmt"] = [(0, False), *found[f"{names[cables['pmt']]}.gate"]]
    start = next(time for time, level in shown["shutter_854"] if level)
    end = shown["pmt"][2][0]
    return {k: [(t - start, v) for t, v in history if t <= end] for k, history in shown.items()}
