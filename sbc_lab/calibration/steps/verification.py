"""Whether the standard cooling does what the calibrations predict."""

import math

from sbc_lab.analysis import fits
from sbc_lab.calibration.step import (
    HOUR,
    CalibrationFailed,
    Measured,
    Step,
)
from sbc_lab.scan import Axis, Probe, Recipe, Scan, prediction, sidebands
from sbc_lab.schedules import write_schedule

# What state preparation and read-out may add to shot noise before a verification fails.
_ALLOWANCE = {"red": 0.02, "blue": 0.08}
_SIGMAS = 3.5


class Verification(Step):
    """Optimise the standard cooling for the present values, play it, and compare."""

    name = "verification"
    records = {"cooled_excitation": 0.02}
    follows = ("lines", "mode", "carrier", "quench")
    max_age = HOUR
    shots = 300

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab = scan.lab
        schedule = Recipe().schedule(lab)
        both = sidebands(schedule)
        sweep = scan.measure(
            Axis("Batch"), [1], lambda _: both, shots, name="verification", fit="ratio"
        )
        sweep.fit()
        motion = prediction.motion_at_probe(lab, schedule)
        figures = {"predicted_ground": float(motion[0])}
        for colour, shot in both.items():
            assert isinstance(shot.probe, Probe)
            measured, predicted = sweep.y[colour][0], prediction.excitation(lab, motion, shot.probe)
            figures |= {colour: float(measured), f"predicted_{colour}": predicted}
            scan.results.set(f"{sweep.scope}predicted_{colour}", predicted)
            noise = math.sqrt(predicted * (1 - predicted) / shots)
            if abs(measured - predicted) > _SIGMAS * noise + _ALLOWANCE[colour]:
                raise CalibrationFailed(
                    f"After cooling, the {colour} sideband is at {measured:.3f} where "
                    f"{predicted:.3f} is predicted. "
                    "Submit Recalibrate with force, and check the heating rate"
                )
        # Named like the records' folder, so a rehearsal never replaces the real lab's schedule.
        write_schedule(
            lab.folder / "schedules/optimised" / f"{lab.store.folder.name}.toml", schedule
        )
        red = fits.Value(float(sweep.y["red"][0]), float(sweep.error["red"][0]))
        return Measured({"cooled_excitation": red}, figures)
