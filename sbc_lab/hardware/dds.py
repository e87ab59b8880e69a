"""An AD9910 channel that stays inside its limits, and the response of an AOM on it."""

import math
from typing import Any

from artiq.experiment import kernel
from numpy import int32

from sbc_lab.errors import InputError
from sbc_lab.lab.config import Channel
from sbc_lab.units import show


class Dds:
    """Every tuning word comes from `ftw` and `asf`, which refuse what lab.toml does not allow."""

    kernel_invariants = {"core", "dds", "att_mu"}

    def __init__(self, dds: Any, limits: Channel, table: str) -> None:
        self.dds, self.core, self.limits, self.table = dds, dds.core, limits, table
        self.att_mu = int32(dds.cpld.att_to_mu(limits.attenuation))
        # The attenuator has steps of 0.5 dB and ignores the two lowest bits.
        self.transmission = 10 ** (-((255 - int(self.att_mu)) // 4) / 40)
        self.last_ftw = self.last_asf = int32(-1)

    def ftw(self, frequency: float) -> int32:
        """The frequency tuning word."""
        low, high = self.limits.min_frequency, self.limits.max_frequency
        if not low <= frequency <= high:
            raise InputError(
                f"lab.toml: {self.table}.{'min' if frequency < low else 'max'}_frequency: this "
                f"needs {show(frequency, 'Hz', 7)}, outside {show(low, 'Hz')} to "
                f"{show(high, 'Hz')}. Ask for less, or widen the limit if the hardware allows it."
            )
        return int32(self.dds.frequency_to_ftw(frequency))

    def asf(self, amplitude: float) -> int32:
        """The amplitude scale factor."""
        if not 0 <= amplitude <= self.limits.max_amplitude:
            raise InputError(
                f"lab.toml: {self.table}.max_amplitude: this needs {amplitude:.3f}, above "
                f"{self.limits.max_amplitude:g}. Ask for less light, or raise the limit if the "
                "hardware allows it."
            )
        return int32(self.dds.amplitude_to_asf(amplitude))

    def aom_amplitude(self, field: float, saturation: float) -> float:
        """The amplitude at which one pass diffracts `field` times the largest light field.

        field = sin(π/2 · amplitude · transmission / saturation)
        """
        return 2 / math.pi * math.asin(field) * saturation / self.transmission

    @kernel
    def set_attenuation(self) -> None:
        """Leaves the card's other three attenuators as they are. Breaks real time."""
        self.core.break_realtime()
        self.dds.cpld.get_att_mu()
        self.core.break_realtime()
        self.dds.set_att_mu(self.att_mu)

    @kernel
    def tune(self, ftw: int32, asf: int32) -> None:
        """Moves the cursor by 1256 ns, unless the channel is there already."""
        if ftw != self.last_ftw or asf != self.last_asf:
            self.dds.set_mu(ftw, asf=asf)
            self.last_ftw = ftw
            self.last_asf = asf

    @kernel
    def forget(self) -> None:
        """Make the next `tune` write: a DMA playback changes the channel behind our back."""
        self.last_ftw = int32(-1)
