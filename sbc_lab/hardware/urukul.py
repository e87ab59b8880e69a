"""Our channels on the Urukul cards, and taking them over from whoever used them last.

A card's configuration register holds its profile pins and switch bits. It cannot be read, and even
reading the card's status overwrites it. So on a card that is shared, neither is ever done.
"""

from collections.abc import Mapping
from typing import Any

from artiq.experiment import delay, kernel, ms, us
from numpy import int32, int64

from sbc_lab.hardware.faults import LockLost, NoTone, WrongProfile
from sbc_lab.hardware.steps import Tune
from sbc_lab.lab.config import LIMITED_PARTS, Config

_FIRST_CHIP, _PROFILE_PINS = 4, 8  # The chip select of channel 0, and a bit of the configuration.
# The AD9910's register for its clock: the bits that are always set, and those of the multiplier.
_CFR3, _CFR3_FIXED, _CFR3_PLL, _PLL_RESET = 2, 0x0807C000, 0x1FE, 0x400
_CONTINUOUS_PHASE = 0


class NoPin:
    """Stands for a TTL that is not there."""

    @kernel
    def set_o(self, level: bool) -> None:
        pass

    @kernel
    def output(self) -> None:
        pass


class Phases:
    """The phase offsets that make tones coherent, whatever the DDS has played between them.

    An AD9910's phase runs on through a change of frequency, and the time of each change is known.
    """

    def __init__(self) -> None:
        # For each channel: when the first phase was set, the last change, the frequency since then,
        # and the turns that had run up by then.
        self._runs: dict[str, tuple[float, float, float, float]] = {}

    def offset(self, tone: Tune, time: float, ftw_per_hz: float) -> float:
        """In turns, for `tone` when it is written at `time`."""
        if tone.phase is None and tone.wire not in self._runs:
            return 0.0
        frequency = round(tone.frequency * ftw_per_hz) / ftw_per_hz
        origin, changed, before, turns = self._runs.get(tone.wire, (time, time, 0.0, 0.0))
        turns += before * (time - changed)
        self._runs[tone.wire] = origin, time, frequency, turns
        return (tone.phase or 0.0) + frequency * (time - origin) - turns


class Channel:
    """One AD9910 with its attenuator. `idle` is the word that it plays between shots."""

    kernel_invariants = {
        "core",
        "dds",
        "profile",
        "att_mu",
        "cfr3",
        "shared",
        "cfg_mask",
        "cfg_bits",
    }

    def __init__(self, dds: Any, config: Config, wire: str, shared: bool) -> None:
        self.dds, self.core, self.wire, self.shared = dds, dds.core, wire, shared
        self.profile = int32(config.wiring.profile)
        self.att_mu = int32(dds.cpld.att_to_mu(getattr(config, LIMITED_PARTS[wire]).attenuation))
        pll = dds.pll_vco << 24 | dds.pll_cp << 19 | dds.pll_en << 8 | dds.pll_n << 1
        self.cfr3 = int32(_CFR3_FIXED | pll)
        self.cfg_mask = self.cfg_bits = 0
        self.idle = int64(0)

    def word(self, tone: Tune, turns: float = 0.0) -> int:
        """The amplitude scale factor, phase offset word and frequency tuning word, in one."""
        asf, pow_ = int(self.dds.amplitude_to_asf(tone.amplitude)), round(turns * 2**16) % 2**16
        return asf << 48 | pow_ << 32 | round(tone.frequency * self.dds.ftw_per_hz)

    @kernel
    def tune(self, word: int64) -> None:
        """Moves the cursor by 1256 ns."""
        pow_, asf = int32(word >> 32 & 0xFFFF), int32(word >> 48)
        self.dds.set_mu(int32(word), pow_, asf, _CONTINUOUS_PHASE, profile=self.profile)

    @kernel
    def single_tone(self) -> None:
        """Turn off RAM, the ramp generator, OSK and phase autoclear. Breaks real time."""
        self.core.break_realtime()
        self.dds.set_cfr1()
        self.dds.set_cfr2(sync_validation_disable=1)
        self.dds.cpld.io_update.pulse(1 * us)

    @kernel
    def set_attenuation(self) -> None:
        """Leaves the card's other three attenuators as they are. Breaks real time."""
        self.core.break_realtime()
        self.dds.cpld.get_att_mu()
        self.core.break_realtime()
        self.dds.set_att_mu(self.att_mu)

    @kernel
    def configure_card(self) -> None:
        """Write the card's profile pins and switch bits, if that is this channel's job."""
        if self.cfg_mask != 0:
            self.core.break_realtime()
            self.dds.cpld.cfg_write(self.dds.cpld.cfg_reg & ~self.cfg_mask | self.cfg_bits)

    @kernel
    def check(self) -> None:
        """Raise unless the chip plays what is written to our profile. Breaks real time."""
        self.core.break_realtime()
        if (self.dds.read32(_CFR3) ^ self.cfr3) & _CFR3_PLL != 0:
            self.refuse_cold()
        # Two tones a quarter of a hertz apart, since another profile could hold one of them.
        for word in [self.idle ^ 1, self.idle]:
            self.core.break_realtime()
            self.tune(word)
            if self.dds.get_ftw() != int32(word):
                self.refuse_foreign()

    # These two are RPCs, because a kernel's own exceptions can only have a fixed text.
    def refuse_cold(self) -> None:
        raise NoTone(f"wiring.{self.wire}: its AD9910 has not been set up. Submit Initialise.")

    def refuse_foreign(self) -> None:
        cause = "its AD9910 does not play what it is sent. Submit Initialise."
        if self.shared:
            cause = (
                f"its card does not play profile {self.profile}, so the beam would get someone "
                "else's tone. The card is in wiring.shared_cards, and its profile pins are not "
                "ours to change. Set wiring.profile to the one in use, or have them changed back."
            )
        raise WrongProfile(f"wiring.{self.wire}: {cause}")

    @kernel
    def initialise(self) -> None:
        """Start the chip's clock, which stops its tone. Breaks real time."""
        self.core.break_realtime()
        if not self.shared:
            self.dds.init()
            return
        # ARTIQ's own init() would overwrite the card's configuration.
        self.single_tone()
        for word in [self.cfr3 | _PLL_RESET, self.cfr3]:
            self.dds.write32(_CFR3, word)
            self.dds.cpld.io_update.pulse(1 * us)
        delay(100 * ms)


