"""What the calibration experiments share."""

from sbc_lab.hardware.meter import MeterSweep
from sbc_lab.lab.graph import STEPS
from sbc_lab.scan import Scan


class Calibration(Scan):
    """Measures, validates and records the step of the graph that is named after its class."""

    calibrates = True

    def build(self) -> None:
        super().build()
        self.meter = MeterSweep(self)

    def arguments(self) -> None:
        self.step = next(k for k, step in STEPS.items() if step.experiment == type(self).__name__)
        self.shots = self.shots_argument(STEPS[self.step].shots)

    def acquire(self) -> None:
        # Imported late: a repository scan has no use for the fits, and they take a second to load.
        from sbc_lab.calibration.walk import calibrate

        self.show_calibrations()
        calibrate(self, self.step, self.shots)

    def show_calibrations(self) -> None:
        """Open the applet with every calibration's value, age and state."""
        command = "${python} -m sbc_lab.analysis.applets.calibrations"
        self.get_device("ccb").issue("create_applet", "Calibrations", command, group="sbc-lab")
