"""What the calibration experiments share."""

from sbc_lab.calibration import steps
from sbc_lab.calibration.walk import calibrate
from sbc_lab.scan import Scan


class Calibration(Scan):
    """Measures, validates and records the step whose class has the same name as this one."""

    calibrates = True

    def arguments(self) -> None:
        self.step = {s.__name__: s for s in steps.ordered().values()}[type(self).__name__]()
        self.shots = self.shots_argument(self.step.shots)

    def acquire(self) -> None:
        self.show_calibrations()
        calibrate(self, self.step, self.shots)

    def show_calibrations(self) -> None:
        """Open the applet with every calibration's value, age and state."""
        command = "${python} -m sbc_lab.analysis.applets.calibrations"
        self.get_device("ccb").issue("create_applet", "Calibrations", command, group="sbc-lab")
