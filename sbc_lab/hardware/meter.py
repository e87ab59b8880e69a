"""The 854's power meter, read while a kernel holds the beam."""

from functools import cached_property
from typing import Any

import numpy as np
from artiq.experiment import HasEnvironment, kernel, now_mu
from numpy import int32
from numpy.typing import NDArray

from sbc_lab.errors import LabError
from sbc_lab.hardware.rig import Rig
from sbc_lab.hardware.wiring import find_lab
from sim.ion.atom import WAVELENGTH_854

Array = NDArray[np.float64]

READINGS = 4


class MeterError(LabError):
    """The meter or its controller did not give a reading."""


class MeterSweep(HasEnvironment):
    """Holds the 854 at one amplitude after another while the host reads the meter."""

    kernel_invariants = {"core", "rig", "words"}

    def build(self) -> None:
        self.setattr_device("core")
        self.words = [int32(0)]

    @cached_property
    def rig(self) -> Rig:
        return Rig(self, find_lab(self))

    def measure(self, rig: Rig, powers: Array) -> Array:
        """`READINGS` readings for each of `powers`, with the meter's dark reading taken off."""
        self.rig = rig
        self.words = [int32(0)] + [self.rig.laser_854.asf(power) for power in powers]
        self.readings: list[list[float]] = []
        self.name = self.rig.lab.config.wiring.power_meter
        self._ask("set_wavelength", WAVELENGTH_854)
        self.sweep()
        dark, *lit = self.readings
        return np.array(lit) - np.mean(dark)

    def _ask(self, method: str, *arguments: float) -> Any:
        try:
            return getattr(self.get_device(self.name), method)(*arguments)
        except Exception as error:
            cause = error.__cause__ or error
            raise MeterError(
                f"The power meter {self.name} gave no reading ({type(cause).__name__}: {cause}). "
                "Check that aqctl_sbc_power_meter runs, and the meter's range."
            ) from error

    def read(self) -> None:
        self.readings.append([float(self._ask("get_power")) for _ in range(READINGS)])

    @kernel
    def sweep(self) -> None:
        self.core.reset()
        try:
            self.rig.start()
            self.rig.laser_854.arm()
            for asf in self.words:
                self.core.break_realtime()
                self.rig.laser_854.on(asf)
                self.core.wait_until_mu(now_mu())
                self.read()
        finally:
            self.rig.safe()
