"""The EOM whose frequency sets where the 854 is locked."""

import math
from typing import Any

from artiq.experiment import delay_mu, kernel
from numpy import int32

from sbc_lab.errors import LabError
from sbc_lab.hardware.dds import Dds
from sbc_lab.hardware.ttl import NoStatus, Status, rf_switch, to_mu
from sbc_lab.lab.lab import DDS_WRITE, Lab

# Without DMA the CPU needs up to 11 µs for a step; this leaves room for a slower one.
_SHORTEST_STEP = 30e-6


class LockLost(LabError):
    """The 854 is out of lock."""


class NoTone(LabError):
    """The EOM is not running."""


class Pdh:
    """Where the EOM stands is read back from the DDS, so it is known even after a killed kernel."""

    kernel_invariants = {
        *("core", "dds", "switch", "lock", "asf", "low", "high", "step", "step_mu", "settle_mu")
    }

    def __init__(self, lab: Lab, dds: Any, lock: Status | NoStatus) -> None:
        self.config, self.resonance = lab.config.pdh, lab.values["resonance_854"]
        self.core, self.dds, self.lock = dds.core, Dds(dds, self.config, "pdh"), lock
        self.switch = rf_switch(dds)
        self.asf = self.dds.asf(self.config.amplitude)
        self.low = self.dds.ftw(self.config.min_frequency)
        self.high = self.dds.ftw(self.config.max_frequency)
        self.step = int32(self.config.max_step * dds.ftw_per_hz)
        self.step_time = max(self.config.max_step / self.config.max_slew, _SHORTEST_STEP)
        self.step_mu = to_mu(self.core, self.step_time)
        self.settle_mu = to_mu(self.core, self.config.settle_time)
        self.ftw = int32(0)

    def set_point(self, detuning: float) -> int32:
        """The word that puts the 854 `detuning` above its resonance."""
        return self.dds.ftw(self.resonance + detuning)

    def travel_time(self, start: int, end: int) -> float:
        """How long `move` takes."""
        steps = math.ceil(abs(end - start) / int(self.step))
        return steps * (self.step_time + DDS_WRITE) + self.config.settle_time if steps else 0.0

    @kernel
    def is_running(self) -> bool:
        """Whether the DDS plays a tone that is within the limits. Breaks real time."""
        self.core.break_realtime()
        ftw, _, asf = self.dds.dds.get_mu()
        self.core.break_realtime()
        self.ftw = ftw
        return asf > 0 and ftw >= self.low and ftw <= self.high

    @kernel
    def find(self) -> None:
        """Has to come before the first `move`. Breaks real time."""
        if not self.is_running():
            raise NoTone(
                "The EOM has no tone within pdh.min_frequency and pdh.max_frequency. "
                "Submit Initialise, then lock the 854."
            )

    @kernel
    def move(self, ftw: int32) -> None:
        """Walk to `ftw` within the slew limit and settle; the cursor moves only if the EOM does."""
        if ftw != self.ftw:
            while ftw != self.ftw:
                self.ftw += max(-self.step, min(self.step, ftw - self.ftw))
                delay_mu(self.step_mu)
                self.dds.dds.set_mu(self.ftw, asf=self.asf)
            delay_mu(self.settle_mu)

    @kernel
    def check_lock(self) -> None:
        if not self.lock.ok():
            raise LockLost(
                "The 854 has lost its lock (wiring.lock_status). Relock it and resubmit."
            )
