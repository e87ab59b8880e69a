"""What the calibration experiments share."""

import logging

from sbc_lab.calibration import steps
from sbc_lab.calibration.step import CalibrationFailed
from sbc_lab.calibration.steps import heating
from sbc_lab.calibration.walk import record
from sbc_lab.errors import InputError
from sbc_lab.scan import Scan
from sbc_lab.scan.sweep import Sweep

logger = logging.getLogger(__name__)


class Calibration(Scan):
    """Measures, validates and records the step whose class has the same name as this one."""

    calibrates = True

    def arguments(self) -> None:
        self.step = {s.__name__: s for s in steps.ordered().values()}[type(self).__name__]
        self.shots = self.shots_argument(self.step.shots)

    def acquire(self) -> None:
        if lacks := self.step.lacks(self.lab):
            raise InputError(f"{self.step.__name__} has nothing to measure in this lab: {lacks}.")
        self.show_calibrations()
        record(self, self.step, lambda: self.step().measure(self, self.shots))

    def show_calibrations(self) -> None:
        """Open the applet with every calibration's value, age and state."""
        command = "${python} -m sbc_lab.analysis.applets.calibrations"
        self.get_device("ccb").issue("create_applet", "Calibrations", command, group="sbc-lab")


def record_heating(scan: Scan, sweep: Sweep) -> None:
    """Record the heating rate from `sweep`, which is of `sidebands` against the wait.

    The measurement stands by itself, so a rate that cannot be recorded is only warned of.
    """
    try:
        record(scan, heating.HeatingRate, lambda: heating.from_sweep(scan.lab, sweep))
    except CalibrationFailed as refusal:
        logger.warning("%s Choose a max_wait in which the ion gains about one quantum.", refusal)
