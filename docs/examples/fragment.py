"""An ndscan fragment that cools the ion before each shot. Scan `wait` from the dashboard."""

from artiq.experiment import delay, kernel, ms
from ndscan.experiment import ExpFragment, FloatParam, make_fragment_scan_exp

from sbc_lab.hardware.cooling import SidebandCooling
from sbc_lab.scan import Probe

SHOTS = 50


class RedSideband(ExpFragment):
    """Red sideband after a wait"""

    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_param("wait", FloatParam, "Wait", 0.0, unit="ms", min=0.0, max=500 * ms)
        self.setattr_result("excitation")
        self.cooling = SidebandCooling(self)
        self.probe = self.cooling.pulses(Probe(order=-1))

    def host_setup(self):
        super().host_setup()
        self.cooling.reload()  # ndscan calls this again after each pause.

    @kernel
    def run_once(self):
        shelved = 0
        for _ in range(SHOTS):
            self.cooling.cool()
            delay(self.wait.get())
            self.probe.play()
            self.cooling.detect()
            if self.cooling.is_shelved():
                shelved += 1
        self.excitation.push(shelved / SHOTS)

    @kernel
    def device_cleanup(self):
        self.cooling.safe()
        self.device_cleanup_subfragments()


RedSidebandScan = make_fragment_scan_exp(RedSideband)
