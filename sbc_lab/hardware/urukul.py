"""Our channels on the Urukul cards."""

from typing import Any

from artiq.experiment import kernel
from numpy import int32, int64

from sbc_lab.hardware.faults import NoTone
from sbc_lab.hardware.steps import Tune
from sbc_lab.lab.config import LIMITED_PARTS, Config


class Channel:
    """One AD9910, with its attenuator."""

    kernel_invariants = {"core", "dds", "att_mu"}

    def __init__(self, dds: Any, config: Config, wire: str) -> None:
        self.dds, self.core = dds, dds.core
        self.att_mu = int32(dds.cpld.att_to_mu(getattr(config, LIMITED_PARTS[wire]).attenuation))

    def word(self, tone: Tune) -> int:
        """The amplitude scale factor and the frequency tuning word, as `tune` takes them."""
        ftw = int(self.dds.frequency_to_ftw(tone.frequency)) % 2**32
        return int(self.dds.amplitude_to_asf(tone.amplitude)) << 48 | ftw

    @kernel
    def tune(self, word: int64) -> None:
        """Moves the cursor by 1256 ns."""
        self.dds.set_mu(int32(word), asf=int32(word >> 48))

    @kernel
    def set_attenuation(self) -> None:
        """Leaves the card's other three attenuators as they are. Breaks real time."""
        self.core.break_realtime()
        self.dds.cpld.get_att_mu()
        self.core.break_realtime()
        self.dds.set_att_mu(self.att_mu)


class EomChannel:
    """Where the EOM stands is read back from the DDS, so it is known even after a killed kernel."""

    kernel_invariants = {"core", "dds", "low", "high"}

    def __init__(self, channel: Channel, config: Config) -> None:
        self.core, self.dds = channel.core, channel.dds
        self.low, self.high = config.pdh.min_frequency - 1, config.pdh.max_frequency + 1

    @kernel
    def frequency(self) -> float:
        """That of its tone, or zero if it has none within the limits. Breaks real time."""
        self.core.break_realtime()
        ftw, _, asf = self.dds.get_mu()
        self.core.break_realtime()
        found = self.dds.ftw_to_frequency(ftw)
        return found if asf > 0 and found >= self.low and found <= self.high else 0.0

    @kernel
    def find(self) -> float:
        """Its `frequency`, which it must have."""
        found = self.frequency()
        if found == 0.0:
            raise NoTone(
                "The EOM has no tone within pdh.min_frequency and pdh.max_frequency. "
                "Submit Initialise, then lock the 854."
            )
        return found