class EomChannel:
    """Where the EOM stands is read from its DDS, so it is known even after a killed kernel."""

    kernel_invariants = {"core", "channel", "switch", "silent", "low", "high"}

    def __init__(self, channel: Channel, config: Config) -> None:
        self.core, self.channel, pdh = channel.core, channel, config.pdh
        self.switch = getattr(channel.dds, "sw", NoPin())
        self.low, self.high = pdh.min_frequency - 1, pdh.max_frequency + 1
        self.silent = int64(channel.word(Tune("dds_eom", 0.0, pdh.amplitude)))

    @kernel
    def has_amplitude(self, ftw: int32) -> bool:
        """Only the profile that the pins select can be read, and it may be any of the eight."""
        for i in range(8):
            self.core.break_realtime()
            stored, _, asf = self.channel.dds.get_mu((self.channel.profile + i) % 8)
            if stored == ftw:
                return asf > 0
        return False

    @kernel
    def adopt(self) -> float:
        """Make the tone that plays now our own, without a gap. Breaks real time.

        Returns its frequency, or zero if there is none within the limits.
        """
        channel = self.channel
        self.core.break_realtime()
        ftw = channel.dds.get_ftw()
        frequency = channel.dds.ftw_to_frequency(ftw)
        if frequency < self.low or frequency > self.high or not self.has_amplitude(ftw):
            return 0.0
        channel.idle = self.silent | int64(ftw)
        self.core.break_realtime()
        channel.tune(channel.idle)
        self.switch.set_o(True)
        return frequency


class NoEom:
    """The 854's frequency is fixed."""

    @kernel
    def adopt(self) -> float:
        return -1.0


class Cards:
    """All our DDS channels. `idle` has each beam's tone between shots."""

    kernel_invariants = {"channels", "beams", "eom"}

    def __init__(
        self, devices: Mapping[str, Any], shared: list[Any], config: Config, idle: list[Tune]
    ) -> None:
        self.by_wire = {
            wire: Channel(dds, config, wire, dds.cpld in shared) for wire, dds in devices.items()
        }
        self.channels = list(self.by_wire.values())
        self.beams = [self.by_wire[tone.wire] for tone in idle]
        for channel, tone in zip(self.beams, idle, strict=True):
            channel.idle = int64(channel.word(tone))
        eom = self.by_wire.get("dds_eom")
        self.eom = EomChannel(eom, config) if eom else NoEom()
        # One write for each card of our own, by its first channel, so that no tone has a gap.
        for channel in (channel for channel in self.channels if not channel.shared):
            card, index = channel.dds.cpld, channel.dds.chip_select - _FIRST_CHIP
            first = next(other for other in self.channels if other.dds.cpld is card)
            pins = _PROFILE_PINS + (3 * index if getattr(card, "proto_rev", 8) >= 9 else 0)
            always_on = not hasattr(channel.dds, "sw")
            first.cfg_mask |= 7 << pins | 1 << index
            first.cfg_bits |= config.wiring.profile << pins | always_on << index

    @kernel
    def configure(self) -> float:
        """Put every channel on its idle tone, and our own cards on our profile.

        Returns the EOM's frequency as it was found, or zero if it had no tone. Breaks real time.
        """
        for channel in self.channels:
            channel.single_tone()
            channel.set_attenuation()
        for channel in self.beams:
            channel.tune(channel.idle)
        eom = self.eom.adopt()
        for channel in self.channels:
            channel.configure_card()
        for channel in self.channels:
            channel.set_attenuation()  # Again: the configuration may only now have enabled it.
        return eom

    @kernel
    def take_over(self) -> float:
        """`configure`, and raise unless that has worked."""
        eom = self.configure()
        if eom == 0.0:
            if self.eom.adopt() > 0.0:
                raise LockLost(
                    "Another experiment has left the EOM's card on another profile, so the 854 "
                    "has lost its lock. The tone is back now: relock the 854 and resubmit."
                )
            raise NoTone(
                "The EOM has no tone within pdh.min_frequency and pdh.max_frequency. If its card "
                "is shared, see that it is on wiring.profile. Submit Initialise, then lock the 854."
            )
        for channel in self.channels:
            channel.check()
        return eom
